package kernel

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"

	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

var errNoTable = fmt.Errorf("all %d tables for selectors are in use", maxTables)

// A table is the wanted state of one scope.
type table struct {
	scope
	// id is zero while the table waits for a free number.
	id      uint32
	records map[netip.Prefix]record
	// ruled counts the table's rules while the kernel is believed to hold them all,
	// and is otherwise zero.
	ruled int
	// twinned is set if the table also serves packets that have no source yet.
	twinned bool
	// turned is set once a rule leads to a herd's table.
	turned bool
	// single is set while an IPv6 table lacks its second lookups.
	single bool
	// indexed is set once the index, and any later one, takes account of the table.
	indexed bool
}

// A tableID names a kernel table: each family numbers its own.
type tableID struct {
	family rtnl.Family
	id     uint32
}

// A record is a wanted entry, and what is known of it in the kernel.
type record struct {
	entry route.Entry
	// dirty holds the slots that are yet to be written.
	dirty slots
	// seen holds the slots found or written since audit number epoch began.
	seen  slots
	epoch uint32
}

func (r *record) installed() int { return bits.OnesCount8(uint8(filled(r.entry) &^ r.dirty)) }

func (r *record) see(epoch uint32, ss slots) {
	if r.epoch != epoch {
		r.epoch, r.seen = epoch, 0
	}
	r.seen |= ss
}

// A place names a record, or with the zero prefix a table's rule.
type place struct {
	table *table
	dst   netip.Prefix
}

func (p place) record() record { return p.table.records[p.dst] }

// store puts next in the place of previous.
func (k *Kernel) store(p place, previous, next record) {
	k.tally.Routes += next.installed() - previous.installed()
	if next.entry.Kind != route.Absent || next.dirty != 0 {
		p.table.records[p.dst] = next
		return
	}
	delete(p.table.records, p.dst)
	if len(p.table.records) == 0 {
		k.emptied = append(k.emptied, p.table)
	}
}

func (k *Kernel) addTable(s scope, id uint32) *table {
	t := &table{scope: s, id: id, records: map[netip.Prefix]record{}}
	k.tables[s] = t
	t.twinned = s.covers(k.sources[s.family].inUse)
	k.count(s, 1)
	if id != 0 {
		k.byID[tableID{s.family, id}] = t
	}
	return t
}

// tableFor returns the table of s, which it adds if need be.
func (k *Kernel) tableFor(s scope) *table {
	if t := k.tables[s]; t != nil {
		return t
	}
	t := k.addTable(s, s.fixedID())
	t.single = t.id == 0 && k.costlyRules(s.family)
	return t
}

// count keeps track of the tables that need reassembly or the fork.
func (k *Kernel) count(s scope, n int) {
	if hasPorts(s.selector) {
		k.ported += n
	}
	if s.selector.Src.IsValid() {
		k.chains[s.family].sourced += n
	}
}

// number gives t a table number if one is free. It takes the lowest, since the
// kernel never frees a table that was once used.
func (k *Kernel) number(t *table) bool {
	for free := &k.lowestFree[t.role]; *free < maxTables; *free++ {
		id := t.role.firstID() + *free
		if k.byID[tableID{rtnl.IPv4, id}] == nil && k.byID[tableID{rtnl.IPv6, id}] == nil && k.resting[id] == 0 {
			t.id, k.byID[tableID{t.family, id}] = id, t
			return true
		}
	}
	return false
}

// release lets a resting number be given out again.
func (k *Kernel) release(id uint32) {
	delete(k.resting, id)
	free := &k.lowestFree[(id-firstTable)/maxTables]
	if *free == maxTables {
		k.request(jobRetry) // another table waits for a number
	}
	*free = min(*free, (id-firstTable)%maxTables)
}

// retire forgets the tables that have lost their last record, and queues the
// deletion of their rules. A rule over an empty table does nothing, so it does not
// matter that this comes late.
func (k *Kernel) retire() {
	for _, t := range k.emptied {
		switch {
		case len(t.records) > 0 || k.tables[t.scope] != t:
			continue
		case t.isBase():
			// A map never shrinks.
			t.records = map[netip.Prefix]record{}
			continue
		}
		delete(k.tables, t.scope)
		delete(k.byID, tableID{t.family, t.id})
		k.count(t.scope, -1)
		k.uninstall(t)
		if t.id >= firstTable {
			k.resting[t.id] = t.family
			k.reindexSoon(t.family)
		}
	}
	k.emptied = nil
}

// canonical checks a change and puts it in the one form that is stored. With an
// error it returns the zero match if the match is at fault, and otherwise Drop,
// so that a bad entry leaks nothing.
func canonical(c route.Change) (route.Change, error) {
	m, e := &c.Match, &c.Entry
	if !m.Dst.IsValid() || m.Src != (netip.Prefix{}) && (!m.Src.IsValid() || m.Src.Addr().Is4() != m.Dst.Addr().Is4()) {
		return route.Change{}, errors.New("the match is not valid")
	}
	m.Dst, m.Src = m.Dst.Masked(), m.Src.Masked()
	switch {
	case e.Kind == route.Forward && e.Via.IsValid():
		e.Via.Gateway, e.Standby.Gateway = e.Via.Gateway.WithZone(""), e.Standby.Gateway.WithZone("")
	case e.Kind == route.Absent, e.Kind == route.Drop, e.Kind == route.Local && m.Tier() == 0:
		*e = route.Entry{Kind: e.Kind}
	default:
		*e = route.Entry{Kind: route.Drop}
		return c, errors.New("the entry is not valid, so its packets are dropped")
	}
	return c, nil
}
