package kernel

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

const (
	protocol     = 181
	baseTable    = 7181
	basePriority = 7181
	// Each selector but the zero one has a table in this range.
	firstTable = 718100
	maxTables  = 4096
)

// Reserved reports whether the agent may use the routing table of this number.
func Reserved(table uint32) bool {
	return table == baseTable || table >= firstTable && table < firstTable+maxTables
}

func ownsRoute(r *rtnl.Route) bool { return r.Protocol == protocol && Reserved(r.Table) }
func ownsRule(r rtnl.Rule) bool    { return r.Protocol == protocol && Reserved(r.Table) }

// A slot is the place of one of the three routes that make up an entry.
type slot uint8

const (
	primary slot = iota
	standby
	backstop
	slotCount
)

func (s slot) metric() uint32 { return 10 * uint32(s+1) }

// slots is a set of slots.
type slots uint8

func (s slot) set() slots        { return 1 << s }
func (ss slots) has(s slot) bool { return ss&s.set() != 0 }

// A content is what a slot holds. The zero content is no route.
type content struct {
	kind uint8 // unix.RTN_*
	hop  route.Hop
}

func (c content) empty() bool { return c.kind == unix.RTN_UNSPEC }

// contentOf gives the route that an entry puts in a slot. A throw shares the
// backstop's slot, so that Drop and Local replace each other atomically.
func contentOf(e route.Entry, s slot) content {
	switch {
	case s == primary && e.Via.IsValid():
		return content{unix.RTN_UNICAST, e.Via}
	case s == standby && e.Standby.IsValid():
		return content{unix.RTN_UNICAST, e.Standby}
	case s != backstop || e.Kind == route.Absent:
		return content{}
	case e.Kind == route.Local:
		return content{kind: unix.RTN_THROW}
	}
	return content{kind: unix.RTN_UNREACHABLE}
}

// differing returns the slots in which two entries differ.
func differing(a, b route.Entry) slots {
	var ss slots
	for s := range slotCount {
		if contentOf(a, s) != contentOf(b, s) {
			ss |= s.set()
		}
	}
	return ss
}

func filled(e route.Entry) slots { return differing(e, route.Entry{}) }

// slotOf returns the slot that a kernel route lies in, if any.
func slotOf(r *rtnl.Route) (slot, bool) {
	for s := range slotCount {
		if r.Metric == s.metric() && r.TOS == 0 && !r.Src.IsValid() {
			return s, true
		}
	}
	return 0, false
}

// contentIn reads a kernel route. One that this package could not have written
// gives the zero content.
func contentIn(r *rtnl.Route) content {
	switch {
	case r.Protocol != protocol || r.Object != 0 || r.Encap:
	case r.Type == unix.RTN_UNREACHABLE || r.Type == unix.RTN_THROW:
		return content{kind: r.Type}
	case r.Type == unix.RTN_UNICAST && len(r.Hops) == 1:
		return content{r.Type, route.Hop{IfIndex: r.Hops[0].IfIndex, Gateway: r.Hops[0].Gateway}}
	}
	return content{}
}

// A scope is the packets that one table is for.
type scope struct {
	family   rtnl.Family
	selector headerspace.Selector
}

func (s scope) isBase() bool { return s.selector == headerspace.Selector{} }

// rule returns the scope's rule as the kernel lists it.
func (s scope) rule(table uint32) rtnl.Rule {
	r := rtnl.Rule{Family: s.family, Protocol: protocol, Table: table, Selector: s.selector}
	r.Priority = basePriority - uint32(s.selector.Tier())
	if r.Selector.Src.Bits() == 0 {
		r.Selector.Src = netip.Prefix{}
	}
	return r
}

// scopeOf reads a selector's rule, and reports whether it fits the layout.
func scopeOf(r rtnl.Rule) (scope, bool) {
	s := scope{r.Family, r.Selector}
	s.selector.Src = s.selector.Src.Masked()
	if s.rule(r.Table) != r && !s.selector.Src.IsValid() {
		// A source of length zero shows only in the priority.
		s.selector.Src = netip.PrefixFrom(r.Family.Unspecified(), 0)
	}
	return s, ownsRule(r) && r.Table != baseTable && !s.isBase() && s.rule(r.Table) == r
}
