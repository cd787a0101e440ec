package ctib

import (
	"math/bits"
	"slices"
)

const (
	// A link in use counts as this fraction (one in so many) better than it is.
	marginDivisor = 4
	// slack is added too, for links so full that a fraction of the rest is noise.
	slack Trust = 64_000
)

// Chooser picks a tree each cycle, and keeps its links unless others are
// clearly better. The zero value needs only an Algorithm.
type Chooser struct {
	Algorithm Algorithm
	inUse     map[uint64]bool
}

// Choose returns the tree for this cycle. Nodes may be numbered afresh each
// time, but links must keep their IDs. After an error the chooser is unchanged.
//
// control is the rate of all the control traffic together, or an upper bound.
// That load follows the tree wherever it goes, so it is no reason to leave a
// link, and it is credited to the links in use.
func (c *Chooser) Choose(g Graph, control Trust) (Tree, error) {
	g.Links = slices.Clone(g.Links)
	for i, l := range g.Links {
		trust := coarse(min(l.Trust, Unlimited/4))
		if c.inUse[l.ID] {
			trust = min(l.Trust, Unlimited/4) + min(control, Unlimited/4)
			trust += trust/marginDivisor + slack
		}
		g.Links[i].Trust = trust
	}
	tree, err := c.Algorithm.Tree(g)
	if err != nil {
		return nil, err
	}
	c.inUse = make(map[uint64]bool, len(tree))
	for _, i := range tree {
		if i != None {
			c.inUse[g.Links[i].ID] = true
		}
	}
	return tree, nil
}

// coarse keeps a trust's six leading bits. Links that differ only by noise
// then tie, and ties go to the shorter path.
func coarse(t Trust) Trust {
	drop := max(bits.Len64(uint64(t))-6, 0)
	return t >> drop << drop
}
