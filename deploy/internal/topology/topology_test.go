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
		"Łódź":                     "Lodz",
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
		"fat-tree:4": {20, 32}, "fattree:26": {845, 8788}, "random:2": {2, 1}, "random:30": {30, 45}, "random:6:9:15": {6, 15},
	} {
		if g := load(t, source); [2]int{len(g.Routers), len(g.Links)} != want {
			t.Errorf("%s has %d routers and %d links, want %v", source, len(g.Routers), len(g.Links), want)
		}
	}
	for source, want := range map[string]string{
		"ring:2": "from 3 to 1000", "line:1001": "from 2 to 1000", "line:": "whole number",
		"grid:3": "such as 3x4", "grid:1x1": "such as 3x4", "grid:4294967296x4294967296": "such as 3x4",
		"papre": "neither a file nor a built-in", "net.GML": "neither a file",
		"fat-tree:3": "even number", "fat-tree:28": "from 2 to 26", "random:1": "from 2 to 1000", "random:5:x": "the seed",
		"random:5:1:3": "from 4 to 10", "random:5:1:11": "from 4 to 10", "/dev/zero": "larger than the limit",
	} {
		if _, err := Load(source); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %s", source, err, want)
		}
	}
}

func TestEveryFatTreeRouterHasItsPorts(t *testing.T) {
	g := load(t, "fat-tree:6")
	for r, arcs := range g.arcsInto() {
		// Half of an edge router's ports would lead to hosts.
		name, want := string(g.Routers[r].Name), 6
		if name[0] == 'p' && name[2] == 'e' {
			want = 3
		}
		if len(arcs) != want {
			t.Errorf("%s has %d links, want %d", name, len(arcs), want)
		}
	}
}

func TestRandomNetworksAreWholeAndFollowTheirSeed(t *testing.T) {
	for seed := range 20 {
		source := fmt.Sprint("random:40:", seed)
		g := load(t, source)
		if slices.Max(g.Parts()) != 1 {
			t.Errorf("%s is in several parts", source)
		}
		if !cmp.Equal(g, load(t, source)) || cmp.Equal(g, load(t, source+"1")) {
			t.Errorf("%s does not follow its seed", source)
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
