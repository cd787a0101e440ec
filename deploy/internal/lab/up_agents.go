package lab

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/keyfile"
)

// agents is the crew of every lab but a fabric: an agent on each router.
type agents struct {
	programs map[ident.Plane]string
	held     heldBack
}

func (a *agents) build(ctx context.Context, l *Lab, o Options) error {
	return l.build(ctx, o, a.programs)
}

// build makes the routers, their links, the static routes and the agents' files.
func (l *Lab) build(ctx context.Context, o Options, programs map[ident.Plane]string) error {
	if err := l.makeFolders(ctx, o.Binary); err != nil {
		return err
	}
	if err := each(ctx, l.Routers, l.addRouter); err != nil {
		return err
	}
	if err := l.addLinks(ctx); err != nil {
		return err
	}
	// Once ctx has ended no port is wanted, which cuts a long fill short.
	if err := l.fillStatic(func(port) bool { return ctx.Err() == nil }); err != nil {
		return err
	}
	if err := keyfile.Create(l.keyFile()); err != nil {
		return err
	}
	return each(ctx, l.Routers, func(r Router) error {
		c, err := l.newConfig(r, programs)
		if err != nil {
			return err
		}
		if o.Configure != nil {
			o.Configure(c)
		}
		return l.writeConfig(r, c)
	})
}

func (a *agents) start(ctx context.Context, l *Lab, ended func(error)) (err error) {
	if a.held, err = l.holdBack(ctx); err != nil {
		return err
	}
	return each(ctx, l.Routers, func(r Router) error { return l.spawn(r, ended) })
}

func (a *agents) await(ctx context.Context, l *Lab, log *slog.Logger) error {
	started := time.Now()
	log.Info("waiting for the agents")
	err := each(ctx, l.Routers, func(r Router) error {
		return l.explain(ctx, r, Await(ctx, func() error { return l.healthy(ctx, r) }))
	})
	if err != nil {
		return err
	}
	for i, p := range l.Planes {
		if err := l.release(ctx, a.held, func(c Config) Config { return starting(c, i+1) }); err != nil {
			return err
		}
		if !p.isStatic() {
			if err := l.awaitPaths(ctx, log, "the plane "+string(p.Name), func() error { return l.Converged(ctx, string(p.Name)) }); err != nil {
				return err
			}
		}
	}
	if err := l.awaitPaths(ctx, log, "the kernels' routes", l.Reachable); err != nil {
		return err
	}
	if len(l.Policy) > 0 {
		log.Info("waiting for the policy")
		if err := l.awaitPolicy(ctx, started); err != nil {
			return err
		}
	}
	if err := l.release(ctx, a.held, func(c Config) Config { return c }); err != nil {
		return err
	}
	// Routes outlive an agent that has died meanwhile.
	return context.Cause(ctx)
}

func (l *Lab) awaitPaths(ctx context.Context, log *slog.Logger, what string, check func() error) error {
	var last *shortfall
	var reported time.Time
	err := Await(ctx, func() error {
		err := check()
		if errors.As(err, &last) && time.Since(reported) > 2*time.Second {
			log.Info("waiting for "+what, "paths", last.arrive, "of", last.total)
			reported = time.Now()
		}
		if err != nil {
			return fmt.Errorf("in %s, %w", what, err)
		}
		return nil
	})
	if last == nil {
		return err
	}
	return l.explain(ctx, last.stuck, err)
}
