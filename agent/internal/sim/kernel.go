package sim

import (
	"cmp"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/route"
)

// A kernel holds what an agent has installed.
type kernel struct {
	entries map[headerspace.Match]route.Entry
	// found remembers lookups, as most walks pass routers that have not changed.
	found   map[headerspace.Packet]route.Entry
	herds   map[route.Herd]*herd
	denials []headerspace.Match
	digest  policy.Digest
}

func newKernel() kernel {
	return kernel{herds: map[route.Herd]*herd{}, entries: map[headerspace.Match]route.Entry{}, found: map[headerspace.Packet]route.Entry{}}
}

func (k kernel) denies(p headerspace.Packet) bool {
	return slices.ContainsFunc(k.denials, func(m headerspace.Match) bool { return matches(m, p) })
}

// apply reports whether the change made a difference.
func (k kernel) apply(c route.Change) bool {
	was := k.entries[c.Match]
	if k.entries[c.Match] = c.Entry; c.Entry.Kind == route.Absent {
		delete(k.entries, c.Match)
	}
	if was != c.Entry {
		clear(k.found)
	}
	return was != c.Entry
}

func (k kernel) dump() []route.Change {
	var all []route.Change
	for m, e := range k.entries {
		all = append(all, route.Change{Match: m, Entry: e})
	}
	slices.SortFunc(all, func(a, b route.Change) int { return cmp.Compare(a.Match.String(), b.Match.String()) })
	return all
}

// lookup returns a packet's entry. Linux tries the rules of one tier in an order
// that we do not control, so a tie between selectors is settled arbitrarily.
func (k kernel) lookup(p headerspace.Packet) route.Entry {
	found, ok := k.found[p]
	if ok {
		return found
	}
	var best headerspace.Match
	for m, e := range k.entries {
		if !matches(m, p) {
			continue
		}
		wins := cmp.Compare(m.Dst.Bits(), best.Dst.Bits())
		if m.Selector != best.Selector {
			wins = cmp.Or(cmp.Compare(m.Tier(), best.Tier()), m.Src.Compare(best.Src), comparePorts(m.DPort, best.DPort), comparePorts(m.SPort, best.SPort))
		}
		if found.Kind == route.Absent || wins > 0 {
			best, found = m, e
		}
	}
	k.found[p] = found
	return found
}

func matches(m headerspace.Match, p headerspace.Packet) bool {
	within := func(r headerspace.Ports, port uint16) bool {
		return r == headerspace.Ports{} || r.First <= port && port <= r.Last
	}
	return m.Dst.Contains(p.Dst) && (!m.Src.IsValid() || m.Src.Contains(p.Src)) &&
		(m.Proto == 0 || m.Proto == p.Proto) && within(m.DPort, p.DPort) && within(m.SPort, p.SPort)
}

func comparePorts(a, b headerspace.Ports) int {
	return cmp.Or(cmp.Compare(a.First, b.First), cmp.Compare(a.Last, b.Last))
}
