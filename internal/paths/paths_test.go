package paths

import (
	"fmt"
	"slices"
	"testing"

	"github.com/magnalium/magnalium/internal/ident"
)

func path(fate Fate, names string) Path { return New(fate, slices.Collect(ident.Split(names))...) }

func TestExtend(t *testing.T) {
	for name, c := range map[string]struct{ tail, want Path }{
		"nothing announced":            {Path{}, path(Dropped, "a b")},
		"delivered":                    {path(Delivered, "b c"), path(Delivered, "a b c")},
		"a name that holds ours":       {path(Delivered, "b aa ba"), path(Delivered, "a b aa ba")},
		"comes back":                   {path(Delivered, "b c a d"), path(Loop, "a b c a")},
		"comes back to be dropped":     {path(Dropped, "b a"), path(Loop, "a b a")},
		"leads into a loop":            {path(Loop, "b c d c"), path(Loop, "a b c d c")},
		"is on a loop":                 {path(Loop, "b a b"), path(Loop, "a b a")},
		"fails on the link back to us": {path(LinkDown, "b c a"), path(LinkDown, "a b c a")},
		"takes us for silent":          {path(Silent, "b c a"), path(Silent, "a b c a")},
		"passes us before it fails":    {path(LinkDown, "b a c"), path(Loop, "a b a")},
	} {
		if got := Extend("a", "b", c.tail); got != c.want {
			t.Errorf("%s: got %v (%v), want %v (%v)", name, got, got.Fate(), c.want, c.want.Fate())
		}
	}
}

func TestPathLongerThanAnyTTLIsDropped(t *testing.T) {
	p := New(Delivered, "r1")
	for i := 2; i <= MaxRouters; i++ {
		p = Extend(ident.Router(fmt.Sprint("r", i)), p.First(), p)
	}
	if longer := Extend("x", p.First(), p); p.Len() != MaxRouters || p.Fate() != Delivered || !longer.IsZero() {
		t.Errorf("%d routers are %v, and one more is %v", p.Len(), p.Fate(), longer.Fate())
	}
}

func TestNeighboursOnAPath(t *testing.T) {
	p := path(LinkDown, "ab a b")
	if p.First() != "ab" || p.Last() != "b" || !p.Meets(ident.GroupOf("x", "b")) || p.Meets(ident.GroupOf("x", "ba")) {
		t.Errorf("%v runs from %s to %s, or meets the wrong group", p, p.First(), p.Last())
	}
	for _, c := range []struct {
		before, at, after ident.Router
		from              Path
	}{{"", "ab", "a", p}, {"ab", "a", "b", path(LinkDown, "a b")}, {"a", "b", "", path(LinkDown, "b")}, {"", "x", "", Path{}}} {
		if p.Before(c.at) != c.before || p.After(c.at) != c.after || p.From(c.at) != c.from || p.Has(c.at) == c.from.IsZero() {
			t.Errorf("at %s: before %q, after %q, from %q", c.at, p.Before(c.at), p.After(c.at), p.From(c.at))
		}
	}
}

func TestPathsWithNamesLeftOut(t *testing.T) {
	var p Path
	if p.Fate() != Dropped || p.Len() != 0 || p.First() != "" || p.Last() != "" || p.Has("") || p.At("a") != path(Dropped, "a") {
		t.Errorf("the zero path is %q, and at a %q", p, p.At("a"))
	}
	if Broken(LinkDown, "a", "") != path(LinkDown, "a") || Broken(Silent, "a", "b") != path(Silent, "a b") {
		t.Error("a broken path names the wrong routers")
	}
}
