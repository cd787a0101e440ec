package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/namespace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/keyfile"
	"github.com/magnalium/magnalium/internal/ovs"
)

// Options say how Up runs a plan.
type Options struct {
	// Binary is the magnalium that the routers run; by default, this program.
	Binary string
	// Timeout is the time allowed for the network to come up; by default, 5 minutes.
	Timeout time.Duration
	// Log gets progress, unless it is nil.
	Log *slog.Logger
	// Configure, unless nil, edits each router's configuration before its agent starts.
	Configure func(*Config)
	// Built, unless nil, is called once the network stands, before any agent starts.
	Built func(*Lab)
}

// Up builds a plan. It returns once every plane has converged, every router reaches
// every other that it can and may, and the claims have settled. The lab then runs until
// Down, whatever becomes of ctx and of this process. After an error nothing is left of it.
func Up(ctx context.Context, p *Plan, o Options) (*Lab, error) {
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	o.Timeout = cmp.Or(o.Timeout, 5*time.Minute)
	if !namespace.Privileged() {
		return nil, errPrivilege
	}
	programs, err := p.findPrograms()
	if err != nil {
		return nil, err
	}
	if p.Fabric != nil {
		if err := ovs.Check(); err != nil {
			return nil, err
		}
	}
	if o.Binary == "" {
		if o.Binary, err = os.Executable(); err != nil {
			return nil, err
		}
	}
	ctx, stop := context.WithTimeoutCause(ctx, o.Timeout, fmt.Errorf("the lab was not up after %v", o.Timeout))
	defer stop()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	l, unlock, err := claim(p)
	if err != nil {
		return nil, err
	}
	o.Log.Info("building", "lab", p.Name, "routers", len(p.Routers), "links", len(p.Links))
	err = l.build(ctx, o, programs)
	if err == nil && o.Built != nil {
		o.Built(l)
	}
	var held heldBack
	if err == nil {
		held, err = l.holdBack(ctx)
	}
	if err == nil {
		err = each(ctx, l.supervised(), func(r Router) error { return l.spawn(r, fail) })
	}
	unlock()
	if err == nil {
		err = l.awaitUp(ctx, held, o.Log)
	}
	if err != nil {
		o.Log.Info("cleaning up", "lab", p.Name)
		return nil, errors.Join(err, l.Down())
	}
	return l, nil
}

// each calls f for every router, until it fails or ctx ends.
func each(ctx context.Context, routers []Router, f func(Router) error) error {
	for _, r := range routers {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := f(r); err != nil {
			return err
		}
	}
	return nil
}

func (l *Lab) build(ctx context.Context, o Options, programs map[ident.Plane]string) error {
	if err := l.keepBinary(o.Binary); err != nil {
		return err
	}
	err := each(ctx, l.Routers, func(r Router) error {
		if err := os.MkdirAll(l.file(r, ""), 0o755); err != nil || r.Name != l.Controller.Router || l.Catalogue() == "" {
			return err
		}
		return replaceFile(l.file(r, CatalogueFile), []byte(l.Catalogue()))
	})
	if err != nil {
		return err
	}
	if l.Fabric != nil {
		return l.buildFabric(ctx)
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

// keepBinary holds on to a program that may be deleted, as those of `go run`
// are. A bind mount is tried before a copy because /run is often small and noexec.
func (l *Lab) keepBinary(source string) error {
	if err := os.Mkdir(filepath.Dir(l.Binary()), 0o755); err != nil {
		return err
	}
	if err := os.WriteFile(l.Binary(), nil, 0o755); err != nil {
		return err
	}
	if unix.Mount(source, l.Binary(), "", unix.MS_BIND, "") == nil {
		return nil
	}
	program, err := os.ReadFile(source)
	if err != nil {
		return err
	}
	return os.WriteFile(l.Binary(), program, 0o755)
}

func (l *Lab) awaitUp(ctx context.Context, held heldBack, log *slog.Logger) error {
	if l.Fabric != nil {
		return l.awaitFabric(ctx, log)
	}
	started := time.Now()
	log.Info("waiting for the agents")
	err := each(ctx, l.Routers, func(r Router) error {
		return l.explain(ctx, r, Await(ctx, func() error { return l.healthy(ctx, r) }))
	})
	if err != nil {
		return err
	}
	for i, p := range l.Planes {
		if err := l.release(ctx, held, func(c Config) Config { return starting(c, i+1) }); err != nil {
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
	if err := l.release(ctx, held, func(c Config) Config { return c }); err != nil {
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

// explain words the failure of a wait for r. Only a timeout is r's fault.
func (l *Lab) explain(ctx context.Context, r Router, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return fmt.Errorf("%w%s", err, l.logTail(r))
	}
	return cmp.Or(context.Cause(ctx), err)
}
