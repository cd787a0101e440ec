package ctib

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func (g *Graph) join(a, b int, trust Trust) {
	g.Links = append(g.Links, Link{uint64(len(g.Links)), a, b, trust})
}

// randomGraph is connected, and may have parallel links and links to self.
func randomGraph(r *rand.Rand, nodes, links int, levels uint64) Graph {
	g := Graph{Nodes: nodes, Root: r.IntN(nodes)}
	for n := 1; n < nodes; n++ {
		g.join(n, r.IntN(n), Trust(r.Uint64N(levels)))
	}
	for len(g.Links) < links {
		g.join(r.IntN(nodes), r.IntN(nodes), Trust(r.Uint64N(levels)))
	}
	return g
}

// fatTree is the paper's Fig. 6: a connection node above the core switches.
func fatTree(r *rand.Rand, k int) Graph {
	half := k / 2
	g := Graph{Nodes: 1 + half*half + k*k}
	trust := func() Trust { return Trust(r.Uint64N(1e9)) }
	for core := range half * half {
		g.join(0, 1+core, trust())
	}
	for pod := range k {
		first := 1 + half*half + pod*k
		for a := range half {
			for i := range half {
				g.join(first+a, 1+a*half+i, trust())
				g.join(first+a, first+half+i, trust())
			}
		}
	}
	return g
}

func mustTree(t testing.TB, a Algorithm, g Graph) Tree {
	t.Helper()
	tree, err := a.Tree(g)
	if err != nil {
		t.Fatal(err)
	}
	return tree
}

// bestWithin returns each node's best trust over all walks of at most so many
// hops, or -1. It is Bellman and Ford's method, which no algorithm here uses.
func bestWithin(g Graph, hops int) []int64 {
	best := slices.Repeat([]int64{-1}, g.Nodes)
	best[g.Root] = 1 << 62
	for range hops {
		last := slices.Clone(best)
		for _, l := range g.Links {
			best[l.A] = max(best[l.A], min(last[l.B], int64(l.Trust)))
			best[l.B] = max(best[l.B], min(last[l.A], int64(l.Trust)))
		}
	}
	return best
}

func TestUNEqualsU(t *testing.T) {
	for seed := range uint64(1000) {
		r := rand.New(rand.NewPCG(seed, 0))
		n := 2 + r.IntN(9)
		g := randomGraph(r, n, n+r.IntN(n), []uint64{3, 1e9}[seed%2])
		g.Nodes++ // one that cannot be reached
		u, un, want := mustTree(t, U, g), mustTree(t, UN, g), bestWithin(g, n)
		for node := range g.Nodes {
			if node == g.Root || node == n {
				if u[node] != None || un[node] != None {
					t.Fatalf("seed %d: node %d has a link", seed, node)
				}
			} else if a, b := g.PathTrust(u, node), g.PathTrust(un, node); a != b || int64(a) != want[node] || u[node] == None || un[node] == None {
				t.Fatalf("seed %d, node %d: U has %d, UN %d, want %d", seed, node, a, b, want[node])
			}
		}
	}
}

func TestDCIsBestWithinItsHopLimit(t *testing.T) {
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 0))
		g := randomGraph(r, 2+r.IntN(20), 40, []uint64{3, 1e9}[seed%2])
		if seed%3 == 0 {
			g = fatTree(r, 2+2*r.IntN(3))
		}
		tree := mustTree(t, DC, g)
		for node := range g.Nodes {
			layer := 0
			for bestWithin(g, layer)[node] < 0 {
				layer++
			}
			got, want := g.PathTrust(tree, node), bestWithin(g, layer)[node]
			if hops := len(g.Path(tree, node)); hops != layer || node != g.Root && int64(got) != want {
				t.Fatalf("seed %d, node %d: trust %d in %d hops, want %d in %d", seed, node, got, hops, want, layer)
			}
		}
	}
}

// Section IV-B: the path with the lesser total load holds the worst link.
func TestWeakestLinkDecides(t *testing.T) {
	g := Graph{Nodes: 6}
	for _, l := range [][3]int{{0, 1, 90}, {1, 2, 90}, {2, 5, 20}, {0, 3, 60}, {3, 4, 60}, {4, 5, 60}} {
		g.join(l[0], l[1], Trust(l[2]))
	}
	for _, a := range []Algorithm{U, DC, UN} {
		if path := g.Path(mustTree(t, a, g), 5); !slices.Equal(path, []int{3, 4, 5}) {
			t.Errorf("%s takes links %v", a, path)
		}
	}
}

func TestEqualLinksGiveShortestPaths(t *testing.T) {
	g := randomGraph(rand.New(rand.NewPCG(1, 0)), 200, 400, 1)
	un, dc := mustTree(t, UN, g), mustTree(t, DC, g)
	for node := range g.Nodes {
		if got, want := len(g.Path(un, node)), len(g.Path(dc, node)); got != want {
			t.Fatalf("node %d: %d hops, want %d", node, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	if _, err := U.Tree(randomGraph(rand.New(rand.NewPCG(1, 0)), 400, 800, 1e9)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("U on 400 nodes: %v", err)
	}
	for _, g := range []Graph{{}, {Nodes: 1, Root: -1}, {Nodes: 1, Links: []Link{{B: 1}}}} {
		if _, err := UN.Tree(g); err == nil {
			t.Errorf("accepted %+v", g)
		}
	}
	if _, err := Algorithm("x").Tree(Graph{Nodes: 1}); err == nil {
		t.Error("accepted an unknown algorithm")
	}
}

func TestMeter(t *testing.T) {
	var m Meter
	for _, s := range []struct {
		what   string
		at     int64
		rx, tx uint64
		want   Trust
	}{
		{"first sample", 1, 5000, 5000, 10_000},
		{"both directions count", 4, 5300, 5600, 7600},
		{"no time has passed", 4, 9000, 9000, 7600},
		{"counters were reset", 7, 10, 10, 7600},
		{"overload", 10, 1 << 63, 1 << 63, 0},
		{"idle", 13, 1 << 63, 1 << 63, 10_000},
	} {
		m.Sample(time.Unix(s.at, 0), s.rx, s.tx)
		if got := m.Trust(10_000); got != s.want {
			t.Errorf("%s: trust %d, want %d", s.what, got, s.want)
		}
	}
}

// benchmark times what the paper's algorithms return: every switch's path,
// from a graph whose trusts are known.
func benchmark(b *testing.B, a Algorithm, g Graph) {
	b.ReportAllocs()
	for b.Loop() {
		tree := mustTree(b, a, g)
		for node := range g.Nodes {
			g.Path(tree, node)
		}
	}
}

func BenchmarkUN400(b *testing.B) {
	benchmark(b, UN, randomGraph(rand.New(rand.NewPCG(1, 0)), 400, 800, 1e9))
}

func BenchmarkDCFatTree6(b *testing.B) { benchmark(b, DC, fatTree(rand.New(rand.NewPCG(1, 0)), 6)) }

func BenchmarkURefusal(b *testing.B) {
	g := randomGraph(rand.New(rand.NewPCG(1, 0)), 400, 800, 1e9)
	for b.Loop() {
		if _, err := U.Tree(g); err == nil {
			b.Fatal("not refused")
		}
	}
}
