// Package paths describes where packets go from one router onwards.
package paths

import (
	"iter"
	"slices"
	"strings"
	"unique"

	"github.com/magnalium/magnalium/internal/ident"
)

// MaxRouters is the length of the longest path. No packet's TTL allows more.
const MaxRouters = 255

// A Fate is how a path ends.
type Fate uint8

// The fates, numbered as on the wire.
const (
	// Dropped ends at the router that discards the packet.
	Dropped Fate = iota
	// Delivered ends at a router that keeps the packet.
	Delivered
	// Loop ends with the first router that the packet reaches twice.
	Loop
	// LinkDown ends with the two routers of a link that has no carrier.
	LinkDown
	// Silent ends with a router that has stopped answering, and may yet forward.
	Silent
)

func (f Fate) String() string {
	return [...]string{"dropped", "delivered", "loop", "link-down", "silent"}[f]
}

// A Path is a list of routers and a fate. Equal paths are ==, and share their
// memory. The zero Path is a drop at whichever router holds it.
type Path struct {
	h unique.Handle[string] // the fate's byte, then the names with a space between
}

// New returns the path through the routers, of which there is at least one.
func New(fate Fate, routers ...ident.Router) Path {
	buf := append(make([]byte, 0, 256), byte(fate))
	for _, r := range routers {
		buf = append(append(buf, r...), ' ')
	}
	return Path{unique.Make(string(buf[:len(buf)-1]))}
}

func join(fate Fate, first ident.Router, rest string) Path {
	buf := append(make([]byte, 0, 256), byte(fate))
	buf = append(append(append(buf, first...), ' '), rest...)
	return Path{unique.Make(string(buf))}
}

// Extend returns the path from self when it hands packets to next, whose own
// path is tail.
func Extend(self, next ident.Router, tail Path) Path {
	if tail.IsZero() {
		return join(Dropped, self, string(next))
	}
	names, fate := tail.names(), tail.Fate()
	if at := ident.Index(names, self); at >= 0 {
		end := at + len(self)
		// The far end of a failed link is named, but never reached.
		if end < len(names) || fate != LinkDown && fate != Silent {
			return join(Loop, self, names[:end])
		}
	}
	if tail.Len() >= MaxRouters {
		return Path{}
	}
	return join(fate, self, names)
}

// IsZero reports whether p is the zero Path.
func (p Path) IsZero() bool { return p == Path{} }

// At returns p as the router holder means it, which spells out the zero Path.
func (p Path) At(holder ident.Router) Path {
	if p.IsZero() {
		return New(Dropped, holder)
	}
	return p
}

func (p Path) names() string {
	if p.IsZero() {
		return ""
	}
	return p.h.Value()[1:]
}

// Fate returns how the path ends.
func (p Path) Fate() Fate {
	if p.IsZero() {
		return Dropped
	}
	return Fate(p.h.Value()[0])
}

// IsBroken reports whether the path ends at a link that has no carrier, or is silent.
func (p Path) IsBroken() bool { return p.Fate() == LinkDown || p.Fate() == Silent }

// Len counts the routers.
func (p Path) Len() int {
	if p.IsZero() {
		return 0
	}
	return strings.Count(p.names(), " ") + 1
}

// All yields the routers in order.
func (p Path) All() iter.Seq[ident.Router] { return ident.Split(p.names()) }

// Routers returns the routers in order.
func (p Path) Routers() []ident.Router { return slices.Collect(p.All()) }

// First returns the router at which the path starts.
func (p Path) First() ident.Router {
	name, _, _ := strings.Cut(p.names(), " ")
	return ident.Router(name)
}

// Last returns the router at which the path ends.
func (p Path) Last() ident.Router {
	names := p.names()
	return ident.Router(names[strings.LastIndexByte(names, ' ')+1:])
}

// Has reports whether r is on the path.
func (p Path) Has(r ident.Router) bool { return ident.Index(p.names(), r) >= 0 }

// Meets reports whether any router of g is on the path.
func (p Path) Meets(g ident.Group) bool {
	for r := range g.All() {
		if p.Has(r) {
			return true
		}
	}
	return false
}

// After returns the router that follows r, or "" if none does.
func (p Path) After(r ident.Router) ident.Router {
	names := p.names()
	at := ident.Index(names, r)
	if at < 0 || at+len(r) == len(names) {
		return ""
	}
	name, _, _ := strings.Cut(names[at+len(r)+1:], " ")
	return ident.Router(name)
}

// Before returns the router that precedes r, or "" if none does.
func (p Path) Before(r ident.Router) ident.Router {
	names := p.names()
	at := ident.Index(names, r)
	if at <= 0 {
		return ""
	}
	return ident.Router(names[strings.LastIndexByte(names[:at-1], ' ')+1 : at-1])
}

// From returns the part of the path from r onwards, or zero if r is not on it.
func (p Path) From(r ident.Router) Path {
	names := p.names()
	at := ident.Index(names, r)
	if at < 0 {
		return Path{}
	}
	return Path{unique.Make(p.h.Value()[:1] + names[at:])}
}

// Reverse returns the path from its end to its start.
func (p Path) Reverse() Path {
	routers := p.Routers()
	slices.Reverse(routers)
	return New(p.Fate(), routers...)
}

// String writes the routers with a space between them.
func (p Path) String() string { return p.names() }

// Broken returns the path that fails on the way from self to a neighbour, whose
// name is "" if it was never heard.
func Broken(fate Fate, self, neighbor ident.Router) Path {
	if neighbor == "" {
		return New(fate, self)
	}
	return join(fate, self, string(neighbor))
}
