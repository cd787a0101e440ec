package ident

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestCheck(t *testing.T) {
	for name, valid := range map[string]bool{
		"a": true, "Zürich": true, "r1.example-2": true, strings.Repeat("x", MaxLen): true, strings.Repeat("x", MaxLen+1): false,
		"": false, "a b": false, "a\tb": false, "a\u00a0b": false, "a\u200bb": false, "\x1b[2J": false, "\xff": false,
	} {
		if err := Check(name); (err == nil) != valid {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func TestGroupIsASet(t *testing.T) {
	// Some names are parts of others, which a search of the joined text would confuse.
	names := []Router{"a", "ab", "b", "ba", "aba"}
	random := rand.New(rand.NewPCG(1, 0))
	pick := func() Router { return names[random.IntN(len(names))] }
	var g Group
	set := map[Router]bool{}
	for range 1000 {
		switch r, s := pick(), pick(); random.IntN(5) {
		case 0:
			g, set[r] = g.With(r), true
		case 1:
			g, set[r], set[s] = g.Union(GroupOf(r, s, r)), true, true
		default:
			g = g.Without(r)
			delete(set, r)
		}
		want := slices.Sorted(maps.Keys(set))
		if r := pick(); g != GroupOf(want...) || !slices.Equal(g.Routers(), want) || g.Has(r) != set[r] || g.IsEmpty() != (len(set) == 0) {
			t.Fatalf("the group is %q, want %v; asked for %s", g, want, r)
		}
	}
}
