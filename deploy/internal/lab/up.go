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

// A crew is what runs in a lab's namespaces. Up calls its methods in this order.
type crew interface {
	// build makes the namespaces, the links and the files.
	build(context.Context, *Lab, Options) error
	// start starts magnalium, and tells ended if it ends.
	start(ctx context.Context, l *Lab, ended func(error)) error
	// await returns once the network carries packets as planned.
	await(context.Context, *Lab, *slog.Logger) error
}

// newCrew fails if this machine lacks a program that the plan needs.
func (p *Plan) newCrew() (crew, error) {
	if p.Fabric != nil {
		return bridges{}, ovs.Check()
	}
	programs, err := p.findPrograms()
	return &agents{programs: programs}, err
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
	crew, err := p.newCrew()
	if err != nil {
		return nil, err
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
	err = crew.build(ctx, l, o)
	if err == nil && o.Built != nil {
		o.Built(l)
	}
	if err == nil {
		err = crew.start(ctx, l, fail)
	}
	unlock()
	if err == nil {
		err = crew.await(ctx, l, o.Log)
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

// makeFolders fills the lab's folder with the binary, a folder for each router, and the catalogue.
func (l *Lab) makeFolders(ctx context.Context, binary string) error {
	if err := l.keepBinary(binary); err != nil {
		return err
	}
	return each(ctx, l.Routers, func(r Router) error {
		if err := os.MkdirAll(l.file(r, ""), 0o755); err != nil || r.Name != l.Controller.Router || l.Catalogue() == "" {
			return err
		}
		return replaceFile(l.file(r, CatalogueFile), []byte(l.Catalogue()))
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
