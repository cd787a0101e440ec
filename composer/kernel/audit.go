package kernel

import (
	"context"
	"maps"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/rtnl"
)

const (
	// sliceRecords and sliceWrites bound what background work does before it lets
	// Apply in.
	sliceRecords = 512
	sliceWrites  = 48
	// sliceRules is less, since an IPv6 rule can take a millisecond.
	sliceRules = 4
	// maxStrays bounds what one dump gathers for deletion. The rest take another.
	maxStrays = 16384
)

// A pacer cuts a long job under mu into slices. Whatever the job has read may
// have changed after each step.
type pacer struct {
	k     *Kernel
	steps int
	// writes is the tally at the start of the slice.
	writes uint64
}

func (p *pacer) step() {
	if p.steps++; p.steps >= sliceRecords || len(p.k.queued) >= sliceWrites || p.k.tally.Writes-p.writes >= sliceWrites {
		p.steps = 0
		p.k.yield()
		p.writes = p.k.tally.Writes
	}
}

// yield lets others have mu.
func (k *Kernel) yield() {
	k.unlock()
	runtime.Gosched()
	k.mu.Lock()
}

// locate finds the slot of a known table that a kernel route lies in.
func (k *Kernel) locate(r *rtnl.Route) (place, slot, bool) {
	t := k.byID[tableID{r.Family(), r.Table}]
	s, ok := slotOf(r)
	return place{t, r.Dst}, s, ok && t != nil
}

// auditRules adds the rules that are missing and deletes ours that are not wanted.
// The dump is taken under the lock, since a write of ours would make it skip.
func (k *Kernel) auditRules(ctx context.Context, restores bool) error {
	k.mu.Lock()
	defer k.unlock()
	rules, err := rtnl.Rules(ctx)
	if err != nil {
		return err
	}
	// found holds the wanted rules, and whether the kernel has them.
	found := map[rtnl.Rule]bool{}
	for _, t := range k.byID {
		for _, r := range t.rulesAndFork() {
			found[r] = false
		}
	}
	for _, c := range k.chains {
		for _, r := range c.disused {
			found[r] = false
		}
	}
	swept := false
	for _, r := range rules {
		if again, wanted := found[r]; wanted && !again {
			found[r] = true
		} else if ownsRule(r) && !inIndex(r) {
			k.deleteRule(r, true)
			swept = true
		}
	}
	for family, c := range k.chains {
		c.forked = !swept && !slices.ContainsFunc(fork(family), func(r rtnl.Rule) bool { return !found[r] })
	}
	for _, t := range k.byID {
		if t.turned && !found[t.rules()[0]] {
			k.turn(t)
			continue
		}
		// Deleting a stray that names fewer fields than our rule may hit ours.
		if swept || k.failed[place{table: t}] != nil || slices.ContainsFunc(t.rulesAndFork(), func(r rtnl.Rule) bool { return !found[r] }) {
			k.install(t, restores)
		} else {
			k.setRuled(t, true)
		}
	}
	return nil
}

// auditRoutes compares our routes with the wanted state and mends the difference.
// Apply carries on meanwhile, and what it writes counts as seen.
func (k *Kernel) auditRoutes(ctx context.Context) error {
	k.mu.Lock()
	k.epoch++
	k.mu.Unlock()
	if err := rtnl.Settle(ctx); err != nil {
		return err
	}
	var strays []rtnl.Route
	err := rtnl.Routes(ctx, 0, protocol, func(r rtnl.Route) {
		if ownsRoute(&r) && !k.recognise(&r) && len(strays) < maxStrays {
			strays = append(strays, r)
		}
	})
	if err != nil {
		return err
	}

	k.mu.Lock()
	defer k.unlock()
	pace := pacer{k: k}
	for _, t := range k.byID {
		for dst, r := range t.records {
			r.see(k.epoch, 0)
			if lost := filled(r.entry) &^ r.seen; lost|r.dirty != 0 {
				k.converge(place{t, dst}, r.entry, lost&^r.dirty)
			}
			if pace.step(); ctx.Err() != nil {
				return ctx.Err()
			}
		}
	}
	k.flush()
	before := k.tally.Restored
	for i := range strays {
		k.evict(&strays[i])
		pace.step()
	}
	if k.flush(); len(strays) == maxStrays && k.tally.Restored > before {
		k.request(jobRoutes)
	}
	return nil
}

// recognise reports whether r is wanted, and if so marks it as seen.
func (k *Kernel) recognise(r *rtnl.Route) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	p, s, ok := k.locate(r)
	if !ok {
		return false
	}
	previous := p.record()
	want := contentOf(previous.entry, s)
	if want.empty() || want != contentIn(r) {
		return false
	}
	next := previous
	next.see(k.epoch, s.set())
	if k.configured && want.hop.IsValid() && r.Source != k.sources[r.Family()].inUse {
		next.dirty |= s.set()
	}
	k.store(p, previous, next)
	return true
}

// evict deletes r if it is ours and not wanted, or shares a slot with a route of
// ours. That slot must have been written since r was seen, which may have removed
// r already: the deletion must then not hit our route instead.
func (k *Kernel) evict(r *rtnl.Route) {
	p, s, inSlot := k.locate(r)
	var want content
	if inSlot {
		want = contentOf(p.record().entry, s)
	}
	if want.empty() && !ownsRoute(r) || !want.empty() && !distinct(r, want) {
		return
	}
	k.deleteRoute(r, true)
	if p.table != nil && (r.Metric == 0 || r.Protocol == unix.RTPROT_UNSPEC) {
		// In a deletion, zero matches any metric or protocol.
		e := p.record().entry
		k.converge(p, e, filled(e))
	}
}

// distinct reports whether deleting r cannot delete want, in the same slot.
func distinct(r *rtnl.Route, want content) bool {
	switch {
	case r.Protocol != protocol || r.Object != 0:
		return true
	case r.Family() == rtnl.IPv4 && r.Type != want.kind:
		return true
	}
	return len(r.Hops) == 1 && r.Hops[0].Gateway.IsValid() &&
		(r.Hops[0].Gateway != want.hop.Gateway || r.Hops[0].IfIndex != want.hop.IfIndex)
}

// undo reverses what others did to the routes of our tables.
func (k *Kernel) undo(events []routeEvent) {
	k.mu.Lock()
	defer k.unlock()
	lost := map[place]slots{}
	for i := range events {
		if p, s, ok := k.locate(&events[i].route); ok {
			lost[p] |= s.set()
		}
	}
	pace := pacer{k: k}
	for p, ss := range lost {
		if e := p.record().entry; ss&filled(e) != 0 {
			k.converge(p, e, ss&filled(e))
		}
		pace.step()
	}
	k.flush()
	for i := range events {
		if events[i].added {
			k.evict(&events[i].route)
			pace.step()
		}
	}
}

// retry makes another attempt at everything that failed.
func (k *Kernel) retry(ctx context.Context) {
	k.mu.Lock()
	defer k.unlock()
	pace := pacer{k: k}
	for _, p := range slices.Collect(maps.Keys(k.failed)) {
		switch {
		case ctx.Err() != nil:
			return
		case k.failed[p] == nil:
		case p.dst.IsValid():
			k.converge(p, p.record().entry, 0)
		default:
			k.install(p.table, false)
		}
		pace.step()
	}
}
