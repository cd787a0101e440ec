package ctib

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func mustChoose(t *testing.T, c *Chooser, g Graph, control Trust) Tree {
	t.Helper()
	tree, err := c.Choose(g, control)
	if err != nil {
		t.Fatal(err)
	}
	return tree
}

// Each link's trust wavers by 4%, and each switch's own control traffic loads
// its path, heavily on every other seed.
func TestNearTiesDoNotFlap(t *testing.T) {
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 0))
		idle, perSwitch := randomGraph(r, 8, 14, 3), Trust(seed%2*1e6)
		c := Chooser{Algorithm: []Algorithm{U, DC, UN}[seed%3]}
		first := newTree(idle.Nodes)
		for cycle := range 30 {
			g := idle
			g.Links = slices.Clone(idle.Links)
			for i, l := range g.Links {
				g.Links[i].Trust = (l.Trust + 1) * Trust(96e5+r.Uint64N(8e5))
			}
			for node := range g.Nodes {
				for _, i := range g.Path(first, node) {
					g.Links[i].Trust -= perSwitch
				}
			}
			tree := mustChoose(t, &c, g, 7*perSwitch)
			if cycle > 0 && !slices.Equal(tree, first) {
				t.Fatalf("seed %d, cycle %d: %s moved from %v to %v", seed, cycle, c.Algorithm, first, tree)
			}
			first = tree
		}
	}
}

func TestLoadMovesAPathOnce(t *testing.T) {
	for _, a := range []Algorithm{U, DC, UN} {
		g, c := Graph{Nodes: 4}, Chooser{Algorithm: a}
		for _, l := range [][2]int{{0, 1}, {0, 2}, {1, 3}, {2, 3}} {
			g.join(l[0], l[1], 1e7)
		}
		loaded := mustChoose(t, &c, g, 1e5)[3]
		for _, trust := range []Trust{1e6, 1e7} {
			g.Links[loaded].Trust = trust
			if tree := mustChoose(t, &c, g, 1e5); tree[3] == loaded {
				t.Errorf("%s uses the link that was loaded, at trust %d", a, trust)
			}
		}
	}
}

// Links come, go, change their load and change places in the list.
func TestChoiceStaysNearTheBest(t *testing.T) {
	for seed := range uint64(150) {
		r := rand.New(rand.NewPCG(seed, 0))
		all, c := randomGraph(r, 9, 16, 1e9), Chooser{Algorithm: []Algorithm{U, DC, UN}[seed%3]}
		for range 30 {
			all.Links[r.IntN(16)].Trust = Trust(r.Uint64N(1e9))
			r.Shuffle(16, func(i, j int) { all.Links[i], all.Links[j] = all.Links[j], all.Links[i] })
			g := all
			g.Links = all.Links[r.IntN(4):]
			tree, best := mustChoose(t, &c, g, 0), mustTree(t, c.Algorithm, g)
			for node := range g.Nodes {
				got, want := g.PathTrust(tree, node), g.PathTrust(best, node)
				if (tree[node] == None) != (best[node] == None) || float64(want) > 1.3*(float64(got)+float64(slack)) {
					t.Fatalf("seed %d, node %d: %s has trust %d, the best is %d", seed, node, c.Algorithm, got, want)
				}
				if c.Algorithm == DC && len(g.Path(tree, node)) != len(g.Path(best, node)) {
					t.Fatalf("seed %d: node %d is beyond its hop limit", seed, node)
				}
			}
		}
	}
}
