package routing

import (
	"maps"
	"reflect"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// A plan has an action for each chapter of a book and each node of a graph. It does not
// change once it is made.
type plan struct {
	book    *book
	graph   *graph
	actions [][]action
}

// newPlan keeps the paths of a former plan that still stand. That plan may be nil, and
// otherwise differs only in having had more links.
func newPlan(b *book, g *graph, former *plan) *plan {
	p := &plan{b, g, make([][]action, len(b.chapters))}
	for i, c := range b.chapters {
		switch {
		case former != nil && g.stands(former.actions[i]):
			p.actions[i] = former.actions[i]
		case c.demand == nil:
			p.actions[i] = g.tree(c.treatment)
		default:
			p.actions[i] = g.claim(c.treatment)
		}
	}
	return p
}

// claim returns the actions for packets whose whole path matters. An ingress with no
// path drops them, as does one whose path would cross another's and then part from it.
func (g *graph) claim(t treatment) []action {
	actions, owners := make([]action, len(g.arcs)), g.members(t.owners)
	for i, ingress := range g.members(t.sources) {
		if ingress {
			if actions[i] = drop; owners[i] {
				actions[i] = deliver
			}
		}
	}
	for _, path := range g.paths(t) {
		if slices.ContainsFunc(path, func(a arc) bool { return actions[a.from].Physical() && actions[a.from] != a.port }) {
			continue
		}
		for _, a := range path {
			actions[a.from] = a.port
		}
		actions[path[len(path)-1].to] = deliver
	}
	return actions
}

// paths returns a path from each ingress that has one, in the order of their names.
func (g *graph) paths(t treatment) (all [][]arc) {
	if t.demand.Follows(t.sources, t.owners) {
		for _, there := range g.search(treatment{owners: t.sources, sources: t.owners, demand: t.reverse, reverse: t.demand}) {
			back := make([]arc, len(there))
			for i, a := range there {
				back[len(there)-1-i] = arc{from: a.to, to: a.from, port: a.far}
			}
			all = append(all, back)
		}
		return all
	}
	return g.search(t)
}

func (g *graph) search(t treatment) (all [][]arc) {
	s := newSearch(g, t)
	for name := range t.sources.All() {
		if start := slices.Index(g.names, name); s != nil && start >= 0 && !s.owners[start] {
			if path := s.from(start); path != nil {
				// Answers can retrace only one path.
				if all = append(all, path); t.demand.Retraced() {
					break
				}
			}
		}
	}
	return all
}

// unmet counts the treatments that have a demand and an ingress which cannot meet it.
func (p *plan) unmet() (n int) {
	for i, c := range p.book.chapters {
		if c.demand != nil && slices.Contains(p.actions[i], drop) {
			n++
		}
	}
	return n
}

// action returns what a node does with a rule's packets.
func (p *plan) action(r rule, node int) action {
	if i, ok := p.book.treatmentOf[r]; ok {
		return p.actions[i][node]
	}
	return noFlow
}

// write sends a switch the difference between its flows and the plan. Additions go
// first, so that packets never fall between two flows. It returns how many rules it looked at.
func (p *plan) write(sw *controller.Switch, m *member) (work int) {
	node, old := p.graph.index[sw], m.written
	if old == nil || old.book != p.book {
		work = len(p.book.treatmentOf)
	}
	switch {
	case old == nil:
		p.reconcile(sw, node, m.found)
		sw.Barrier(func() {}) // This tells one of ours that its table is whole.
	case old.book == p.book:
		was := old.graph.index[sw]
		for i, c := range p.book.chapters {
			if a := p.actions[i][node]; a != old.actions[i][was] {
				work += len(c.rules)
				for _, r := range c.rules {
					sw.Send(r.flow(a))
				}
			}
		}
	default:
		was := old.graph.index[sw]
		p.each(node, func(r rule, a action) {
			if a != old.action(r, was) {
				sw.Send(r.flow(a))
			}
		})
		old.each(was, func(r rule, _ action) {
			if p.action(r, node) == noFlow {
				sw.Send(r.flow(noFlow))
			}
		})
	}
	m.written, m.found = p, nil
	return work
}

// each calls do for every flow of a node.
func (p *plan) each(node int, do func(rule, action)) {
	for i, c := range p.book.chapters {
		if a := p.actions[i][node]; a != noFlow {
			for _, r := range c.rules {
				do(r, a)
			}
		}
	}
}

// reconcile is write for a switch whose flows have been read back.
func (p *plan) reconcile(sw *controller.Switch, node int, found []openflow.FlowStats) {
	stale := make(map[controller.FlowKey]openflow.FlowMod, len(found))
	for _, stats := range found {
		f := controller.FlowOf(stats)
		stale[controller.KeyOf(f)] = f
	}
	p.each(node, func(r rule, a action) {
		f := r.flow(a)
		key := controller.KeyOf(f)
		if old, had := stale[key]; !had || !reflect.DeepEqual(old.Instructions, f.Instructions) {
			sw.Send(f)
		}
		delete(stale, key)
	})
	for _, key := range slices.SortedFunc(maps.Keys(stale), controller.FlowKey.Compare) {
		sw.Send(controller.Deletion(stale[key]))
	}
}
