package cp

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// A Table is the Source that mirrors one kernel routing table, in both families,
// which some unmodified daemon fills. A table that does not exist yet is empty.
//
// Each prefix gives one rule of priority 0: its route of lowest metric that is
// not cut off by lack of carrier, or else its route of lowest metric.
type Table struct{ ID uint32 }

// Run mirrors the table into sink until ctx ends. Its first Update has Replace
// set, and so may later ones.
func (t Table) Run(ctx context.Context, sink Sink) error {
	return t.run(ctx, sink, fib.MaxRules)
}

func (t Table) run(ctx context.Context, sink Sink, limit int) error {
	if t.ID == unix.RT_TABLE_UNSPEC {
		return errors.New("0 is not the number of a routing table")
	}
	events, err := rtnl.Subscribe(ctx, rtnl.Filter{Tables: []rtnl.Tables{{First: t.ID, Last: t.ID}}},
		unix.RTNLGRP_LINK, unix.RTNLGRP_NEXTHOP,
		unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_IFADDR)
	if err == nil {
		defer events.Close()
		f := tableFollower{id: t.ID, sink: sink, events: events, mirror: newTableMirror(limit), stale: true}
		for err == nil {
			err = f.step(ctx)
		}
	}
	if ctx.Err() == nil {
		return fmt.Errorf("table %d: %w", t.ID, err)
	}
	return nil
}

const (
	// tableBatch is the most events that go into one Update.
	tableBatch = 2048
	// tableBacklog is more events than a subscription can hold.
	tableBacklog = 1 << 16
	// tableLinger is how long a deletion waits for the addition that may follow it.
	tableLinger = 2 * time.Millisecond
	// A dump that takes longer than tableBrief waits a little, since its cause is often a
	// failed link, which must be dealt with first.
	tableBrief = 20 * time.Millisecond
	// tableRecheck is the least time between a dump and one made only to be sure.
	tableRecheck = 50 * time.Millisecond
)

// A tableFollower keeps a mirror in step with the kernel: by events where they
// tell the whole story, and by dumps where they do not.
type tableFollower struct {
	id     uint32
	sink   Sink
	events *rtnl.Subscription
	mirror *tableMirror
	links  map[ident.IfIndex]rtnl.Link
	status Status

	// stale is set when the kernel may have changed routes in silence. Nothing is
	// emitted until a dump has been made.
	stale bool
	// unsure is set when the mirror is probably right, but a dump should confirm it.
	unsure bool
	// changed is set by any route event since the last dump began, and thinned by
	// the deletion of an IPv6 route.
	changed, thinned bool
	// dumped is when the last dump ended, and cost how long it took. Spacing dumps
	// by their cost bounds the share of time that they take.
	dumped time.Time
	cost   time.Duration
}

func (f *tableFollower) step(ctx context.Context) error {
	var recheck time.Time
	if f.unsure {
		recheck = f.dumped.Add(max(tableRecheck, 4*f.cost))
	}
	var err error
	if f.stale || f.unsure && time.Now().After(recheck) {
		err = f.dump(ctx)
	} else {
		err = f.follow(recheck)
	}
	if errors.Is(err, rtnl.ErrOverrun) {
		f.stale, f.links = true, nil
		return nil
	}
	return err
}

// follow emits the next batch of events.
func (f *tableFollower) follow(deadline time.Time) error {
	if err := f.events.Receive(deadline, tableBatch, f.apply); err != nil {
		return err
	}
	if !f.stale && f.mirror.losesPrefix() {
		if err := f.events.Receive(time.Now().Add(tableLinger), tableBatch, f.apply); err != nil {
			return err
		}
	}
	if !f.stale {
		f.emit(f.mirror.changes())
	}
	return nil
}

// dump reads the table afresh, and emits how it differs.
func (f *tableFollower) dump(ctx context.Context) error {
	rtnl.Pause(ctx, max(time.Until(f.dumped.Add(f.cost)), min(f.cost-tableBrief, tableRecheck)))
	// Catch up first, so that every event after this overlaps the dump.
	if err := f.events.Poll(tableBacklog, f.apply); err != nil {
		return err
	}
	began := time.Now()
	var fresh *tableMirror
	err := rtnl.Retry(ctx, func() (err error) {
		fresh, err = loadTableMirror(ctx, f.id, f.mirror.limit)
		return err
	})
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		f.stale = true
		f.report(Status{Ready: f.status.Ready, Problem: err.Error()})
		rtnl.Pause(ctx, time.Second)
		return ctx.Err()
	}
	f.dumped, f.cost = time.Now(), time.Since(began)

	old := f.mirror
	f.mirror, f.stale, f.unsure, f.changed, f.thinned = fresh, false, false, false, false
	if err := f.events.Poll(tableBacklog, f.apply); err != nil {
		f.mirror = old
		return err
	}
	f.unsure = f.changed
	if f.thinned || f.stale {
		fresh.keepUnlisted(old)
	}
	f.emit(fresh.succeed(old, !f.status.Ready))
	return nil
}

func (f *tableFollower) apply(m rtnl.Message) {
	switch m.Type {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if r, err := rtnl.ParseRoute(m.Body); err == nil && r.Table == f.id {
			f.changed = true
			f.thinned = f.thinned || m.Type == unix.RTM_DELROUTE && r.Family() == rtnl.IPv6
			if !f.mirror.apply(&r, m.Type == unix.RTM_NEWROUTE, m.Flags) {
				f.unsure = true
			}
		}
	case unix.RTM_NEWNEXTHOP:
		if o, err := rtnl.ParseObject(m.Body); err == nil {
			// Replacing an object changes its routes, perhaps with no event for them.
			if _, replaced := f.mirror.objects[o.ID]; replaced {
				f.stale = true
			} else {
				f.mirror.objects[o.ID] = o
			}
		}
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		if l, err := rtnl.ParseLink(m.Body); err == nil {
			f.applyLink(l, m.Type == unix.RTM_DELLINK)
		}
	case unix.RTM_NEWADDR:
		// An interface's first IPv4 address revives its dead hops.
		if a, err := rtnl.ParseAddr(m.Body); err == nil && a.Prefix.Addr().Is4() {
			f.stale = true
		}
	case unix.RTM_DELADDR, unix.RTM_DELNEXTHOP:
		f.stale = true
	}
}

func (f *tableFollower) applyLink(l rtnl.Link, deleted bool) {
	last, known := f.links[l.Index]
	if deleted || !known || last.Up != l.Up || last.Carrier != l.Carrier {
		f.stale = true
	}
	if f.links == nil {
		f.links = map[ident.IfIndex]rtnl.Link{}
	}
	if f.links[l.Index] = l; deleted {
		delete(f.links, l.Index)
	}
}

func (f *tableFollower) emit(u fib.Update) {
	if u.Replace || len(u.Set)+len(u.Delete) > 0 {
		f.sink.Update(u)
	}
	status := Status{Ready: true}
	if m := f.mirror; m.overflowed {
		status.Problem = fmt.Sprintf("table %d has more than %d prefixes, and the rest are ignored", f.id, m.limit)
		f.unsure = f.unsure || m.shrunk
	}
	f.report(status)
}

func (f *tableFollower) report(s Status) {
	if s != f.status {
		f.status = s
		f.sink.Status(s)
	}
}
