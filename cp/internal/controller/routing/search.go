package routing

import (
	"math"
	"slices"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/policy"
)

const (
	// maxBranches bounds the search for one path, since the problem is NP-hard.
	maxBranches = 128
	// maxWaypoints is the most that may apply to one packet.
	maxWaypoints = 64
)

// A search finds the cheapest path that passes waypoints in order, within a number of
// hops, and visits no switch twice.
//
// The cheapest walk is easy to find. If it visits a switch at two stages of its
// progress, then any true path does without one of those visits, so both are tried.
type search struct {
	g                        *graph
	sources, owners, avoided []bool
	// bit has each waypoint's own bit, and after has those of the waypoints that precede it.
	bit, after []progress
	all        progress
	maxHops    int
	limited    bool
}

// progress has a bit for each waypoint that has been passed.
type progress uint64

// A visit is the arrival at a node, with the progress made by then.
type visit struct {
	node     int
	progress progress
}

// A walk is its last step, and so all those before.
type walk struct {
	visit
	by       arc
	previous *walk
	cost     uint64
	hops     int
}

// newSearch returns the search for a treatment's packets, whose path must also suit
// their answers if those retrace it. It is nil if a waypoint is unknown.
func newSearch(g *graph, t treatment) *search {
	n := len(g.arcs)
	s := &search{g: g, sources: g.members(t.sources), owners: g.members(t.owners), bit: make([]progress, n), after: make([]progress, n), maxHops: paths.MaxRouters - 1}
	var avoid ident.Group
	for i, d := range []*policy.Demand{t.demand, t.reverse} {
		for _, r := range d.Requirements() {
			via := slices.Clone(r.Via)
			if i == 1 {
				slices.Reverse(via)
			}
			if !s.require(via) {
				return nil
			}
			if avoid = avoid.Union(ident.GroupOf(r.Avoid...)); r.MaxHops > 0 {
				s.maxHops, s.limited = min(s.maxHops, r.MaxHops), true
			}
		}
	}
	s.avoided = g.members(avoid)
	return s
}

func (s *search) require(via []ident.Router) bool {
	var passed progress
	for _, name := range via {
		i := slices.Index(s.g.names, name)
		if i < 0 {
			return false
		}
		if s.bit[i] == 0 {
			if s.all>>(maxWaypoints-1) != 0 {
				return false
			}
			s.bit[i] = s.all + 1
			s.all |= s.bit[i]
		}
		s.after[i] |= passed
		passed |= s.bit[i]
	}
	return true
}

// from returns the arcs of the path from a node that is no owner, or nil if it finds none.
func (s *search) from(start int) []arc {
	type branch struct {
		banned []visit
		walk   *walk
	}
	var branches []branch
	var q queue
	try := func(banned []visit) {
		if w := s.cheapest(start, banned); w != nil {
			q.push(w.cost, len(branches))
			branches = append(branches, branch{banned, w})
		}
	}
	for try(nil); len(q) > 0; {
		b := branches[q.pop().item]
		arcs, twice := b.walk.unroll()
		if twice == nil {
			return arcs
		}
		for _, v := range twice {
			if len(branches) < maxBranches {
				try(append(slices.Clip(b.banned), v))
			}
		}
	}
	return nil
}

// unroll returns a walk's arcs, or else two visits to one node.
func (w *walk) unroll() (arcs []arc, twice []visit) {
	seen := map[int]visit{}
	for ; w != nil; w = w.previous {
		if later, ok := seen[w.node]; ok {
			return nil, []visit{w.visit, later}
		}
		if seen[w.node] = w.visit; w.previous != nil {
			arcs = append(arcs, w.by)
		}
	}
	slices.Reverse(arcs)
	return arcs, nil
}

// cheapest returns the cheapest walk that makes none of the banned visits, or nil.
func (s *search) cheapest(start int, banned []visit) *walk {
	var walks []*walk
	var q queue
	// fewest has the hops of the last walk taken to each visit. A dearer one is of use
	// only if it has fewer, and then only under a limit.
	fewest := map[visit]int{}
	beaten := func(w *walk) bool {
		hops, seen := fewest[w.visit]
		return seen && (!s.limited || hops <= w.hops)
	}
	enter := func(w walk) {
		// Another ingress's packets would join the path there, and miss the waypoints before.
		joins := s.sources[w.node] && !s.owners[w.node] && w.progress != 0
		allowed := !joins && !s.avoided[w.node] && w.progress&s.bit[w.node] == 0 && s.after[w.node]&^w.progress == 0
		if w.progress |= s.bit[w.node]; allowed && w.hops <= s.maxHops && !beaten(&w) && !slices.Contains(banned, w.visit) {
			q.push(w.cost, len(walks))
			kept := w
			walks = append(walks, &kept)
		}
	}
	// Waypoints in no common order multiply the visits, so those are bounded too.
	for enter(walk{visit: visit{node: start}}); len(q) > 0 && len(walks) < math.MaxUint16; {
		w := walks[q.pop().item]
		if beaten(w) {
			continue
		}
		if fewest[w.visit] = w.hops; s.owners[w.node] {
			if w.progress == s.all {
				return w
			}
			continue
		}
		for _, a := range s.g.arcs[w.node] {
			if a.to != start {
				enter(walk{visit{a.to, w.progress}, a, w, w.cost + a.weight, w.hops + 1})
			}
		}
	}
	return nil
}
