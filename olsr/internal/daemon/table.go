package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/wake"
	"github.com/magnalium/magnalium/olsr/internal/report"
	"github.com/magnalium/magnalium/olsr/internal/routing"
)

const (
	// auditDelay gathers a burst of events into one audit.
	auditDelay = 20 * time.Millisecond
	retryDelay = time.Second
	// maxEvents bounds the events read at once.
	maxEvents = 256
)

// A Table says where the routes go. Those in it that carry Protocol are the daemon's.
type Table struct {
	ID, Metric uint32
	Protocol   uint8
	// Keep leaves the routes in place on exit.
	Keep bool
}

// desired is what the table should hold.
type desired struct {
	routes  routing.Set
	sources []netip.Addr
	// up is nil until the interfaces are known.
	up report.Names
}

// An entry is a route as the kernel has it.
type entry struct {
	hop    routing.NextHop
	source netip.Addr
}

func (d desired) entry(dst netip.Prefix, r routing.Route) entry {
	e := entry{hop: r.NextHop}
	for _, a := range d.sources {
		if a.BitLen() == dst.Addr().BitLen() {
			e.source = a
		}
	}
	return e
}

// A keeper makes a kernel table hold what is desired, whatever else happens to it.
type keeper struct {
	Table
	site     Site
	problems *problems
	writer   *rtnl.Writer
	events   *rtnl.Subscription
	// changed says that the desired routes may differ, and suspect that the kernel's may.
	changed, suspect chan struct{}

	installed map[netip.Prefix]entry
	// adopted holds an earlier run's routes. They stay until warm fires or their
	// interface fails, since a route from half a topology could make a loop.
	adopted map[netip.Prefix]entry
	warm    *time.Timer
}

func newKeeper(ctx context.Context, t Table, s Site, warmUp time.Duration, p *problems) (*keeper, error) {
	writer, err := rtnl.NewWriter()
	if err != nil {
		return nil, err
	}
	k := &keeper{
		Table: t, site: s, problems: p, writer: writer, warm: time.NewTimer(warmUp),
		changed: make(chan struct{}, 1), suspect: make(chan struct{}, 1),
	}
	filter := rtnl.Filter{Tables: []rtnl.Tables{{First: t.ID, Last: t.ID}}, NotFrom: writer.Port()}
	if k.events, err = rtnl.Subscribe(ctx, filter, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE); err != nil {
		return nil, errors.Join(err, writer.Close())
	}
	if err := k.audit(ctx); err != nil {
		k.events.Close()
		return nil, errors.Join(err, writer.Close())
	}
	k.adopted = maps.Clone(k.installed)
	return k, nil
}

// run keeps the table until ctx ends.
func (k *keeper) run(ctx context.Context, desire func() desired) {
	var listener sync.WaitGroup
	listener.Go(func() { k.listen(ctx) })
	defer listener.Wait()
	defer k.events.Close()
	var (
		audit <-chan time.Time
		churn damper
	)
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-k.suspect:
			if audit == nil {
				audit = time.After(auditDelay)
			}
			continue
		case <-audit:
			audit, err = nil, k.audit(ctx)
		case <-k.warm.C:
			k.adopted = nil
		case <-k.changed:
		}
		start := time.Now()
		if err = errors.Join(err, k.reconcile(desire())); err != nil && ctx.Err() == nil {
			k.problems.report("cannot keep the routes", err)
			if audit == nil {
				audit = time.After(retryDelay)
			}
		}
		// However large the table, it takes no more than half of the time.
		rtnl.Pause(ctx, max(time.Since(start), churn.holdDown(start)))
	}
}

// listen suspects the table whenever someone else touches a route that is, or
// stands in the place of, one of the daemon's.
func (k *keeper) listen(ctx context.Context) {
	for ctx.Err() == nil {
		err := k.events.Receive(time.Time{}, maxEvents, func(m rtnl.Message) {
			if r, err := rtnl.ParseRoute(m.Body); err == nil && (r.Protocol == k.Protocol || r.Metric == k.Metric) {
				wake.Up(k.suspect)
			}
		})
		if err != nil {
			wake.Up(k.suspect)
			rtnl.Pause(ctx, auditDelay)
		}
	}
}

// audit learns what the kernel has, and deletes those of the daemon's routes that
// it would never write. A partial dump changes nothing.
func (k *keeper) audit(ctx context.Context) error {
	var (
		found  map[netip.Prefix]entry
		strays []rtnl.Route
	)
	err := rtnl.Retry(ctx, func() error {
		found, strays = make(map[netip.Prefix]entry, len(k.installed)), nil
		if err := rtnl.Settle(ctx); err != nil {
			return err
		}
		return rtnl.Routes(ctx, k.ID, k.Protocol, func(r rtnl.Route) {
			switch {
			case !k.site.runs(r.Dst.Addr()):
			case r.Metric == k.Metric && r.Type == unix.RTN_UNICAST && len(r.Hops) == 1 && r.TOS == 0 && !r.Src.IsValid():
				found[r.Dst] = entry{routing.NextHop{Index: r.Hops[0].IfIndex, Addr: r.Hops[0].Gateway}, r.Source}
			default:
				r.Hops = nil
				strays = append(strays, r)
			}
		})
	})
	if err != nil {
		return err
	}
	k.installed = found
	for i := range strays {
		k.writer.DeleteRoute(&strays[i])
	}
	for _, failure := range k.writer.Flush(nil) {
		if failure != nil && !errors.Is(failure, unix.ESRCH) {
			err = fmt.Errorf("deleting a stray route: %w", failure)
		}
	}
	return err
}

// holds reports whether an adopted route is to be left as it is.
func (k *keeper) holds(dst netip.Prefix, want desired) bool {
	e, adopted := k.adopted[dst]
	if !adopted || k.installed[dst] != e {
		return false
	}
	_, up := want.up[e.hop.Index]
	return up || want.up == nil
}

// reconcile writes the differences, new routes before deletions, and returns one
// of the failures.
func (k *keeper) reconcile(want desired) error {
	b := batch{keeper: k}
	for dst, r := range want.routes {
		if e := want.entry(dst, r); k.installed[dst] != e && !k.holds(dst, want) {
			b.add(dst, e)
		}
	}
	for dst := range k.installed {
		if _, wanted := want.routes[dst]; !wanted && !k.holds(dst, want) {
			b.add(dst, entry{})
		}
	}
	b.flush()
	return b.err
}

func (k *keeper) close() error {
	var err error
	if !k.Keep {
		k.adopted = nil
		err = k.reconcile(desired{})
	}
	return errors.Join(err, k.writer.Close())
}

// A batch is changes on their way to the kernel. An empty entry is a deletion.
type batch struct {
	*keeper
	dsts    []netip.Prefix
	entries []entry
	err     error
}

func (b *batch) add(dst netip.Prefix, e entry) {
	r := rtnl.Route{Dst: dst, Table: b.ID, Metric: b.Metric, Protocol: b.Protocol, Type: unix.RTN_UNICAST}
	if e == (entry{}) {
		b.writer.DeleteRoute(&r)
	} else {
		r.Source, r.Hops = e.source, []rtnl.Hop{{IfIndex: e.hop.Index, Gateway: e.hop.Addr}}
		b.writer.ReplaceRoute(&r)
	}
	if b.dsts, b.entries = append(b.dsts, dst), append(b.entries, e); len(b.dsts) == rtnl.BatchSize {
		b.flush()
	}
}

func (b *batch) flush() {
	for i, err := range b.writer.Flush(nil) {
		switch dst, e := b.dsts[i], b.entries[i]; {
		case e == (entry{}) && (err == nil || errors.Is(err, unix.ESRCH)):
			delete(b.installed, dst)
		case err == nil:
			b.installed[dst] = e
		default:
			b.err = fmt.Errorf("route to %s: %w", dst, err)
		}
	}
	b.dsts, b.entries = b.dsts[:0], b.entries[:0]
}
