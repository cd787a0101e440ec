package ident

import (
	"iter"
	"slices"
	"strings"
)

// A Group is a set of routers that can be compared with ==. The zero Group is empty.
type Group struct {
	names string // sorted, with a space between
}

// GroupOf returns the group of the given routers.
func GroupOf(routers ...Router) Group {
	names := Strings(routers)
	slices.Sort(names)
	return Group{strings.Join(slices.Compact(names), " ")}
}

// IsEmpty reports whether the group has no router.
func (g Group) IsEmpty() bool { return g.names == "" }

// Has reports whether r is in the group.
func (g Group) Has(r Router) bool { return Index(g.names, r) >= 0 }

// First returns the router with the lowest name, or "" if there is none.
func (g Group) First() Router {
	name, _, _ := strings.Cut(g.names, " ")
	return Router(name)
}

// Len counts the routers.
func (g Group) Len() int { return strings.Count(g.names, " ") + min(len(g.names), 1) }

// All yields the routers in the order of their names.
func (g Group) All() iter.Seq[Router] { return Split(g.names) }

// Union returns the routers that are in either group.
func (g Group) Union(h Group) Group {
	switch {
	case h.IsEmpty() || g == h:
		return g
	case g.IsEmpty():
		return h
	}
	return GroupOf(append(g.Routers(), h.Routers()...)...)
}

// With returns the group with r in it.
func (g Group) With(r Router) Group {
	if g.Has(r) {
		return g
	}
	return g.Union(Group{string(r)})
}

// Without returns the group with r left out.
func (g Group) Without(r Router) Group {
	return GroupOf(slices.DeleteFunc(g.Routers(), func(x Router) bool { return x == r })...)
}

func (g Group) String() string { return g.names }

// Split yields the routers of a list that has a space between names.
func Split(list string) iter.Seq[Router] {
	return func(yield func(Router) bool) {
		for rest := list; rest != ""; {
			var name string
			name, rest, _ = strings.Cut(rest, " ")
			if !yield(Router(name)) {
				return
			}
		}
	}
}

// Index returns the offset of r's first place in a list that has a space between
// names, or -1.
func Index(list string, r Router) int {
	for at := 0; at < len(list); {
		name, _, _ := strings.Cut(list[at:], " ")
		if Router(name) == r {
			return at
		}
		at += len(name) + 1
	}
	return -1
}

// Routers returns the routers in the order of their names.
func (g Group) Routers() []Router { return slices.Collect(g.All()) }
