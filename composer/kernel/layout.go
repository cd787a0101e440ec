package kernel

import (
	"math"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

const (
	protocol    = 181
	baseTable   = 7181
	shutTable   = 7182
	digestTable = 7183
	// Each selector of the entries but the zero one has one of maxTables tables from
	// firstTable, and each selector of the denials one of as many after those.
	firstTable = 718100
	maxTables  = 4096
	// The tables of the herds lie just before.
	firstHerdTable = firstTable - route.MaxHerds
	lastTable      = firstTable + 2*maxTables - 1
)

// Reserved reports whether the agent may use the routing table of this number.
func Reserved(table uint32) bool {
	return table >= baseTable && table <= digestTable || table >= firstHerdTable && table <= lastTable
}

func ownsRoute(r *rtnl.Route) bool { return r.Protocol == protocol && Reserved(r.Table) }

func ownsRule(r rtnl.Rule) bool {
	return r.Protocol == protocol && (Reserved(r.Table) || r.Table == 0 && r.Priority >= shutPriority && r.Priority <= basePriority)
}

// prohibited is the entry of a denial. No caller can give its kind.
var prohibited = route.Entry{Kind: math.MaxUint8}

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
	case s != backstop || e.Kind == route.Absent || e.Kind == spareOnly:
		return content{}
	case e.Kind == route.Local:
		return content{kind: unix.RTN_THROW}
	case e == prohibited:
		return content{kind: unix.RTN_PROHIBIT}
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
	case r.Type == unix.RTN_UNREACHABLE || r.Type == unix.RTN_THROW || r.Type == unix.RTN_PROHIBIT:
		return content{kind: r.Type}
	case r.Type == unix.RTN_UNICAST && len(r.Hops) == 1:
		return content{r.Type, route.Hop{IfIndex: r.Hops[0].IfIndex, Gateway: r.Hops[0].Gateway}}
	}
	return content{}
}

// A role is what a table's routes are for.
type role uint8

const (
	routing role = iota
	denying
	// shutting drops the destinations of the selectors that could not be installed.
	shutting
	// noting spells the digest, and no rule leads to it.
	noting
	// herding holds the spare routes of a herd.
	herding
)

// A scope is the packets that one table is for.
type scope struct {
	family   rtnl.Family
	selector headerspace.Selector
	role     role
	herd     route.Herd
}

// fixedID returns the number of the scope's table, or zero if it takes a free one.
func (s scope) fixedID() uint32 {
	switch {
	case s.role == shutting:
		return shutTable
	case s.role == noting:
		return digestTable
	case s.role == herding:
		return firstHerdTable + uint32(s.herd) - 1
	case s.isBase():
		return baseTable
	}
	return 0
}

func (s scope) isBase() bool { return s.role == routing && s.selector == headerspace.Selector{} }

func hasPorts(s headerspace.Selector) bool {
	return s.DPort != headerspace.Ports{} || s.SPort != headerspace.Ports{}
}

// firstID returns the lowest table number for the selectors of routing or denying.
func (r role) firstID() uint32 { return firstTable + uint32(r)*maxTables }
