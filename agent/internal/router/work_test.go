package router

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/sweep"
	"github.com/magnalium/magnalium/internal/wire"
	"github.com/magnalium/magnalium/resource"
)

// A pacedRing is a ring with a budget and a clock. From a, the plane left goes by b, and
// right by d.
type pacedRing struct {
	ring
	now time.Time
}

const pacedPrefixes = 400

var smallBudget = resource.Budget{Slot: time.Millisecond, Work: 16}

func newPacedRing(t *testing.T) *pacedRing {
	r := &pacedRing{ring: newRing(pacedPrefixes).paced(smallBudget)}
	if r.run(10 * time.Second); r.ring[0].Needed() != 1 || r.isBehind() {
		t.Fatalf("at rest %d planes are needed, and it is %v that work is left", r.ring[0].Needed(), r.isBehind())
	}
	return r
}

// run passes messages and keeps deadlines for a time.
func (r *pacedRing) run(d time.Duration) {
	for end := r.now.Add(d); r.now.Before(end); {
		_, next := r.settleAt(r.now)
		r.now = slices.MinFunc([]time.Time{next, end}, time.Time.Compare)
	}
}

func (r *pacedRing) isBehind() bool {
	return slices.ContainsFunc(r.ring[0].Snapshot(r.now).Planes, func(p Plane) bool { return !sweep.IsEmpty(p.Stale) })
}

// point has a plane of a send some prefixes to a neighbour, or drop them if that is "".
func (r *pacedRing) point(plane ident.Plane, prefixes []netip.Prefix, to ident.Router) {
	r.ring[0].Update(plane, towards(prefixes, to))
}

func towards(prefixes []netip.Prefix, to ident.Router) (u fib.Update) {
	for _, p := range prefixes {
		rule := fib.Rule{Key: fib.Key{Match: headerspace.Match{Dst: p}}}
		if to != "" {
			rule.Action = fib.Action{Kind: fib.Forward, NextHops: []fib.NextHop{{Neighbor: to}}}
		}
		u.Set = append(u.Set, rule)
	}
	return u
}

func (r *pacedRing) ofC() []netip.Prefix { return r.ring[2].settings.Prefixes }

func (r *pacedRing) assignment(p netip.Prefix) composer.Assignment {
	return r.ring[0].Snapshot(r.now).Assignments.At(new(headerspace.To(p)))
}

// announced returns the paths of a plane that an output tells b.
func announced(t *testing.T, out Output, plane ident.Plane) (entries []wire.Entry[paths.Path]) {
	for i, m := range out.Messages {
		decoded, err := wire.Decode("a", m.Payload)
		update, isPaths := decoded.(*wire.Paths)
		if err != nil || isPaths == (i < out.Urgent) {
			t.Fatalf("message %d, of which %d are urgent, is %T: %v", i, out.Urgent, decoded, err)
		}
		if isPaths && update.Plane == plane && m.To.Neighbor == "b" {
			entries = append(entries, update.Entries...)
		}
	}
	return entries
}

func TestASmallUpdateIsNotDelayed(t *testing.T) {
	r := newPacedRing(t)
	for _, plane := range []ident.Plane{"right", "left"} {
		r.point(plane, r.ofC()[:1], "")
		if got := announced(t, r.ring[0].Settle(r.now), plane); len(got) != 1 || r.isBehind() {
			t.Errorf("plane %s announces %v at once, want the one change", plane, got)
		}
	}
}

func TestAFloodIsPacedAndCoalesced(t *testing.T) {
	r := newPacedRing(t)
	before := r.ring[0].Counters().Verified
	for range 20 {
		for _, to := range []ident.Router{"b", ""} {
			r.point("right", r.ofC(), to)
			if got := len(announced(t, r.ring[0].Settle(r.now), "right")); got > smallBudget.MaxDemand() {
				t.Fatalf("a spare plane announces %d sets in one slot", got)
			}
		}
	}
	last := headerspace.Packet{Dst: r.ofC()[len(r.ofC())-1].Addr()}
	if plane := r.ring[0].Snapshot(r.now).Planes[1]; !plane.Spare || plane.Paths.Get(last).Fate() != paths.Delivered || !plane.Stale.Get(last) {
		t.Errorf("the old path %v is not marked as stale in a spare plane", plane.Paths.Get(last))
	}
	r.run(20 * time.Second)
	if path := r.ring[0].Snapshot(r.now).Planes[1].Paths.Get(last); path.Fate() != paths.Dropped || r.isBehind() {
		t.Errorf("in the end the path is %v", path)
	}
	// A round has each set and each gap between two.
	if got, round := r.ring[0].Counters().Verified-before, uint64(2*pacedPrefixes); got > 3*round {
		t.Errorf("40 rewrites took %d units, where a round takes %d", got, round)
	}
}

func TestNoSetStarvesBehindAFlood(t *testing.T) {
	r := newPacedRing(t)
	victim := r.ofC()[len(r.ofC())-1:]
	r.point("left", victim, "")
	for i := range 100 {
		r.point("left", r.ofC()[:50], []ident.Router{"", "b"}[i%2])
		r.run(smallBudget.Slot)
	}
	if a := r.assignment(victim[0]); a.Plane != "right" || !r.isBehind() {
		t.Errorf("during a flood, a set that the plane has dropped is assigned %+v", a)
	}
}

func TestAFailureBypassesTheQueueAndUsesNoStaleVerdict(t *testing.T) {
	r := newPacedRing(t)
	a, last := r.ring[0], r.ofC()[len(r.ofC())-1]
	r.ring[3].Update("left", towards(r.ofC(), "c"))
	r.run(10 * time.Second)
	// The plane right still proposes d, but has come to fail there for all of c.
	var dropped []wire.Entry[paths.Path]
	for _, p := range r.ofC() {
		dropped = append(dropped, wire.Entry[paths.Path]{Box: headerspace.To(p)})
	}
	a.Handle(r.now, flood.Event{Kind: flood.Message, Session: flood.Session{Neighbor: "d"}, Payload: wire.Encode(&wire.Paths{Plane: "right", Entries: dropped})})
	a.Settle(r.now)

	interfaces := slices.Clone(a.interfaces)
	interfaces[0].Up = false
	a.SetInterfaces(interfaces)
	out := a.Settle(r.now)
	if got := r.assignment(last); got.Via.Neighbor != "d" || got.Step != composer.Proposed {
		t.Errorf("after the failure the assignment is %+v, want d as a mere proposal", got)
	}
	broken := slices.ContainsFunc(announced(t, a.Settle(r.now), "left"), func(e wire.Entry[paths.Path]) bool {
		return e.Box == headerspace.To(last) && e.Value.Fate() == paths.LinkDown
	})
	if !broken || len(out.Routes) < len(r.ofC()) || a.Needed() != 2 {
		t.Errorf("at once, %d routes are written, %d planes are needed, and it is %v that the failure is announced", len(out.Routes), a.Needed(), broken)
	}
}

func TestAPlaneIsSpareOnlyWhileOthersCoverEverySet(t *testing.T) {
	r := newPacedRing(t)
	r.point("left", r.ofC()[:1], "")
	if r.run(smallBudget.Slot); r.ring[0].Needed() != 2 {
		t.Error("the plane that has taken a set over is still spare")
	}
	if r.run(10 * calm); r.ring[0].Needed() != 2 {
		t.Error("the plane that carries a set has become spare")
	}
	r.point("left", r.ofC()[:1], "b")
	if r.run(10 * calm); r.ring[0].Needed() != 1 {
		t.Error("the plane that has handed its set back is not spare")
	}
}
