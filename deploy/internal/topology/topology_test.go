package topology

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest"
)

func parse(t *testing.T, text string) *Graph {
	t.Helper()
	g, err := Parse("net", text)
	if err != nil {
		t.Fatal(err)
	}
	return g
}

func load(t *testing.T, source string) *Graph {
	t.Helper()
	g, err := Load(source)
	if err != nil {
		t.Fatal(err)
	}
	return g
}

func TestEdgeList(t *testing.T) {
	got := parse(t, `# Two parts.
a b 2.5
a b 3   # parallel
b a 4   # the way back of the first
c c
d e
`)
	want := &Graph{
		Routers: []Router{{Name: "a"}, {Name: "b"}, {Name: "c"}, {Name: "d"}, {Name: "e"}},
		Links:   []Link{{0, 1, 2.5, 4}, {0, 1, 3, 3}, {3, 4, 1, 1}},
		Notes:   []string{`net:5: left out the link from "c" to itself`},
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
	if parts := got.Parts(); !slices.Equal(parts, []int{1, 1, 3, 4, 4}) {
		t.Errorf("the parts are %v", parts)
	}
}

func TestBadEdgeLists(t *testing.T) {
	var crowd strings.Builder
	for i := range MaxRouters {
		fmt.Fprintf(&crowd, "hub n%d\n", i)
	}
	for _, c := range [][2]string{
		{"", "net: there is no link"},
		{"a a", "net: there is no link"},
		{"a b\nc", `net:2: want "a b [weight]"`},
		{"a b 1 2", "net:1: want"},
		{"a,b,1", "net:1: want"},
		{"a, b, 1", `net:1: "a," is punctuated`},
		{`"a" "b"`, "is punctuated"},
		{"1 -- 2", "no dash or arrow"},
		{"Source Target\na b", "net:1: this is a heading"},
		{"a b 2,5", `net:1: the weight "2,5"`},
		{"a b 0", "the weight"},
		{"a b -1", "the weight"},
		{"a b NaN", "the weight"},
		{"a b inf", "the weight"},
		{crowd.String(), "net:1000: there are more routers than the limit of 1000"},
		{strings.Repeat("a b\n", MaxLinks+1), "net:10001: there are more links than the limit of 10000"},
		{`<?xml version="1.0"?>`, "GraphML topologies are not supported yet"},
		{"graph [\nid 0", "GML topologies are not supported yet"},
		{`{"type": "NetworkGraph",`, "JSON topologies are not supported yet"},
		{"# A lab.\nname: frr01", "YAML topologies are not supported yet"},
	} {
		if _, err := Parse("net", c[0]); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%.30q gave %v, want %s", c[0], err, c[1])
		}
	}
}

func TestNames(t *testing.T) {
	long := strings.Repeat("x", 70)
	want := map[string]ident.Router{
		"core_1.lon-2":             "core_1.lon-2",
		"007":                      "007",
		"London,+UnitedKingdom209": "London-UnitedKingdom209",
		"Zurich":                   "Zurich",
		"Zürich":                   "Zurich-2",
		"a+b":                      "a-b",
		"a/b":                      "a-b-3",
		"a-b-2":                    "a-b-2",
		"--help":                   "help",
		"..":                       "router",
		"東京":                       "router-2",
		long + "1":                 ident.Router(long[:59]),
		long + "2":                 ident.Router(long[:59] + "-2"),
	}
	// Each range over the map gives another order.
	for range 10 {
		var labels []string
		for label := range want {
			labels = append(labels, label)
		}
		for i, r := range nameRouters(labels) {
			if r.Name != want[labels[i]] || (r.Label == "") != (string(r.Name) == labels[i]) {
				t.Fatalf("%q became %+v, want %s", labels[i], r, want[labels[i]])
			}
		}
	}
	if g := parse(t, "Z\u00fcrich a\nZu\u0308rich b"); len(g.Routers) != 3 {
		t.Errorf("two spellings of one accent made %v", g.Routers)
	}
}

func TestLoad(t *testing.T) {
	windows := filepath.Join(t.TempDir(), "net.txt")
	if err := os.WriteFile(windows, []byte("\ufeffa\tb\r\nb a\r\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	for source, want := range map[string][2]int{
		"paper": {10, 11}, "line:2": {2, 1}, "ring:5": {5, 5}, "grid:3x4": {12, 17}, windows: {2, 1},
	} {
		if g := load(t, source); [2]int{len(g.Routers), len(g.Links)} != want {
			t.Errorf("%s has %d routers and %d links, want %v", source, len(g.Routers), len(g.Links), want)
		}
	}
	for source, want := range map[string]string{
		"ring:2": "from 3 to 1000", "line:1001": "from 2 to 1000", "line:": "whole number",
		"grid:3": "such as 3x4", "grid:1x1": "such as 3x4", "grid:4294967296x4294967296": "such as 3x4",
		"papre": "neither a file nor a built-in", "net.GML": "not supported yet",
	} {
		if _, err := Load(source); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %s", source, err, want)
		}
	}
}

func TestRocketfuel(t *testing.T) {
	for name, want := range map[string][2]int{"as1755": {87, 161}, "as1239": {315, 972}} {
		g := load(t, nettest.Data(t, "rocketfuel/"+name+".weights.intra"))
		if got := [2]int{len(g.Routers), len(g.Links)}; got != want {
			t.Errorf("%s has %v routers and links, want %v", name, got, want)
		}
	}
}

// walk returns the routers on a path and its weight, which is infinite if the
// path does not arrive.
func walk(g *Graph, tree Tree, from, to int) (string, float64) {
	path, weight := string(g.Routers[from].Name), 0.0
	for hops := 0; from != to; hops++ {
		if tree[from] == NoLink || hops > len(tree) {
			return path, math.Inf(1)
		}
		if l := g.Links[tree[from]]; l.A == from {
			from, weight = l.B, weight+l.AB
		} else {
			from, weight = l.A, weight+l.BA
		}
		path += " " + string(g.Routers[from].Name)
	}
	return path, weight
}

func TestAlternativeDiffers(t *testing.T) {
	for _, c := range []struct {
		g                     *Graph
		from, to              int
		shortest, alternative string
	}{
		{load(t, "paper"), 0, 7, "a b d g h", "a c d f g h"},
		{load(t, "ring:5"), 1, 0, "r2 r1", "r2 r3 r4 r5 r1"},
		{load(t, "line:3"), 0, 2, "r1 r2 r3", "r1 r2 r3"},
	} {
		shortest, _ := walk(c.g, c.g.Shortest(c.to), c.from, c.to)
		alternative, _ := walk(c.g, c.g.Alternative(c.to), c.from, c.to)
		if shortest != c.shortest || alternative != c.alternative {
			t.Errorf("got %s and %s, want %s and %s", shortest, alternative, c.shortest, c.alternative)
		}
	}
	if g := parse(t, "a b\na b"); g.Shortest(1)[0] == g.Alternative(1)[0] {
		t.Error("both trees take the same one of two parallel links")
	}
}

func TestTreesAgainstBellmanFord(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g := &Graph{Routers: make([]Router, rapid.IntRange(2, 12).Draw(t, "routers"))}
		router, weight := rapid.IntRange(0, len(g.Routers)-1), rapid.IntRange(1, 9)
		for range rapid.IntRange(0, 30).Draw(t, "links") {
			l := Link{router.Draw(t, "a"), router.Draw(t, "b"), float64(weight.Draw(t, "ab")) / 2, float64(weight.Draw(t, "ba")) / 2}
			if l.A != l.B {
				g.Links = append(g.Links, l)
			}
		}
		best := slices.Repeat([]float64{math.Inf(1)}, len(g.Routers))
		best[0] = 0
		for range g.Routers {
			for _, l := range g.Links {
				best[l.A], best[l.B] = min(best[l.A], l.AB+best[l.B]), min(best[l.B], l.BA+best[l.A])
			}
		}
		shortest, alternative, parts := g.Shortest(0), g.Alternative(0), g.Parts()
		for from, want := range best {
			if _, got := walk(g, shortest, from, 0); got != want {
				t.Fatalf("the path from %d weighs %v, want %v", from, got, want)
			}
			_, other := walk(g, alternative, from, 0)
			if joined := !math.IsInf(want, 1); joined == math.IsInf(other, 1) || joined != (parts[from] == parts[0]) {
				t.Fatalf("%d is %v away, but %v by the alternative, and the parts are %v", from, want, other, parts)
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"a b\nb a 2.5\na a # c", "é/ .. 1e3\n-x e", "graph [", "a+b a/b\na-b a-b-2"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		g, err := Parse("net", text)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "net:") {
				t.Fatalf("%q does not name the file", err)
			}
			return
		}
		seen := map[ident.Router]bool{}
		for _, r := range g.Routers {
			if seen[r.Name] || !IsSimple(string(r.Name)) || ident.Check(r.Name) != nil || IsSimple(r.Label) {
				t.Fatalf("%+v is unfit or repeated", r)
			}
			seen[r.Name] = true
		}
		for _, l := range g.Links {
			if l.A == l.B || max(l.A, l.B) >= len(g.Routers) || !(l.AB > 0 && l.BA > 0) {
				t.Fatalf("%+v is no link", l)
			}
		}
	})
}
