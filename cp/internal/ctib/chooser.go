package ctib

import (
	"math/bits"
	"slices"
)

const (
	// A path must be better by one part in marginDivisor to replace another.
	marginDivisor = 4
	// It must be better by slack too, since on a full link a fraction is noise.
	slack Trust = 64_000
	// ceiling keeps sums of trusts from overflowing.
	ceiling = Unlimited / 4
)

// Chooser picks a tree each cycle, and moves a node only when it has lost its
// path or another is clearly better. The zero value needs only an Algorithm.
type Chooser struct {
	Algorithm Algorithm
	inUse     map[uint64]bool
}

// Choose returns the tree for this cycle. Nodes may be numbered afresh each
// time, but links must keep their distinct IDs. An error changes nothing.
//
// control is the rate of all the control traffic together, or an upper bound.
// That load follows the tree wherever it goes, so it is no reason to leave a
// path, and it is credited to the path in use.
func (c *Chooser) Choose(g Graph, control Trust) (Tree, error) {
	g.Links = slices.Clone(g.Links)
	for i, l := range g.Links {
		g.Links[i].Trust = coarse(min(l.Trust, ceiling))
	}
	best, err := c.Algorithm.Tree(g)
	if err != nil {
		return nil, err
	}
	// Whole paths of one tree grafted onto another still make a tree.
	old := c.surviving(g)
	tree := slices.Clone(old)
	for node := range tree {
		if c.shouldMove(g, old, best, node, min(control, ceiling)) {
			for n := node; n != g.Root; n = g.Links[best[n]].other(n) {
				tree[n] = best[n]
			}
		}
	}
	c.inUse = make(map[uint64]bool, len(tree))
	for _, i := range tree {
		if i != None {
			c.inUse[g.Links[i].ID] = true
		}
	}
	return tree, nil
}

// surviving returns what the last tree still joins to the root of a valid graph.
func (c *Chooser) surviving(g Graph) Tree {
	incident, _ := g.incident()
	for n := range incident {
		incident[n] = slices.DeleteFunc(incident[n], func(i int) bool { return !c.inUse[g.Links[i].ID] })
	}
	return layered(g, incident)
}

func (c *Chooser) shouldMove(g Graph, old, best Tree, node int, control Trust) bool {
	if old[node] == None {
		return best[node] != None
	}
	if c.Algorithm == DC && len(g.Path(old, node)) > len(g.Path(best, node)) {
		return true // a new link has lowered its hop limit
	}
	trust := g.PathTrust(old, node) + control
	return g.PathTrust(best, node) > trust+trust/marginDivisor+slack
}

// coarse keeps a trust's six leading bits. Links that differ only by noise
// then mostly tie, and ties go to the shorter path.
func coarse(t Trust) Trust {
	drop := max(bits.Len64(uint64(t))-6, 0)
	return t >> drop << drop
}
