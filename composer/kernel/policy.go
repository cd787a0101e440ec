package kernel

import (
	"cmp"
	"errors"
	"math"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/composer/kernel/internal/nft"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// A Policy is what the kernel holds beside the entries.
type Policy struct {
	// Deny outranks every entry, and stops the packets that this router forwards,
	// sends or receives, unless their destination is loopback, link-local, multicast
	// or the limited broadcast address. The matches may overlap. A port range may end
	// at 65535, and then covers port 0 too.
	Deny []headerspace.Match
	// Digest names the policy that the entries obey, for the next run. Zero is none.
	Digest uint64
}

// Enforce is Apply with a change of policy round it. It forgets the stored digest
// if that differs, adds the new denials, applies the changes, removes the old
// denials and stores the digest. A denial that stays is never lifted, and a policy
// that is already in force costs no system call.
func (k *Kernel) Enforce(p Policy, changes []route.Change) {
	k.mu.Lock()
	defer k.unlock()
	if k.writer == nil {
		return
	}
	if p.Digest != k.digest {
		k.digest = 0
		k.storeDigest()
		k.flush()
	}
	if k.policy != nil && slices.Equal(p.Deny, k.policy.given) {
		k.apply(changes)
	} else {
		k.policy = k.readDenials(p.Deny)
		k.addDenials()
		k.outwait()
		k.apply(changes)
		k.outwait()
		k.removeDenials()
	}
	k.flush()
	k.pruneNftables()
	k.digest = p.Digest
	k.storeDigest()
}

// denials are those of one policy.
type denials struct {
	given []headerspace.Match
	// matches are canonical, sorted and distinct.
	matches []headerspace.Match
	// routes holds the part of them that rules can name.
	routes map[scope]map[netip.Prefix]bool
}

func (k *Kernel) readDenials(given []headerspace.Match) *denials {
	d := &denials{given: slices.Clone(given), routes: map[scope]map[netip.Prefix]bool{}}
	for _, m := range given {
		c, err := canonicalDenial(m)
		if err != nil {
			k.reject(m, err)
		}
		if c.Dst.IsValid() && !isExempt(c.Dst) {
			d.matches = append(d.matches, c)
		}
	}
	slices.SortFunc(d.matches, func(a, b headerspace.Match) int {
		if a.Selector != b.Selector {
			return compareSelectors(a.Selector, b.Selector)
		}
		return a.Dst.Compare(b.Dst)
	})
	d.matches = slices.Compact(d.matches)
	for _, m := range d.matches {
		if s, ok := denialScope(m); ok {
			if d.routes[s] == nil {
				d.routes[s] = map[netip.Prefix]bool{}
			}
			d.routes[s][m.Dst] = true
		}
	}
	return d
}

func compareSelectors(a, b headerspace.Selector) int {
	rest := func(s headerspace.Selector) []uint16 {
		return []uint16{uint16(s.Proto), s.DPort.First, s.DPort.Last, s.SPort.First, s.SPort.Last}
	}
	return cmp.Or(a.Src.Compare(b.Src), slices.Compare(rest(a), rest(b)))
}

// canonicalDenial is canonical for a denial. A port range that is not valid becomes
// every port, so that it leaks nothing.
func canonicalDenial(m headerspace.Match) (headerspace.Match, error) {
	c, err := canonical(route.Change{Match: m})
	m = c.Match
	m.Selector = listed(m.Selector)
	for _, p := range [...]*headerspace.Ports{&m.DPort, &m.SPort} {
		switch {
		case *p == headerspace.Ports{First: 1, Last: math.MaxUint16}:
			*p = headerspace.Ports{}
		case p.First > p.Last || p.First == 0 && p.Last != 0:
			*p, err = headerspace.Ports{}, errors.New("the port range is not valid, so every port is denied")
		}
	}
	return m, err
}

// denialScope returns the scope for the part of m that a rule can name, if any.
func denialScope(m headerspace.Match) (scope, bool) {
	const last = math.MaxUint16 - 1
	m.DPort.Last, m.SPort.Last = min(m.DPort.Last, last), min(m.SPort.Last, last)
	return scope{family: rtnl.FamilyOf(m.Dst.Addr()), selector: m.Selector, role: denying}, m.DPort.First <= last && m.SPort.First <= last
}

func (k *Kernel) addDenials() {
	// Denials that will find no table are left to nftables, which is slower but exact.
	needed := len(k.policy.routes)
	for s := range k.tables {
		if s.role == denying && k.policy.routes[s] == nil {
			needed++
		}
	}
	for id := range k.resting {
		if id >= denying.firstID() {
			needed++
		}
	}
	k.denyInNftables(k.policy.matches, needed > maxTables)
	for _, m := range k.policy.matches {
		if s, ok := denialScope(m); ok {
			k.bar(k.tableFor(s), m.Dst, prohibited)
			k.flushIfDue()
		}
	}
}

func (k *Kernel) removeDenials() {
	for s, t := range k.tables {
		if s.role == denying {
			wanted := k.policy.routes[s]
			k.unbarAllBut(t, func(dst netip.Prefix) bool { return wanted[dst] })
		}
	}
	k.openInherited()
	k.filter.holding = false
}

func isExempt(dst netip.Prefix) bool {
	return slices.ContainsFunc(nft.Exempt[:], func(e netip.Prefix) bool { return e.Bits() <= dst.Bits() && e.Contains(dst.Addr()) })
}

// bar gives dst the entry e, once the exempt destinations within it are thrown on
// to the next rule.
func (k *Kernel) bar(t *table, dst netip.Prefix, e route.Entry) {
	for _, exempt := range nft.Exempt {
		if dst.Bits() < exempt.Bits() && dst.Contains(exempt.Addr()) {
			k.converge(place{t, exempt}, route.Entry{Kind: route.Local}, 0)
		}
	}
	k.converge(place{t, dst}, e, 0)
}

// unbar undoes bar.
func (k *Kernel) unbar(t *table, dst netip.Prefix) {
	k.converge(place{t, dst}, route.Entry{}, 0)
	for _, exempt := range nft.Exempt {
		if dst.Overlaps(exempt) && t.records[exempt].entry.Kind == route.Local && !t.surrounds(exempt) {
			k.converge(place{t, exempt}, route.Entry{}, 0)
		}
	}
}

func (k *Kernel) unbarAllBut(t *table, keep func(netip.Prefix) bool) {
	for dst, r := range t.records {
		if !keep(dst) && (r.entry.Kind != route.Local || !t.surrounds(dst)) {
			k.unbar(t, dst)
			k.flushIfDue()
		}
	}
}

// surrounds reports whether t has an entry for a shorter prefix that holds p.
func (t *table) surrounds(p netip.Prefix) bool {
	for bits := range p.Bits() {
		if t.records[netip.PrefixFrom(p.Addr(), bits).Masked()].entry.Kind != route.Absent {
			return true
		}
	}
	return false
}
