package soak

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
)

// fadeTime is how long a link takes to fade.
const fadeTime = 600 * time.Millisecond

// A fault is one change to the network, and the way back.
type fault struct {
	kind, where string
	// holds names what no other fault may touch meanwhile. A router's name stands for
	// its processes. No fault holds nothing, so each clashes with itself.
	holds       []string
	apply, undo func(context.Context) error
}

func (f fault) String() string { return f.kind + " " + f.where }

func (f fault) clashes(other fault) bool {
	return slices.ContainsFunc(f.holds, func(thing string) bool { return slices.Contains(other.holds, thing) })
}

// A dealer draws faults from a shuffled deck, so that every kind soon has its turn.
type dealer struct {
	*Soak
	random *rand.Rand
	// early allows kills on the controller's router.
	early bool
	deck  []func() fault
}

func (d *dealer) deal() fault {
	if len(d.deck) == 0 {
		d.shuffle()
	}
	next := d.deck[0]
	d.deck = d.deck[1:]
	return next()
}

func (d *dealer) shuffle() {
	d.deck = []func() fault{d.carrier, d.carrier, d.carrier, d.silent, d.fade, d.goodReload, d.goodReload, d.badReload}
	for _, plane := range []string{preferred, second} {
		for _, lie := range []func(string) fault{d.blackHole, d.loop, d.shortcut} {
			d.deck = append(d.deck, func() fault { return lie(plane) })
		}
	}
	victims, home := d.mortal, d.plan.Controller.Router
	if d.early {
		victims = append(slices.Clone(victims), home)
		d.deck = append(d.deck, func() fault { return d.kill(role{home, controller}) })
	}
	d.deck = append(d.deck, func() fault { return d.pause(role{home, controller}) })
	for _, command := range everywhere {
		d.deck = append(d.deck,
			func() fault { return d.kill(role{pick(d.random, victims), command}) },
			func() fault { return d.pause(role{d.router(), command}) })
	}
	d.random.Shuffle(len(d.deck), func(i, j int) { d.deck[i], d.deck[j] = d.deck[j], d.deck[i] })
}

// interval is the time to the next step. Half are none, so that faults meet routers that
// are still busy, and a few outlast the agents' grace and the planes' timers.
func (d *dealer) interval() time.Duration {
	switch n := d.random.IntN(150); {
	case n == 0:
		return 12 * time.Second
	case n%2 == 0:
		return 0
	}
	return time.Duration(d.random.Int64N(int64(600 * time.Millisecond)))
}

func (d *dealer) router() ident.Router { return pick(d.random, d.plan.Routers).Name }

func (d *dealer) carrier() fault {
	return d.onLink("carrier", func(_ context.Context, s lab.Span) ([]lab.Link, error) { return d.lab.Cut(s) })
}

func (d *dealer) silent() fault {
	return d.onLink("silent", func(_ context.Context, s lab.Span) ([]lab.Link, error) { return d.lab.CutSilently(s) })
}

func (d *dealer) fade() fault {
	return d.onLink("fade", func(ctx context.Context, s lab.Span) ([]lab.Link, error) { return d.lab.Fade(ctx, s, 0, fadeTime) })
}

func (d *dealer) onLink(kind string, cut func(context.Context, lab.Span) ([]lab.Link, error)) fault {
	link := pick(d.random, d.plan.Links)
	span := pick(d.random, []lab.Span{
		{A: string(link.A), B: string(link.B), Interface: link.AIf}, {A: string(link.B), B: string(link.A), Interface: link.BIf},
	})
	return fault{
		kind: kind, where: span.A + " " + span.B, holds: []string{fmt.Sprint(link.A, " ", link.AIf)},
		apply: func(ctx context.Context) error { _, err := cut(ctx, span); return err },
		undo:  func(context.Context) error { _, err := d.lab.Mend(span); return err },
	}
}

// kill leaves an agent dead until it is undone. Any other process is its agent's to restart.
func (d *dealer) kill(r role) fault {
	return fault{
		kind: "kill-" + r.command, where: string(r.router), holds: []string{string(r.router)},
		apply: func(ctx context.Context) error { return d.processes.kill(ctx, r) },
		undo:  func(ctx context.Context) error { return d.processes.revive(ctx, r) },
	}
}

func (d *dealer) pause(r role) fault {
	return fault{
		kind: "pause-" + r.command, where: string(r.router), holds: []string{string(r.router)},
		apply: func(context.Context) error { return d.processes.running[r].Signal(syscall.SIGSTOP) },
		undo:  func(context.Context) error { return d.processes.running[r].Signal(syscall.SIGCONT) },
	}
}
