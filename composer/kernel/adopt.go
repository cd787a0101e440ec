package kernel

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/composer/kernel/internal/nft"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// adopt makes the wanted state of what the kernel holds, and then audits the
// kernel against it. It runs before the Kernel is shared.
func (k *Kernel) adopt(ctx context.Context) error {
	if err := rtnl.Retry(ctx, func() error { return k.read(ctx) }); err != nil {
		return err
	}
	for _, t := range k.tables {
		if t.role == shutting && len(t.records) > 0 {
			k.inheritedShut = true
		}
		for dst, previous := range t.records {
			if e := previous.entry; e.Kind == route.Forward && !e.Via.IsValid() {
				k.store(place{t, dst}, previous, record{entry: route.Entry{Kind: route.Forward, Via: e.Standby}})
			}
		}
		k.emptied = append(k.emptied, t)
	}
	k.digest = k.storedDigest()
	k.adoptedDigest = k.digest
	k.adoptNftables()
	if err := k.adoptIndex(ctx); err != nil {
		return err
	}
	if err := k.auditRules(ctx, false); err != nil {
		return err
	}
	for p, err := range k.failed {
		if p.table.isBase() {
			return fmt.Errorf("%v: %w", p, explain(err))
		}
	}
	return rtnl.Retry(ctx, func() error { return k.auditRoutes(ctx) })
}

func explain(err error) error {
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("%w: this needs CAP_NET_ADMIN", err)
	}
	return err
}

// read starts the wanted state afresh from one dump.
func (k *Kernel) read(ctx context.Context) error {
	k.tables, k.byID, k.tally = map[scope]*table{}, map[tableID]*table{}, Status{}
	k.sources = map[rtnl.Family]source{}
	k.chains, k.ported = map[rtnl.Family]*chain{rtnl.IPv4: {}, rtnl.IPv6: {}}, 0
	for family := range k.chains {
		k.tableFor(scope{family: family})
		k.tableFor(scope{family: family, role: shutting})
	}
	k.tableFor(digestScope)
	rules, err := rtnl.Rules(ctx)
	if err != nil {
		return err
	}
	for _, r := range rules {
		if s, ok := scopeOf(r); ok && k.tables[s] == nil && k.byID[tableID{r.Family, r.Table}] == nil {
			k.addTable(s, r.Table)
		}
	}
	for _, r := range rules {
		if t := k.byID[tableID{r.Family, r.Table}]; t != nil && slices.Contains(t.twins(), r) {
			t.twinned = true
		}
	}
	var spares []rtnl.Route
	err = rtnl.Routes(ctx, 0, protocol, func(r rtnl.Route) {
		if k.adoptRoute(&r); r.Table >= firstHerdTable && r.Table < firstTable {
			spares = append(spares, r)
		}
	})
	// An audit would leave some for later, by when their table may be another herd's.
	for i := range spares {
		k.deleteRoute(&spares[i], false)
		k.flushIfDue()
	}
	k.drain()
	return err
}

// adoptRoute adds r to its entry if it fits the layout. A prefix's routes come
// in the kernel's order, so the first in each slot is the one in force.
func (k *Kernel) adoptRoute(r *rtnl.Route) {
	p, s, ok := k.locate(r)
	if !ok {
		return
	}
	previous, c := p.record(), contentIn(r)
	e := previous.entry
	switch {
	case p.table.role != routing && s != backstop:
		return
	case s == primary && c.hop.IsValid() && !e.Via.IsValid():
		e.Kind, e.Via = route.Forward, c.hop
	case s == standby && c.hop.IsValid() && !e.Standby.IsValid():
		e.Kind, e.Standby = route.Forward, c.hop
	case s != backstop || e.Kind != route.Absent:
		return
	case c.kind == unix.RTN_PROHIBIT && p.table.role == denying:
		e = prohibited
	case c.kind == unix.RTN_UNREACHABLE && p.table.role != denying:
		e.Kind = route.Drop
	case c.kind == unix.RTN_THROW && (p.table.isBase() || p.table.role != routing && slices.Contains(nft.Exempt[:], p.dst)):
		e.Kind = route.Local
	default:
		return
	}
	k.store(p, previous, record{entry: e})
	if r.Source.IsValid() {
		k.sources[r.Family()] = source{r.Source, r.Source}
	}
}

// entries lists the wanted state by tier and destination.
func (k *Kernel) entries() []route.Change {
	n := 0
	for _, t := range k.tables {
		n += len(t.records)
	}
	all := slices.Grow([]route.Change(nil), n)
	for _, t := range k.tables {
		if t.role != routing {
			continue
		}
		for dst, r := range t.records {
			all = append(all, route.Change{Match: headerspace.Match{Dst: dst, Selector: t.selector}, Entry: r.entry})
		}
	}
	slices.SortFunc(all, func(a, b route.Change) int {
		if order := a.Match.Tier() - b.Match.Tier(); order != 0 {
			return order
		}
		return a.Match.Dst.Compare(b.Match.Dst)
	})
	return all
}
