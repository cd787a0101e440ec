package kernel

import (
	"errors"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// A verb is what a write does.
type verb uint8

const (
	setSlot verb = iota
	addRule
	// deleteRoute and deleteRule remove what is not wanted.
	deleteRoute
	deleteRule
)

// A write is a queued request, with what is needed to deal with its outcome.
type write struct {
	verb verb
	place
	slot    slot
	content content
	source  netip.Addr
	// displaces is set if the slot holds another hop, which a failure leaves there.
	displaces bool
	// restores is set if the write undoes someone else's change.
	restores bool
	// sourceless is set on a second attempt, made without the source.
	sourceless bool
}

// converge makes e the wanted entry at p, and queues the writes that it takes:
// the slots that change, those that are dirty, and those that are lost.
func (k *Kernel) converge(p place, e route.Entry, lost slots) {
	if p.table.single {
		if old := p.record().entry; (differing(old, e)|lost)&filled(old) != 0 {
			k.repeat(p.table)
		}
	}
	previous := p.record()
	changed := differing(previous.entry, e)
	due := changed | previous.dirty | lost
	if due == 0 {
		return
	}
	k.forgive(p)
	next := previous
	next.entry, next.dirty = e, 0
	t := p.table
	if t.fixedID() == 0 && (t.id == 0 || k.failed[place{table: t}] != nil || k.shut[p]) {
		defer func() { k.doubted = append(k.doubted, p) }()
	}
	if t.id == 0 && (e.Kind == route.Absent || !k.number(t)) {
		if next.dirty = filled(e); next.dirty != 0 {
			k.fail(p, errNoTable)
		}
		k.store(p, previous, next)
		return
	}
	next.see(k.epoch, due)
	k.store(p, previous, next)

	// The lowest metric decides. So build from the front and dismantle from the
	// back, and no route is ever uncovered on the way.
	order := [...]slot{backstop, standby, primary}
	if e.Kind == route.Forward {
		order = [...]slot{primary, standby, backstop}
	}
	for _, s := range order {
		if due.has(s) {
			w := write{place: p, slot: s, content: contentOf(e, s), restores: lost.has(s)}
			w.displaces = s != backstop && changed.has(s) && filled(previous.entry).has(s)
			if w.content.hop.IsValid() {
				w.source = k.sources[t.family].inUse
			}
			k.setSlot(w)
		}
	}
	if t.ruled == 0 && t.role != noting && t.role != herding && k.failed[place{table: t}] == nil {
		k.install(t, false)
	}
}

// route returns the place of the write's route, and no more.
func (w *write) route() rtnl.Route {
	return rtnl.Route{Dst: w.dst, Table: w.table.id, Metric: w.slot.metric(), Protocol: protocol}
}

func (k *Kernel) setSlot(w write) {
	k.queued = append(k.queued, w)
	r := w.route()
	if w.content.empty() {
		k.writer.DeleteRoute(&r)
		return
	}
	r.Type, r.Source = w.content.kind, w.source
	if hop := w.content.hop; hop.IsValid() {
		r.Hops = []rtnl.Hop{{IfIndex: hop.IfIndex, Gateway: hop.Gateway}}
	}
	k.writer.ReplaceRoute(&r)
}

func (k *Kernel) addRule(t *table, r rtnl.Rule, restores bool) {
	k.queued = append(k.queued, write{verb: addRule, place: place{table: t}, restores: restores})
	k.writer.AddRule(r)
}

func (k *Kernel) deleteRoute(r *rtnl.Route, restores bool) {
	k.queued = append(k.queued, write{verb: deleteRoute, restores: restores})
	k.writer.DeleteRoute(r)
}

func (k *Kernel) deleteRule(r rtnl.Rule, restores bool) {
	k.queued = append(k.queued, write{verb: deleteRule, restores: restores})
	k.writer.DeleteRule(r)
}

// flush sends the queued writes, and deals with the tables and records that they
// leave empty or in doubt.
func (k *Kernel) flush() {
	for len(k.queued)+len(k.doubted)+len(k.emptied) > 0 {
		k.drain()
		k.review()
		k.drain()
		k.retire()
	}
}

// drain sends the queued writes, and then those that their outcomes call for.
func (k *Kernel) drain() {
	for len(k.queued) > 0 {
		sent := len(k.queued)
		k.results = k.writer.Flush(k.results[:0])
		k.tally.Writes += uint64(sent)
		for i, err := range k.results {
			k.conclude(k.queued[i], err)
		}
		k.queued = append(k.queued[:0], k.queued[sent:]...)
	}
}

// isGone reports whether a deletion failed only for want of something to delete.
func isGone(err error) bool {
	return errors.Is(err, unix.ESRCH) || errors.Is(err, unix.ENOENT)
}

func (k *Kernel) conclude(w write, err error) {
	switch {
	case err == nil:
		if w.restores {
			k.tally.Restored++
		}
		if w.sourceless {
			k.useSource(w.table.family, netip.Addr{})
		}
	case w.verb == addRule:
		k.ruleFailed(w.table, err)
	case w.content.empty() && isGone(err):
	case w.verb == setSlot:
		k.slotFailed(w, err)
	default:
		k.tally.Errors++
		k.agenda.postpone(jobRules|jobRoutes, err)
	}
}

func (k *Kernel) slotFailed(w write, err error) {
	previous := w.record()
	if contentOf(previous.entry, w.slot) != w.content {
		// A later write in the same batch has superseded this one.
		return
	}
	if w.source.IsValid() && errors.Is(err, unix.EINVAL) {
		w.source, w.sourceless = netip.Addr{}, true
		k.setSlot(w)
		return
	}
	next := previous
	next.dirty |= w.slot.set()
	k.store(w.place, previous, next)
	k.fail(w.place, err)
	k.doubted = append(k.doubted, w.place)

	r := w.route()
	switch {
	case errors.Is(err, unix.EEXIST):
		// Our IPv4 route is there, but someone has put another in front of it.
		r.Protocol = unix.RTPROT_UNSPEC
		k.deleteRoute(&r, true)
	case w.displaces && !w.content.empty():
		k.deleteRoute(&r, false)
	}
}
