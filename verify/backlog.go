package verify

import (
	"math"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/sweep"
	"github.com/magnalium/magnalium/internal/wire"
)

// A Class is some stale packets that last had the same path.
type Class struct {
	// Boxes holds packet sets that each take one step to verify, as far as is known.
	Boxes []headerspace.Box
	// Size is the sum, over the boxes, of one more than the bits of their destinations.
	Size float64
	// WasRight is whether the last path delivered, and Redundant whether that of a
	// preferred plane is fresh and does.
	WasRight, Redundant bool
}

// Defer is the alternative to Settle. It marks the packets that the inputs affect as
// stale, for Cut and Verify to work through. However often a packet is affected, it is
// stale once. It reports whether any is.
func (t *Table) Defer() bool {
	for b := range t.dirty.Take() {
		t.stale.Set(b, true)
	}
	return !sweep.IsEmpty(&t.stale)
}

// Stale returns a snapshot of the packets for which Paths may be out of date.
func (t *Table) Stale() *headerspace.Map[bool] { return t.stale.Snapshot() }

// Cut returns the classes of the next stale packet sets, up to a limit. It goes
// through header space in rounds, so that no packet waits behind others that keep
// changing, and starts a new round only if anew is set. The packets stay stale until
// Verify has had them, so a class that is dropped comes again in the next round.
func (t *Table) Cut(limit int, anew bool, preferred []*Table) []Class {
	if anew && t.round.IsOver() {
		t.round = sweep.Of(&t.stale)
	}
	type key struct {
		path      paths.Path
		redundant bool
	}
	var byPath headerspace.Classes[key]
	t.round.Take(limit, func(p *headerspace.Box) {
		t.narrow(p)
		k := key{path: t.paths.At(p)}
		for _, other := range preferred {
			k.redundant = k.redundant || other.paths.At(p).Fate() == paths.Delivered && !other.stale.At(p)
		}
		byPath.Add(k, *p)
	})
	classes := make([]Class, len(byPath.List))
	for i, c := range byPath.List {
		classes[i] = Class{Boxes: c.Boxes, WasRight: c.Value.path.Fate() == paths.Delivered, Redundant: c.Value.redundant}
		for _, b := range c.Boxes {
			classes[i].Size += 1 + math.Log2(b.Addresses())
		}
	}
	return classes
}

// narrow shrinks p to the packets for which follow has the same inputs.
func (t *Table) narrow(p *headerspace.Box) {
	if t.isUnowned(p) {
		return
	}
	for _, l := range t.Proposed(p) {
		t.heard.At(l.Neighbor, p)
	}
}

// Verify brings the paths of some packets up to date, and appends the update for
// the neighbours to changes. It also returns the share of the sets that are delivered.
// The sets beyond a limit stay stale: later inputs may have split a class finely.
func (t *Table) Verify(boxes []headerspace.Box, limit int, changes []wire.Entry[paths.Path]) ([]wire.Entry[paths.Path], float64) {
	return t.verify(boxes, limit, changes, t.onProposal)
}

// CatchUp is Verify for packets that the caller has looked up since the last input, and
// so need not hear of through OnProposal.
func (t *Table) CatchUp(boxes []headerspace.Box) []wire.Entry[paths.Path] {
	changes, _ := t.verify(boxes, math.MaxInt, nil, func(headerspace.Box) {})
	return changes
}

func (t *Table) verify(boxes []headerspace.Box, limit int, changes []wire.Entry[paths.Path], tell func(headerspace.Box)) ([]wire.Entry[paths.Path], float64) {
	var sets, delivered float64
	for _, b := range boxes {
		for p := range b.Pieces() {
			if sets >= float64(limit) {
				break
			}
			if !t.stale.At(p) {
				continue
			}
			path, changed := t.refresh(p, tell)
			if changed {
				changes = append(changes, wire.Entry[paths.Path]{Box: *p, Value: path})
			}
			if sets++; path.Fate() == paths.Delivered {
				delivered++
			}
			t.stale.Set(*p, false)
		}
	}
	if len(t.moved) > 0 && sweep.IsEmpty(&t.stale) {
		clear(t.moved)
	}
	return changes, delivered / max(sets, 1)
}
