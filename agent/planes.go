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
	"github.com/magnalium/magnalium/internal/wake"
	"github.com/magnalium/magnalium/verify"
)

// sourceRetry is the pause before a source that failed is tried again.
const sourceRetry = time.Second

// A plane is the source and the programs of one configured plane. A reload
// restarts only those that it changes.
type plane struct {
	cfg      config.Plane
	source   task
	programs []*program
	status   store.Source
	standing
}

// A program is a command that is kept running.
type program struct {
	command  cp.Command
	task     task
	hangUp   chan struct{}
	confined bool
}

// A task is a goroutine that can be replaced. The zero task is none.
type task struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// ending holds the tasks that one reload has stopped.
type ending []task

func (e *ending) stop(t task) {
	if t.cancel != nil {
		t.cancel()
		*e = append(*e, t)
	}
}

// start runs f as a task, once some others have ended.
func (l *loop) start(ctx context.Context, after ending, f func(context.Context)) task {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	l.workers.Go(func() {
		defer close(done)
		for _, t := range after {
			<-t.done
		}
		f(ctx)
	})
	return task{cancel, done}
}

// configurePlanes makes the running planes those of the configuration. All that
// stops ends before anything of its kind starts, since a socket or a daemon may
// pass from one plane to another.
func (l *loop) configurePlanes(ctx context.Context) {
	l.hasten()
	var sources, commands ending
	wanted := map[ident.Plane][]cp.Command{}
	for _, cfg := range l.cfg.Planes {
		wanted[cfg.Name] = l.programs(cfg)
	}
	for name, p := range l.planes {
		i := slices.IndexFunc(l.cfg.Planes, func(c config.Plane) bool { return c.Name == name })
		if i < 0 || l.cfg.Planes[i].Source() != p.cfg.Source() {
			sources.stop(p.source)
		}
		for n, running := range p.programs {
			if n >= len(wanted[name]) || !sameCommand(wanted[name][n], running.command) || running.confined == l.cfg.Resources.Off {
				commands.stop(running.task)
				p.programs[n] = nil
			}
		}
		if i < 0 {
			delete(l.planes, name)
		}
	}
	for rank, cfg := range l.cfg.Planes {
		p := l.planes[cfg.Name]
		if p == nil {
			p = new(plane)
			l.planes[cfg.Name] = p
		}
		was := p.cfg
		p.cfg = cfg
		if cfg.Source() != was.Source() {
			l.startSource(ctx, p, sources)
		}
		kept := p.programs
		p.programs = make([]*program, len(wanted[cfg.Name]))
		copy(p.programs, kept)
		if len(p.programs) == 0 {
			p.status.Process = nil
		}
		l.confine(ctx, p)
		l.grant(p, rank)
		for n, command := range wanted[cfg.Name] {
			if p.programs[n] == nil {
				l.startProgram(ctx, p, n, command, commands)
			}
		}
	}
}

// hangUp sends SIGHUP to the nth of a plane's programs, if that is running. Call it
// before configurePlanes, so that no program gets it before it is ready for it.
func (l *loop) hangUp(name ident.Plane, n int) {
	if p := l.planes[name]; p != nil && n < len(p.programs) {
		wake.Up(p.programs[n].hangUp)
	}
}

func sameCommand(a, b cp.Command) bool {
	return slices.Equal(a.Argv, b.Argv) && slices.Equal(a.Env, b.Env) && slices.Equal(a.Stdin, b.Stdin)
}

// startSource leaves the rules of an earlier source in force until the new one
// has spoken, so that a change of source is one atomic change of rules.
func (l *loop) startSource(ctx context.Context, p *plane, after ending) {
	source := l.source(p.cfg)
	p.status = store.Source{Name: p.cfg.Source(), Process: p.status.Process, Limits: p.status.Limits}
	p.source = l.start(ctx, after, func(ctx context.Context) {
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

func (l *loop) startProgram(ctx context.Context, p *plane, n int, command cp.Command, after ending) {
	share := p.share
	running := &program{command: command, hangUp: make(chan struct{}, 1), confined: share != nil}
	p.programs[n] = running
	which := fmt.Sprintf("its command %d", n+1)
	if n == 0 {
		p.status.Process, which = new(report.Process), "its command"
	}
	command.Log, command.HangUp = l.log.With("plane", p.cfg.Name), running.hangUp
	running.task = l.start(ctx, after, func(ctx context.Context) {
		var last cp.Process
		command.Run(ctx, func(now cp.Process) {
			switch {
			case share == nil:
			case now.PID != 0:
				now.LastExit = last.LastExit
				method, why := share.Enter(now.PID)
				l.postFrom(ctx, func() { l.confined(p, method, why) })
			case share.Leave(last.PID):
				now.LastExit += ", over its limit of memory"
			}
			last = now
			l.postFrom(ctx, func() {
				if n == 0 {
					p.status.Process = &report.Process{PID: now.PID, Restarts: now.Restarts, LastExit: now.LastExit}
				}
				if now.PID != 0 {
					l.notePlane(report.PlaneEvent, p.cfg.Name, fmt.Sprintf("%s runs as process %d", which, now.PID))
				} else {
					l.notePlane(report.PlaneEvent, p.cfg.Name, which+" is not running: "+now.LastExit)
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

// A sink carries what one source reads to the loop. It works out the winning rules
// itself, so that no update, however large, stands between a failure and the kernel.
type sink struct {
	ctx    context.Context
	loop   *loop
	plane  *plane
	fib    verify.FIB
	rested time.Time
}

func (s *sink) Update(u fib.Update) {
	s.plane.rest(s.ctx, s.rested)
	began := time.Now()
	revision, err := s.fib.Apply(u)
	s.rested = time.Now().Add(min(restFactor*time.Since(began), maxRest))
	s.loop.postFrom(s.ctx, func() { s.loop.router.Revise(s.plane.cfg.Name, revision, err) })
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
