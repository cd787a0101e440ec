package verify

import (
	"iter"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/sweep"
	"github.com/magnalium/magnalium/internal/wire"
)

// A Table is one router's LEC table for one plane. Its inputs only note what
// they affect, and Settle does the work, or Defer leaves it for later.
type Table struct {
	self      ident.Router
	owners    *owner.Map
	neighbors *adjacency.Table
	heard     wire.Heard[paths.Path]
	paths     headerspace.Map[paths.Path]

	// winners is that of the revision, or if there is none, that of the rules.
	winners  *headerspace.Map[*action]
	revision *Revision
	rules    rules
	// actions holds those that have been resolved, and moved those of them that have
	// come to lead elsewhere since every packet was last fresh.
	actions, moved map[*action]bool

	dirty headerspace.Set
	stale headerspace.Map[bool]
	round sweep.Sweep
	// untold holds the packets of which onProposal must hear when they are verified.
	untold     headerspace.Map[bool]
	onProposal func(headerspace.Box)
}

// NewTable returns an empty table. A packet is delivered by the routers that
// owners names, whatever the plane's rules say there, and a packet that nobody
// owns has no path. With nil owners a Deliver rule is taken at its word instead.
func NewTable(self ident.Router, owners *owner.Map) *Table {
	t := &Table{self: self, owners: owners, neighbors: new(adjacency.Table), actions: map[*action]bool{}, moved: map[*action]bool{}}
	t.winners = &t.rules.winners
	return t
}

// Apply changes the plane's rules. An error says how many exceeded the limit.
func (t *Table) Apply(u fib.Update) error { return t.rules.apply(u, t.proposed, t.retire) }

func (t *Table) retire(a *action) {
	delete(t.actions, a)
	delete(t.moved, a)
}

// SetNeighbors takes the router's neighbours and the state of its links. It is on
// the path of a failure, so it does not look for the packets that are affected.
func (t *Table) SetNeighbors(neighbors *adjacency.Table) {
	t.neighbors = neighbors
	for a := range t.actions {
		if a.resolve(neighbors) {
			t.moved[a] = true
			t.dirty.AddEverything()
		}
	}
}

func (t *Table) leads(a *action, f headerspace.Family) *adjacency.Resolution {
	if !a.resolved {
		a.resolve(t.neighbors)
		a.resolved, t.actions[a] = true, true
	}
	return &a.leads[f]
}

func (t *Table) proposed(b headerspace.Box) {
	t.dirty.Add(b)
	if t.onProposal != nil {
		t.untold.Set(b, true)
	}
}

// OnProposal has f told of the packets for which the plane proposes other links,
// whether or not their path changes, when they are verified.
func (t *Table) OnProposal(f func(headerspace.Box)) { t.onProposal = f }

// Receive takes a neighbour's update. An error means that its table has outgrown
// the limit.
func (t *Table) Receive(from ident.Router, entries []wire.Entry[paths.Path]) error {
	return t.heard.Apply(from, entries, &t.dirty)
}

// Forget drops all that a neighbour has announced.
func (t *Table) Forget(from ident.Router) {
	t.heard.Forget(from)
	t.dirty.AddEverything() // To find the packets would hold up a failure.
}

// Touch notes that the owners of some packets have changed.
func (t *Table) Touch(b headerspace.Box) { t.dirty.Add(b) }

// Settle brings the paths up to date with the inputs, and yields the updates for
// the neighbours as it goes. The caller must take them all, and keep none.
func (t *Table) Settle() iter.Seq[[]wire.Entry[paths.Path]] { return wire.Batches(t.settle) }

func (t *Table) settle(changed func(headerspace.Box, paths.Path) bool) {
	if t.stale.Size() > 0 {
		for b := range t.stale.All() {
			t.dirty.Add(b)
		}
		t.stale = headerspace.Map[bool]{}
	}
	for b := range t.dirty.Take() {
		for p := range b.Pieces() {
			if path, differs := t.refresh(p, t.onProposal); differs && !changed(*p, path) {
				return
			}
		}
	}
	clear(t.moved)
}

// refresh verifies p's packets, shrinks p to one class, and reports whether its
// path has changed.
func (t *Table) refresh(p *headerspace.Box, tell func(headerspace.Box)) (paths.Path, bool) {
	path := t.follow(p)
	if tell != nil && (t.untold.At(p) || len(t.moved) > 0 && !t.isUnowned(p) && t.moved[t.winners.At(p)]) {
		if t.untold.Set(*p, false); !t.isUnowned(p) {
			tell(*p)
		}
	}
	return path, t.paths.Set(*p, path)
}

func (t *Table) isUnowned(p *headerspace.Box) bool {
	return t.owners != nil && t.owners.At(p).Value.IsEmpty()
}

func (t *Table) follow(p *headerspace.Box) paths.Path {
	if t.owners != nil {
		switch owners := t.owners.At(p).Value; {
		case owners.IsEmpty():
			return paths.Path{}
		case owners.Has(t.self):
			return paths.New(paths.Delivered, t.self)
		}
	}
	a := t.winners.At(p)
	switch {
	case a == nil:
		return paths.Path{}
	case a.Kind == fib.Deliver && t.owners == nil:
		return paths.New(paths.Delivered, t.self)
	}

	leads := t.leads(a, p.Family())
	switch leads.State {
	case adjacency.Unknown:
		return paths.Path{}
	case adjacency.Down:
		return paths.Broken(paths.LinkDown, t.self, leads.Lost)
	case adjacency.Silent:
		return paths.Broken(paths.Silent, t.self, leads.Lost)
	}
	// Only one next hop is ever installed, so a plane with equal-cost choices is
	// right if one of them is. The shortest wins, which is sure to converge.
	var best paths.Path
	for i, l := range leads.Links {
		path := paths.Extend(t.self, l.Neighbor, t.heard.At(l.Neighbor, p))
		if i == 0 || path.Fate() == paths.Delivered && (best.Fate() != paths.Delivered || path.Len() < best.Len()) {
			best = path
		}
	}
	return best
}

// Path returns where the plane takes p's packets, and shrinks p to one class. For
// packets that are stale it works that out afresh.
func (t *Table) Path(p *headerspace.Box) paths.Path {
	stored := t.paths.At(p)
	if !t.stale.At(p) {
		return stored
	}
	path := t.follow(p)
	if path != stored {
		// The caller must hear even if the path is the stored one again by its turn.
		t.untold.Set(*p, true)
	}
	return path
}

// Heard returns where the plane takes p's packets from a neighbour, and shrinks p
// to one of that neighbour's classes.
func (t *Table) Heard(from ident.Router, p *headerspace.Box) paths.Path { return t.heard.At(from, p) }

// Proposed returns the live links that the plane's rule for p names, and shrinks
// p to that rule. The caller only reads them.
func (t *Table) Proposed(p *headerspace.Box) []adjacency.Link {
	if a := t.winners.At(p); a != nil {
		return t.leads(a, p.Family()).Links
	}
	return nil
}

// Paths returns a snapshot of every packet's path.
func (t *Table) Paths() *headerspace.Map[paths.Path] { return t.paths.Snapshot() }

// Stored yields the paths that Paths has for some packets.
func (t *Table) Stored(boxes iter.Seq[headerspace.Box]) iter.Seq2[headerspace.Box, paths.Path] {
	return func(yield func(headerspace.Box, paths.Path) bool) {
		for box := range boxes {
			for b, path := range t.paths.Within(box) {
				if !yield(b, path) {
					return
				}
			}
		}
	}
}

// Rules counts the plane's rules, and those of them that cannot be modelled.
func (t *Table) Rules() (all, unmodelled int) {
	if r := t.revision; r != nil {
		return r.count, r.unmodelled
	}
	return t.rules.count, t.rules.unmodelled
}

// Gaps returns the first rules, up to limit, that cannot be modelled. A revision
// names at most 20.
func (t *Table) Gaps(limit int) []Gap {
	if r := t.revision; r != nil {
		return r.gaps[:min(limit, len(r.gaps))]
	}
	return t.rules.gaps(limit)
}
