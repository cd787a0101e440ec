package agent

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/agent/internal/store"
	"github.com/magnalium/magnalium/cp"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/ident"
)

// sourceRetry is the pause before a source that failed is tried again.
const sourceRetry = time.Second

// A plane is the source and the command of one configured plane. A reload
// restarts only the one that it changes.
type plane struct {
	cfg             config.Plane
	source, command task
	status          store.Source
}

// A task is a goroutine that can be replaced. The zero task is none.
type task struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func (t *task) stop() {
	if t.cancel != nil {
		t.cancel()
	}
}

// restart stops a task, and runs f in its place once it has ended.
func (l *loop) restart(ctx context.Context, t *task, f func(context.Context)) {
	t.stop()
	ctx, cancel := context.WithCancel(ctx)
	before, done := t.done, make(chan struct{})
	*t = task{cancel, done}
	l.workers.Go(func() {
		defer close(done)
		if before != nil {
			<-before
		}
		f(ctx)
	})
}

// configurePlanes makes the running planes those of the configuration.
func (l *loop) configurePlanes(ctx context.Context) {
	for name, p := range l.planes {
		if !slices.ContainsFunc(l.cfg.Planes, func(c config.Plane) bool { return c.Name == name }) {
			p.source.stop()
			p.command.stop()
			delete(l.planes, name)
		}
	}
	for _, cfg := range l.cfg.Planes {
		p := l.planes[cfg.Name]
		if p == nil {
			p = new(plane)
			l.planes[cfg.Name] = p
		}
		was := p.cfg
		p.cfg = cfg
		if cfg.Source() != was.Source() {
			l.startSource(ctx, p)
		}
		if !slices.Equal(cfg.Command, was.Command) {
			l.startCommand(ctx, p)
		}
	}
}

// startSource leaves the rules of an earlier source in force until the new one
// has spoken, so that a change of source is one atomic change of rules.
func (l *loop) startSource(ctx context.Context, p *plane) {
	var source cp.Source = cp.Table{ID: p.cfg.Table}
	if p.cfg.Feed != "" {
		source = cp.Feed{Path: p.cfg.Feed}
	}
	p.status = store.Source{Name: p.cfg.Source(), Process: p.status.Process}
	l.restart(ctx, &p.source, func(ctx context.Context) {
		to := &sink{ctx: ctx, loop: l, plane: p}
		for {
			if err := source.Run(ctx, to); err != nil {
				to.Status(cp.Status{Problem: err.Error()})
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(sourceRetry):
			}
		}
	})
}

func (l *loop) startCommand(ctx context.Context, p *plane) {
	p.command.stop()
	if p.status.Process = nil; len(p.cfg.Command) == 0 {
		return
	}
	p.status.Process = new(report.Process)
	command := cp.Command{Argv: p.cfg.Command, Log: l.log.With("plane", p.cfg.Name)}
	l.restart(ctx, &p.command, func(ctx context.Context) {
		command.Run(ctx, func(now cp.Process) {
			l.postFrom(ctx, func() {
				p.status.Process = &report.Process{PID: now.PID, Restarts: now.Restarts, LastExit: now.LastExit}
				if now.PID != 0 {
					l.notePlane(report.PlaneEvent, p.cfg.Name, fmt.Sprintf("its command runs as process %d", now.PID))
				} else {
					l.notePlane(report.PlaneEvent, p.cfg.Name, "its command is not running: "+now.LastExit)
				}
			})
		})
	})
}

// postFrom is post for a task, whose word no longer counts once it is stopped.
func (l *loop) postFrom(ctx context.Context, f func()) {
	l.post(ctx, func() {
		if ctx.Err() == nil {
			f()
		}
	})
}

func (l *loop) notePlane(kind report.EventKind, name ident.Plane, text string) {
	l.note(report.Event{Kind: kind, Plane: name, Text: fmt.Sprintf("plane %s: %s", name, text)})
}

// A sink carries what one source reads to the loop.
type sink struct {
	ctx    context.Context
	loop   *loop
	plane  *plane
	spoken bool
}

func (s *sink) Update(u fib.Update) {
	u.Replace, s.spoken = u.Replace || !s.spoken, true
	s.loop.postFrom(s.ctx, func() { s.loop.router.Update(s.plane.cfg.Name, u) })
}

func (s *sink) Status(now cp.Status) {
	s.loop.postFrom(s.ctx, func() {
		status := &s.plane.status
		if now.Problem != "" && now.Problem != status.Problem {
			s.loop.notePlane(report.ProblemEvent, s.plane.cfg.Name, now.Problem)
		}
		status.Ready, status.Problem = now.Ready, now.Problem
	})
}
