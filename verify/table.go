package verify

import (
	"iter"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
)

// A Table is one router's LEC table for one plane. Its inputs only note what
// they affect, and Settle does the work.
type Table struct {
	self       ident.Router
	owners     *owner.Map
	rules      rules
	heard      wire.Heard[paths.Path]
	paths      headerspace.Map[paths.Path]
	dirty      headerspace.Set
	onProposal func(headerspace.Box)
}

// NewTable returns an empty table. A packet is delivered by the routers that
// owners names, whatever the plane's rules say there, and a packet that nobody
// owns has no path. With nil owners a Deliver rule is taken at its word instead.
func NewTable(self ident.Router, owners *owner.Map) *Table {
	return &Table{self: self, owners: owners, rules: rules{actions: map[string]*action{}, neighbors: new(adjacency.Table)}}
}

// Apply changes the plane's rules. An error says how many exceeded the limit.
func (t *Table) Apply(u fib.Update) error { return t.rules.apply(u, t.proposed) }

// SetNeighbors takes the router's neighbours and the state of its links.
func (t *Table) SetNeighbors(neighbors *adjacency.Table) { t.rules.setNeighbors(neighbors, t.proposed) }

func (t *Table) proposed(b headerspace.Box) {
	t.dirty.Add(b)
	if t.onProposal != nil {
		t.onProposal(b)
	}
}

// OnProposal has f told of the packets for which the plane proposes other links,
// whether or not their path changes.
func (t *Table) OnProposal(f func(headerspace.Box)) { t.onProposal = f }

// Receive takes a neighbour's update. An error means that its table has outgrown
// the limit.
func (t *Table) Receive(from ident.Router, entries []wire.Entry[paths.Path]) error {
	return t.heard.Apply(from, entries, &t.dirty)
}

// Forget drops all that a neighbour has announced.
func (t *Table) Forget(from ident.Router) { t.heard.Forget(from, &t.dirty) }

// Touch notes that the owners of some packets have changed.
func (t *Table) Touch(b headerspace.Box) { t.dirty.Add(b) }

// Settle brings the paths up to date with the inputs, and yields the updates for
// the neighbours as it goes. The caller must take them all, and keep none.
func (t *Table) Settle() iter.Seq[[]wire.Entry[paths.Path]] { return wire.Batches(t.settle) }

func (t *Table) settle(changed func(headerspace.Box, paths.Path) bool) {
	for b := range t.dirty.Take() {
		for p := range b.Pieces() {
			if path := t.follow(p); t.paths.Set(*p, path) && !changed(*p, path) {
				return
			}
		}
	}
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
	a := t.rules.winners.At(p)
	switch {
	case a == nil:
		return paths.Path{}
	case a.Kind == fib.Deliver && t.owners == nil:
		return paths.New(paths.Delivered, t.self)
	}

	leads := &a.leads[p.Family()]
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

// Path returns where the plane takes p's packets, and shrinks p to one class.
func (t *Table) Path(p *headerspace.Box) paths.Path { return t.paths.At(p) }

// Heard returns where the plane takes p's packets from a neighbour, and shrinks p
// to one of that neighbour's classes.
func (t *Table) Heard(from ident.Router, p *headerspace.Box) paths.Path { return t.heard.At(from, p) }

// Proposed returns the live links that the plane's rule for p names, and shrinks
// p to that rule. The caller only reads them.
func (t *Table) Proposed(p *headerspace.Box) []adjacency.Link {
	if a := t.rules.winners.At(p); a != nil {
		return a.leads[p.Family()].Links
	}
	return nil
}

// Paths returns a snapshot of every packet's path.
func (t *Table) Paths() *headerspace.Map[paths.Path] { return t.paths.Snapshot() }

// Rules counts the plane's rules, and those of them that cannot be modelled.
func (t *Table) Rules() (all, unmodelled int) { return t.rules.count, t.rules.unmodelled }

// Gaps returns the first rules, up to limit, that cannot be modelled.
func (t *Table) Gaps(limit int) []Gap { return t.rules.gaps(limit) }
