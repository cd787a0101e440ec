package kernel

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// The priorities of the rules, in the order in which a packet meets them. Each rank
// of tables has two, since IPv6 looks every table up twice.
const (
	shutPriority = 6000

	// These belong to the index.
	bypassPriority = 6002
	gatePriority   = 6003
	skipPriority   = 6004
	firstBand      = 6010
	bandSize       = 555
	listPriority   = 7124

	// Denials that name no source.
	denyPriority = 7125
	// A packet that has a source jumps from forkPriority to sourcedPriority, where
	// the selectors that name one follow. A packet that has none meets their twins,
	// twinOffset before them, and jumps from twinsEndPriority to joinPriority.
	forkPriority     = 7127
	twinOffset       = 20
	twinsEndPriority = 7146
	sourcedPriority  = 7147
	joinPriority     = 7166

	basePriority = 7181
)

// priority returns that of the scope's first rule.
func (s scope) priority() uint32 {
	sourced := s.selector.Src.IsValid()
	switch {
	case s.role == shutting:
		return shutPriority
	case s.role == denying && sourced:
		return sourcedPriority + 1
	case s.role == denying:
		return denyPriority
	case sourced:
		return basePriority - 1 - 2*uint32(s.selector.Tier())
	}
	return basePriority - 2*uint32(s.selector.Tier())
}

// lookups returns the rules that lead to a table, as the kernel lists them.
//
// An IPv6 lookup that picks a route just as it is freed passes to the next rule.
// A second lookup finds the route that took its place.
func lookups(family rtnl.Family, s headerspace.Selector, priority, table uint32) []rtnl.Rule {
	rules := []rtnl.Rule{{Family: family, Protocol: protocol, Priority: priority, Table: table, Selector: listed(s)}}
	if family == rtnl.IPv6 {
		rules = append(rules, rules[0])
		rules[1].Priority++
	}
	return rules
}

// listed leaves out a source of length zero, as the kernel does.
func listed(s headerspace.Selector) headerspace.Selector {
	if s.Src.Bits() == 0 {
		s.Src = netip.Prefix{}
	}
	return s
}

// jump returns a rule that sends the packets of s to another priority. With none to
// go to, the rule only marks its place.
func jump(family rtnl.Family, priority uint32, s headerspace.Selector, to uint32) rtnl.Rule {
	return rtnl.Rule{Family: family, Protocol: protocol, Priority: priority, Selector: listed(s), Goto: to}
}

var everything headerspace.Selector

// jumpIfSourced is jump for the packets that have a source. IPv4 looks the others
// up as from 0.0.0.0, and in IPv6 they match no rule that names a source.
func jumpIfSourced(family rtnl.Family, priority, to uint32) []rtnl.Rule {
	from := func(a netip.Addr, bits int) rtnl.Rule {
		return jump(family, priority, headerspace.Selector{Src: netip.PrefixFrom(a, bits)}, to)
	}
	if family == rtnl.IPv6 {
		return []rtnl.Rule{from(netip.AddrFrom16([16]byte{0x80}), 1), from(netip.IPv6Unspecified(), 1)}
	}
	r := from(netip.IPv4Unspecified(), 32)
	r.Not = true
	return []rtnl.Rule{r}
}

// fork returns the rules that part packets with a source from those without, in an
// order in which they can be added.
func fork(family rtnl.Family) []rtnl.Rule {
	marks := []rtnl.Rule{jump(family, sourcedPriority, everything, 0), jump(family, joinPriority, everything, 0)}
	return append(append(marks, jumpIfSourced(family, forkPriority, sourcedPriority)...), jump(family, twinsEndPriority, everything, joinPriority))
}

// covers reports whether the scope names a source that holds own, which may be invalid.
func (s scope) covers(own netip.Addr) bool {
	return s.selector.Src.Bits() == 0 || s.selector.Src.Contains(own)
}

// twins returns the rules that would lead packets with no source to t.
func (t *table) twins() []rtnl.Rule {
	s := t.selector
	if !s.Src.IsValid() {
		return nil
	}
	s.Src = netip.Prefix{}
	return lookups(t.family, s, t.priority()-twinOffset, t.id)
}

func (t *table) rules() []rtnl.Rule {
	switch {
	case t.turned:
		return lookups(t.family, everything, basePriority, t.id)[:1]
	case t.role == noting, t.role == herding:
		return nil
	}
	rules := lookups(t.family, t.selector, t.priority(), t.id)
	if t.twinned {
		rules = append(rules, t.twins()...)
	}
	if t.single {
		first := t.priority()
		rules = slices.DeleteFunc(rules, func(r rtnl.Rule) bool { return r.Priority != first && r.Priority != first-twinOffset })
	}
	return rules
}

func (t *table) rulesAndFork() []rtnl.Rule {
	if t.selector.Src.IsValid() {
		return append(fork(t.family), t.rules()...)
	}
	return t.rules()
}

// scopeOf reads a selector's rule, and reports whether it fits the layout.
func scopeOf(r rtnl.Rule) (scope, bool) {
	s := scope{family: r.Family, selector: r.Selector}
	if r.Table >= denying.firstID() {
		s.role = denying
	}
	s.selector.Src = s.selector.Src.Masked()
	fits := func() bool { return slices.Contains(lookups(s.family, s.selector, s.priority(), r.Table), r) }
	if !fits() && !s.selector.Src.IsValid() {
		// A source of length zero shows only in the priority.
		s.selector.Src = netip.PrefixFrom(r.Family.Unspecified(), 0)
	}
	return s, ownsRule(r) && r.Table >= firstTable && !s.isBase() && fits()
}

// A chain is what one family has beside the rules of its tables.
type chain struct {
	// sourced counts the tables whose selectors name a source.
	sourced int
	// forked is set while the kernel is believed to hold the fork.
	forked bool
	// disused holds rules over retired tables, which are yet to be deleted.
	disused []rtnl.Rule
	index
}

// costlyRules reports whether the writes of rules that can wait are left to the
// background. The kernel visits every IPv6 route at each change to an IPv6 rule.
func (k *Kernel) costlyRules(family rtnl.Family) bool {
	const few = 32
	return family == rtnl.IPv6 && len(k.tables) > few
}

// repeat adds the second lookups of t. They must be there before it loses a route.
func (k *Kernel) repeat(t *table) {
	if !t.single {
		return
	}
	if t.single = false; t.ruled != 0 {
		k.install(t, false)
	}
}

// install adds the rules of t, and learns the outcome before it returns.
func (k *Kernel) install(t *table, restores bool) {
	p, c := place{table: t}, k.chains[t.family]
	hadFailed := k.failed[p] != nil
	k.forgive(p)
	if hasPorts(t.selector) {
		k.reassemble()
	}
	k.setRuled(t, true)
	add := func(rules []rtnl.Rule) bool {
		for _, r := range rules {
			k.addRule(t, r, restores)
		}
		k.drain()
		return t.ruled != 0
	}
	if t.selector.Src.IsValid() && !c.forked {
		c.forked = add(fork(t.family))
	}
	if add(t.rules()) {
		k.announce(t)
	}
	if hadFailed {
		k.doubt(t)
	}
}

// uninstall queues the deletion of the rules of t, which has been retired.
func (k *Kernel) uninstall(t *table) {
	p, c := place{table: t}, k.chains[t.family]
	if t.ruled != 0 || k.failed[p] != nil {
		if t.id >= firstTable && k.costlyRules(t.family) {
			c.disused = append(c.disused, t.rules()...)
		} else {
			for _, r := range t.rules() {
				k.deleteRule(r, false)
			}
		}
	}
	k.forgive(p)
	k.setRuled(t, false)
	if c.forked && c.sourced == 0 {
		c.forked = false
		for _, r := range slices.Backward(fork(t.family)) {
			k.deleteRule(r, false)
		}
	}
}

// retwin gives twins to the tables that cover the family's source, and to no others.
func (k *Kernel) retwin(family rtnl.Family) {
	var stale []rtnl.Rule
	for _, t := range k.tables {
		twinned := t.covers(k.sources[family].inUse)
		if t.family != family || t.twinned == twinned {
			continue
		}
		if t.twinned = twinned; t.id == 0 {
			continue
		}
		k.setRuled(t, t.ruled != 0)
		if !twinned {
			stale = append(stale, t.twins()...)
			continue
		}
		for _, r := range t.rules() {
			k.addRule(t, r, false)
		}
	}
	for _, r := range stale {
		k.deleteRule(r, false)
	}
}

func (k *Kernel) setRuled(t *table, ruled bool) {
	k.tally.Rules -= t.ruled
	if t.ruled = 0; ruled {
		t.ruled = len(t.rules())
	}
	k.tally.Rules += t.ruled
}

func (k *Kernel) ruleFailed(t *table, err error) {
	if errors.Is(err, unix.EEXIST) {
		return
	}
	k.setRuled(t, false)
	// A kernel without IPv6 is at fault only once an IPv6 route is wanted.
	if t.family == rtnl.IPv4 || len(t.records) > 0 || !errors.Is(err, unix.EAFNOSUPPORT) {
		k.fail(place{table: t}, err)
		k.doubt(t)
	}
}
