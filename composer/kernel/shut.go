package kernel

import (
	"net/netip"

	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// A closure makes a selector that is not in the kernel fail closed. Its entries'
// destinations are shut: a table in front of all the others drops every packet to
// them, which would otherwise fall to a lower tier.
type closure struct {
	// shut holds the records that are not in force, and shutDsts counts them by
	// destination.
	shut     map[place]bool
	shutDsts map[netip.Prefix]int
	// doubted holds the records that may have to be shut or opened.
	doubted []place
	// inheritedShut is set while destinations that an earlier run shut remain so.
	inheritedShut bool
}

func (k *Kernel) doubt(t *table) {
	if t.fixedID() == 0 {
		for dst := range t.records {
			k.doubted = append(k.doubted, place{t, dst})
		}
	}
}

// mustShut reports whether the packets of the record at p would escape it.
func (k *Kernel) mustShut(p place) bool {
	r := p.record()
	switch {
	case p.table.fixedID() != 0, r.entry.Kind == route.Absent, isExempt(p.dst):
		return false
	case p.table.role == denying && k.filter.checksForwarded():
		return false
	}
	return p.table.ruled == 0 || r.dirty.has(backstop)
}

// review shuts and opens the doubted records.
func (k *Kernel) review() {
	doubted := k.doubted
	k.doubted = nil
	for _, p := range doubted {
		if k.mustShut(p) && !k.shut[p] {
			if k.shut == nil {
				k.shut, k.shutDsts = map[place]bool{}, map[netip.Prefix]int{}
			}
			k.shut[p] = true
			k.shutDsts[p.dst]++
			k.storeDigest()
			k.bar(k.tableFor(shutScope(p.dst)), p.dst, route.Entry{Kind: route.Drop})
		}
	}
	for _, p := range doubted {
		if k.shut[p] && !k.mustShut(p) {
			delete(k.shut, p)
			if k.shutDsts[p.dst]--; k.shutDsts[p.dst] == 0 {
				delete(k.shutDsts, p.dst)
				k.unbar(k.tableFor(shutScope(p.dst)), p.dst)
			}
			k.storeDigest()
		}
	}
}

func shutScope(dst netip.Prefix) scope {
	return scope{family: rtnl.FamilyOf(dst.Addr()), role: shutting}
}

// openInherited opens what an earlier run shut, unless this one has shut it too.
func (k *Kernel) openInherited() {
	if !k.inheritedShut {
		return
	}
	k.inheritedShut = false
	for family := range k.chains {
		if t := k.tables[scope{family: family, role: shutting}]; t != nil {
			k.unbarAllBut(t, func(dst netip.Prefix) bool { return k.shutDsts[dst] > 0 })
		}
	}
}
