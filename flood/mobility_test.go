package flood

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

// star returns a hub with so many neighbours, on a cable each or all on one.
func star(t *testing.T, spokes int, oneCable bool) (w *network, hub *router) {
	w = newNetwork(t, 1)
	hub = w.add("hub")
	for i := range spokes {
		if r := w.add(ident.Router(fmt.Sprint("s", i))); !oneCable {
			w.connect(hub, r)
		}
	}
	if oneCable {
		w.connect(w.routers...)
	}
	w.run(time.Second)
	return w, hub
}

// plug sets the carrier of some of r's links, and waits a second.
func (w *network) plug(r *router, up bool, links ...int) {
	for _, i := range links {
		r.links[i].Up = up
	}
	w.apply(r)
	w.run(time.Second)
}

func (w *network) flap(r *router, links ...int) {
	w.plug(r, false, links...)
	w.plug(r, true, links...)
}

// stall pauses r for long enough to be lost.
func (w *network) stall(r *router) {
	r.dead = true
	w.run(5 * hello)
	r.dead = false
	w.run(5 * hello)
}

func TestAStallThatTippedTheBalanceIsTakenBack(t *testing.T) {
	w, hub := star(t, 4, false)
	w.flap(hub, 0)
	w.flap(hub, 1)
	w.plug(hub, false, 2)
	if w.stall(w.routers[4]); hub.Moving() {
		t.Error("moving after five changes and a stall")
	}
	if w.plug(hub, true, 2); !hub.Moving() {
		t.Error("at rest after six changes")
	}
}

func TestARouterThatPassesOthersIsMoving(t *testing.T) {
	for _, enabled := range []bool{true, false} {
		w, mover := star(t, 8, true)
		mover.radio.Mobility = enabled
		at := 0
		w.media[0].apart = func(a, b *router) bool {
			i, j := slices.Index(w.routers, a), slices.Index(w.routers, b)
			return min(i, j) == 0 && (max(i, j) <= at || max(i, j) > at+3)
		}
		for ; at < 5; at++ {
			w.run(2 * time.Second)
		}
		at--
		near, before := w.routers[at+2], mover.Counters()
		w.run(time.Second)
		hellos := mover.Counters().Sent - before.Sent
		if mover.Moving() != enabled || near.open["hub"].last.Moving != enabled || enabled != (hellos >= 29) {
			t.Fatalf("mobility %v: moving %v, %d frames in a second", enabled, mover.Moving(), hellos)
		}
		if slices.ContainsFunc(w.routers[1:], (*router).Moving) {
			t.Error("a router that was passed is moving")
		}
		w.forget()
		w.run(churnSpan / 2)
		before = mover.Counters()
		if w.run(time.Second); mover.Moving() || near.row(w, mover).Moving || mover.Counters().Sent-before.Sent > 11 {
			t.Errorf("still moving: %+v", near.row(w, mover))
		}
		if slices.ContainsFunc(near.events, func(e Event) bool { return e.Kind == Down }) {
			t.Error("the slower hellos lost the link")
		}
	}
}

func TestBothEndsKnowTheSteadiestLink(t *testing.T) {
	w, hub := star(t, 4, false)
	wantSteadiest := func(want ident.Router) {
		t.Helper()
		for _, r := range w.routers[1:] {
			if unsteady := r.name != want; hub.open[r.name].last.Links[0].Unsteady != unsteady || r.open["hub"].last.Links[0].Unsteady != unsteady {
				t.Fatalf("want %s: %+v, %+v", want, hub.row(w, r), r.row(w, hub))
			}
		}
	}
	w.flap(hub, 0)
	w.flap(hub, 1)
	w.flap(hub, 3)
	wantSteadiest("s2")
	w.feed(w.routers[3], hub, 0.9)
	w.run(2 * hello)
	wantSteadiest("s2")
	w.feed(w.routers[3], hub, 0.7)
	w.run(2 * hello)
	wantSteadiest("s0")
}

func TestWhatIsNoMovement(t *testing.T) {
	for name, c := range map[string]struct {
		oneCable bool
		events   func(w *network, hub *router)
	}{
		"a slow cold start with two cuts": {events: func(w *network, hub *router) {
			w.plug(hub, false, 0, 1, 2, 3, 4, 5)
			w.restart(hub)
			for i := range 6 {
				w.plug(hub, true, i)
			}
			w.flap(hub, 0)
			w.flap(hub, 1)
		}},
		"neighbours restart in turn": {events: func(w *network, _ *router) {
			for i := range 12 {
				r := w.routers[1+i%6]
				r.dead = true
				w.run(time.Duration(i%2) * time.Second)
				r.dead = false
				w.restart(r)
				w.run(time.Second)
			}
		}},
		"neighbours stall in turn": {events: func(w *network, _ *router) {
			for i := range 12 {
				w.stall(w.routers[1+i%6])
			}
		}},
		"one cable flaps": {events: func(w *network, hub *router) {
			for range 20 {
				w.flap(hub, 0)
			}
		}},
		"the cable to a switch flaps": {oneCable: true, events: func(w *network, hub *router) {
			for range 20 {
				w.flap(hub, 0)
			}
		}},
		"one outage": {events: func(w *network, hub *router) { w.flap(hub, 0, 1, 2, 3, 4, 5) }},
		"the host stalls": {events: func(w *network, hub *router) {
			for range 5 {
				hub.dead = true
				w.run(time.Second)
				hub.dead = false
				w.run(time.Second)
			}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w, hub := star(t, 6, c.oneCable)
			c.events(w, hub)
			for _, r := range w.routers {
				if slices.ContainsFunc(r.events, func(e Event) bool { return e.Moving }) || r.Moving() {
					t.Errorf("%s was told of movement", r.name)
				}
			}
		})
	}
}
