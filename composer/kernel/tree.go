package kernel

import (
	"math"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// plant returns a search tree that does what the rules of tables do, and then goes to
// the base table's rule. It fits the band of priorities from first, and is in the
// kernel's order. The tables come by priority. Too few of them give no tree.
func plant(family rtnl.Family, tables []*table, first uint32) []rtnl.Rule {
	if len(tables) < minIndexed {
		return nil
	}
	// A leaf is scanned, and each takes a priority.
	for leaf := 2; ; leaf += 1 + leaf/4 {
		g := grower{family: family, leaf: leaf, priority: first}
		for rest := tables; len(rest) > 0; {
			n := slices.IndexFunc(rest, func(t *table) bool { return t.priority() != rest[0].priority() })
			if n < 0 {
				g.rank(rest, new(label(basePriority)))
				break
			}
			var next label
			g.rank(rest[:n], &next)
			g.mark(&next)
			rest = rest[n:]
		}
		if g.priority < first+bandSize {
			for i, to := range g.targets {
				g.rules[i].Goto = uint32(*to)
			}
			return g.rules
		}
	}
}

// A label is a priority that jumps lead to. It is known once it has been marked.
type label uint32

// A grower writes a tree from front to back.
type grower struct {
	family   rtnl.Family
	leaf     int
	priority uint32
	rules    []rtnl.Rule
	// targets holds the labels of the rules that jump, by their places in rules.
	targets map[int]*label
}

// mark puts l at the next rule.
func (g *grower) mark(l *label) {
	g.priority++
	*l = label(g.priority)
}

func (g *grower) jump(s headerspace.Selector, not bool, to *label) {
	if g.targets == nil {
		g.targets = map[int]*label{}
	}
	g.targets[len(g.rules)] = to
	r := jump(g.family, g.priority, s, 0)
	r.Not = not
	g.rules = append(g.rules, r)
}

// rank writes the search of tables that may be tried in any order.
func (g *grower) rank(tables []*table, next *label) {
	if h := hull(tables); h != everything && len(tables) > 1 {
		g.jump(h, true, next)
	}
	g.search(tables, next)
}

func (g *grower) search(tables []*table, next *label) {
	var best cut
	if len(tables) > g.leaf {
		best = bestCut(tables)
	}
	if best.worth() == 0 {
		for _, t := range tables {
			for _, r := range lookups(g.family, t.selector, 0, t.id) {
				r.Priority = g.priority
				g.rules = append(g.rules, r)
			}
		}
		g.jump(everything, false, next)
		return
	}
	var inside label
	after := next
	if len(best.across) > 0 {
		after = new(label)
	}
	g.jump(best.guard, false, &inside)
	g.search(best.outside, after)
	g.mark(&inside)
	g.search(best.inside, after)
	if len(best.across) > 0 {
		g.mark(after)
		g.search(best.across, next)
	}
}

// A cut parts tables by whether all, none or some of their packets match a guard.
type cut struct {
	guard                   headerspace.Selector
	inside, outside, across []*table
}

// worth is the number of tables that the cut spares every packet.
func (c cut) worth() int { return min(len(c.inside), len(c.outside)) }

func bestCut(tables []*table) cut {
	var best cut
	for _, guard := range [...]headerspace.Selector{
		{DPort: lowerHalf(tables, func(t *table) headerspace.Ports { return t.selector.DPort })},
		{SPort: lowerHalf(tables, func(t *table) headerspace.Ports { return t.selector.SPort })},
		{Src: halfOfSources(tables)},
		{Proto: commonestProto(tables)},
	} {
		c := cut{guard: guard}
		for _, t := range tables {
			switch {
			case within(t.selector, guard):
				c.inside = append(c.inside, t)
			case disjoint(t.selector, guard):
				c.outside = append(c.outside, t)
			default:
				c.across = append(c.across, t)
			}
		}
		if c.worth() > best.worth() {
			best = c
		}
	}
	return best
}

// lowerHalf returns the ports up to the median end of the tables' ranges.
func lowerHalf(tables []*table, ports func(*table) headerspace.Ports) headerspace.Ports {
	var ends []uint16
	for _, t := range tables {
		if p := ports(t); p.Last != 0 {
			ends = append(ends, p.Last)
		}
	}
	if len(ends) == 0 {
		return headerspace.Ports{}
	}
	slices.Sort(ends)
	return headerspace.Ports{First: 1, Last: ends[(len(ends)-1)/2]}
}

// halfOfSources returns the prefix that holds most nearly half of the tables' sources.
func halfOfSources(tables []*table) netip.Prefix {
	var sources []netip.Prefix
	for _, t := range tables {
		if t.selector.Src.Bits() > 0 {
			sources = append(sources, t.selector.Src)
		}
	}
	slices.SortFunc(sources, netip.Prefix.Compare)
	var (
		best  netip.Prefix
		worth int
	)
	// Go down the trie of the sources, always to the fuller side.
	for rest := sources; len(rest) > 1; {
		top := common(rest[0], rest[len(rest)-1])
		rest = slices.DeleteFunc(slices.Clone(rest), func(p netip.Prefix) bool { return p.Bits() <= top.Bits() })
		left := netip.PrefixFrom(top.Addr(), top.Bits()+1)
		n := slices.IndexFunc(rest, func(p netip.Prefix) bool { return !left.Contains(p.Addr()) })
		switch {
		case len(rest) == 0:
			return best
		case n < 0:
		case 2*n >= len(rest):
			rest = rest[:n]
		default:
			rest = rest[n:]
		}
		if w := min(len(rest), len(sources)-len(rest)); w > worth {
			best, worth = netip.PrefixFrom(rest[0].Addr(), top.Bits()+1).Masked(), w
		}
		if 2*len(rest) <= len(sources) {
			break
		}
	}
	return best
}

func commonestProto(tables []*table) headerspace.Proto {
	var counts [math.MaxUint8 + 1]int
	for _, t := range tables {
		counts[t.selector.Proto]++
	}
	counts[0] = 0
	return headerspace.Proto(slices.Index(counts[:], slices.Max(counts[:])))
}

// common returns the longest prefix that holds both, which may be invalid.
func common(a, b netip.Prefix) netip.Prefix {
	for bits := min(a.Bits(), b.Bits()); bits >= 0; bits-- {
		if p := netip.PrefixFrom(a.Addr(), bits); p.Contains(b.Addr()) {
			return p.Masked()
		}
	}
	return netip.Prefix{}
}

// hull returns the narrowest selector that matches whatever the tables' selectors do.
func hull(tables []*table) headerspace.Selector {
	span := func(a, b headerspace.Ports) headerspace.Ports {
		if a.First == 0 || b.First == 0 {
			return headerspace.Ports{}
		}
		return headerspace.Ports{First: min(a.First, b.First), Last: max(a.Last, b.Last)}
	}
	h := tables[0].selector
	for _, t := range tables[1:] {
		s := t.selector
		if s.Proto != h.Proto {
			h.Proto = 0
		}
		h.Src, h.DPort, h.SPort = common(h.Src, s.Src), span(h.DPort, s.DPort), span(h.SPort, s.SPort)
	}
	return listed(h)
}

// within reports whether every packet of s matches guard.
func within(s, guard headerspace.Selector) bool {
	ports := func(p, g headerspace.Ports) bool { return g.First == 0 || p.First >= g.First && p.Last <= g.Last }
	return ports(s.DPort, guard.DPort) && ports(s.SPort, guard.SPort) && (guard.Proto == 0 || s.Proto == guard.Proto) &&
		(!guard.Src.IsValid() || s.Src.Bits() >= guard.Src.Bits() && guard.Src.Contains(s.Src.Addr()))
}

// disjoint reports whether no packet of s matches guard.
func disjoint(s, guard headerspace.Selector) bool {
	ports := func(p, g headerspace.Ports) bool {
		return p.First != 0 && g.First != 0 && (p.First > g.Last || p.Last < g.First)
	}
	return ports(s.DPort, guard.DPort) || ports(s.SPort, guard.SPort) || s.Proto != 0 && guard.Proto != 0 && s.Proto != guard.Proto ||
		s.Src.IsValid() && guard.Src.IsValid() && !s.Src.Overlaps(guard.Src)
}
