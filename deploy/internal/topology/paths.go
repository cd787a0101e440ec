package topology

import "cmp"

// NoLink is a Tree's entry for its destination, and for routers in other parts
// of the graph.
const NoLink = -1

// A Tree gives each router the link, by its place in Graph.Links, on which it
// forwards towards one destination. It has no loop.
type Tree []int

// Parts numbers the routers so that two have the same number if a path joins them.
func (g *Graph) Parts() []int {
	parts := make([]int, len(g.Routers))
	arcs := g.arcsInto()
	for root := range parts {
		if parts[root] == 0 {
			_, order := grow(arcs, root, shorter)
			for _, r := range order {
				parts[r] = root + 1
			}
		}
	}
	return parts
}

// Shortest returns the paths of least weight to dst. The earlier link wins a tie.
func (g *Graph) Shortest(dst int) Tree {
	tree, _ := grow(g.arcsInto(), dst, shorter)
	return tree
}

// Alternative returns paths to dst that avoid the next hops of Shortest. A
// router keeps its next hop only when no router can join the tree otherwise;
// some must, or the tree would have a loop.
func (g *Graph) Alternative(dst int) Tree {
	arcs := g.arcsInto()
	primary, order := grow(arcs, dst, shorter)

	// load counts the routers whose shortest path passes through each one.
	load := make([]int, len(primary))
	for i := len(order) - 1; i > 0; i-- {
		r := order[i]
		link := g.Links[primary[r]]
		load[r]++
		load[link.A+link.B-r] += load[r]
	}
	// gain is the most paths that a router, once in the tree, can draw away.
	gain := make([]int, len(primary))
	for r, into := range arcs {
		for _, a := range into {
			if a.link != primary[a.from] && a.link != primary[r] {
				gain[r] = max(gain[r], load[a.from])
			}
		}
	}

	tree, _ := grow(arcs, dst, func(a, b arc) int {
		switch aKeeps, bKeeps := a.link == primary[a.from], b.link == primary[b.from]; {
		case aKeeps && bKeeps:
			// The longest branch goes on first, so that it comes round to the others.
			return cmp.Or(cmp.Compare(gain[b.from], gain[a.from]), shorter(b, a))
		case aKeeps:
			return 1
		case bKeeps:
			return -1
		}
		return shorter(a, b)
	})
	return tree
}

// An arc is one direction of a link. In a frontier its weight is that of the
// whole path that it starts.
type arc struct {
	from, link int
	weight     float64
}

func shorter(a, b arc) int {
	return cmp.Or(cmp.Compare(a.weight, b.weight), cmp.Compare(a.link, b.link))
}

func (g *Graph) arcsInto() [][]arc {
	arcs := make([][]arc, len(g.Routers))
	for i, l := range g.Links {
		arcs[l.B] = append(arcs[l.B], arc{from: l.A, link: i, weight: l.AB})
		arcs[l.A] = append(arcs[l.A], arc{from: l.B, link: i, weight: l.BA})
	}
	return arcs
}

// grow builds a tree outwards from dst, always by the arc that rank puts first.
// It also returns the routers in the order in which they joined.
func grow(arcs [][]arc, dst int, rank func(a, b arc) int) (tree Tree, order []int) {
	tree = make(Tree, len(arcs))
	for r := range tree {
		tree[r] = NoLink
	}
	joined := make([]bool, len(arcs))
	next := &frontier{arcs: []arc{{from: dst, link: NoLink}}, rank: rank}
	for len(next.arcs) > 0 {
		best := next.take()
		if joined[best.from] {
			continue
		}
		joined[best.from], tree[best.from] = true, best.link
		order = append(order, best.from)
		for _, a := range arcs[best.from] {
			if !joined[a.from] {
				a.weight += best.weight
				next.add(a)
			}
		}
	}
	return tree, order
}

// A frontier is a binary heap of arcs, with the first by rank on top.
type frontier struct {
	arcs []arc
	rank func(a, b arc) int
}

func (f *frontier) add(a arc) {
	f.arcs = append(f.arcs, a)
	for i := len(f.arcs) - 1; i > 0 && f.raise(i); {
		i = (i - 1) / 2
	}
}

func (f *frontier) take() arc {
	top, last := f.arcs[0], len(f.arcs)-1
	f.arcs[0] = f.arcs[last]
	f.arcs = f.arcs[:last]
	for child := 1; child < last; child = 2*child + 1 {
		if child+1 < last && f.rank(f.arcs[child+1], f.arcs[child]) < 0 {
			child++
		}
		if !f.raise(child) {
			break
		}
	}
	return top
}

// raise swaps an arc with its parent if it ranks before it.
func (f *frontier) raise(i int) bool {
	parent := (i - 1) / 2
	if f.rank(f.arcs[i], f.arcs[parent]) >= 0 {
		return false
	}
	f.arcs[i], f.arcs[parent] = f.arcs[parent], f.arcs[i]
	return true
}
