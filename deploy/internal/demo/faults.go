package demo

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
)

// A fault is a change to the network, and what the agents must make of it.
type fault struct {
	name, action string
	apply, undo  func() error
	want         state
	// policed means that the policy requires the waypoint, here and from here on.
	policed bool
	// mayLose allows for the packets that are on a link as it fails, or whose claim is replaced.
	mayLose bool
}

// A state is the verdicts due to the two planes, the plane to use, if any, and the kernels' path.
type state struct {
	verdicts [2]string
	plane    ident.Plane
	path     string
}

var (
	healthy = state{[2]string{"ok", "ok"}, preferred, "a b d g h"}
	// rerouted is the preferred plane with the way by the waypoint.
	rerouted = state{healthy.verdicts, preferred, detour}
)

const detour = "a b d f g h"

// rescued is the state in which the second plane has taken over.
func rescued(verdict string) state { return state{[2]string{verdict, "ok"}, second, detour} }

func faults(ctx context.Context, l *lab.Lab, dst lab.Router) []fault {
	prefix := dst.Prefix(lab.IPv4)
	nothing := func() error { return nil }
	misroute := func(to string) func() error { return func() error { return l.PutRoute("d", preferred, prefix, to) } }
	restore := func() error { return l.DeleteRoute("d", preferred, prefix) }
	// Setting the far end down shows the near one what a pulled cable would: lost carrier.
	cut := func(near, far string) func() error {
		return func() error { _, err := l.Cut(lab.Span{A: far, B: near}); return err }
	}
	mend := func(a, b string) func() error {
		return func() error { _, err := l.Mend(lab.Span{A: a, B: b}); return err }
	}
	return []fault{{
		name: "healthy", action: "Nothing is wrong.",
		apply: nothing, undo: nothing,
		want: healthy,
	}, {
		name: "black-hole", action: "The switch at d is given a flow that drops packets for h, as a buggy controller might.",
		apply: func() error { return l.PutBlackHole("d", preferred, prefix) }, undo: restore,
		want: rescued("black-hole"),
	}, {
		name: "loop", action: "The switch at d is given a flow that sends packets for h back to b.",
		apply: misroute("b"), undo: restore,
		want: rescued("loop"),
	}, {
		name: "link-cut", action: "The link from d to g, which the packets are using, is cut. The controller routes round it.",
		apply: cut("d", "g"), undo: mend("d", "g"),
		want: rerouted, mayLose: true,
	}, {
		name: "frozen-controller-cut", action: "The controller is frozen, and the same link is cut.",
		apply: func() error { return errors.Join(signalController(ctx, l, syscall.SIGSTOP), cut("d", "g")()) },
		undo:  func() error { return errors.Join(mend("d", "g")(), signalController(ctx, l, syscall.SIGCONT)) },
		want:  rescued("link-down"), mayLose: true,
	}, {
		name: "waypoint", action: "Every router is given a policy: packets from a to h must pass f. The controller complies.",
		apply: nothing, undo: nothing,
		want: rerouted, policed: true,
	}, {
		name: "waypoint-bypass", action: "The switch at d is given a flow that leaves f out.",
		apply: misroute("g"), undo: restore,
		want: rescued("violation"), policed: true, mayLose: true,
	}, {
		name: "waypoint-cut", action: "The link from b to d is cut.",
		apply: cut("b", "d"), undo: mend("b", "d"),
		want: state{healthy.verdicts, preferred, "a c d f g h"}, policed: true, mayLose: true,
	}, {
		name: "waypoint-lost", action: "The link from d to f is cut. OLSR would still deliver, but not by f.",
		apply: cut("d", "f"), undo: nothing,
		want: state{verdicts: [2]string{"black-hole", "violation"}, path: source}, policed: true, mayLose: true,
	}}
}

// signalController stops or continues the controller, and waits for that.
func signalController(ctx context.Context, l *lab.Lab, sig syscall.Signal) error {
	p, err := l.Process(string(l.Controller.Router), "controller")
	if err != nil {
		return fmt.Errorf("signalling the controller: %w", err)
	}
	if err := p.Signal(sig); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return lab.Await(ctx, func() error {
		if p.Stopped() != (sig == syscall.SIGSTOP) {
			return fmt.Errorf("the controller has not taken signal %d", sig)
		}
		return nil
	})
}
