package router

import (
	"maps"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
	"github.com/magnalium/magnalium/resource"
	"github.com/magnalium/magnalium/verify"
)

// work is the scheduling of verification. The tables alone know what is stale, so
// all of this can be dropped and nothing is lost.
type work struct {
	// queue is nil if nothing is deferred.
	queue *resource.Queue[[]headerspace.Box]
	// planes is in order of preference, with those that only neighbours run last.
	planes []ident.Plane
	tables []*verify.Table
	cover  cover
	// failure is set if a link may have failed since the last Settle.
	failure bool
	// bypassed is when work last bypassed the queue, until the composer has seen it.
	bypassed *time.Time
}

// resetWork must follow a change of the planes or the budget.
func (r *Router) resetWork() {
	w := &r.work
	w.planes, w.tables, w.queue = nil, nil, nil
	for _, name := range slices.Concat(r.settings.Planes, slices.Sorted(maps.Keys(r.tables))) {
		if t := r.tables[name]; t != nil && !slices.Contains(w.planes, name) {
			w.planes, w.tables = append(w.planes, name), append(w.tables, t)
		}
	}
	if r.settings.Budget != (resource.Budget{}) {
		w.queue = resource.NewQueue[[]headerspace.Box](r.settings.Budget)
	}
	w.cover = cover{needed: len(r.settings.Planes), moved: true}
}

// verify does as much verification as the slot has room for.
func (r *Router) verify(now time.Time) {
	w := &r.work
	w.bypassed = nil
	if w.queue == nil {
		for rank, t := range w.tables {
			for changes := range t.Settle() {
				r.announce(rank, changes)
			}
		}
		return
	}

	for _, t := range w.tables {
		t.Defer()
	}
	w.queue.SetNeeded(w.cover.needed)
	changes := make([][]wire.Entry[paths.Path], len(w.tables))
	for {
		r.fillQueue()
		jobs := w.queue.Pick(now)
		if len(jobs) == 0 {
			break
		}
		for _, j := range jobs {
			var right float64
			changes[j.Plane], right = w.tables[j.Plane].Verify(j.Class, changes[j.Plane])
			w.queue.Learn(j, right)
			r.counters.Verified += uint64(j.Demand)
		}
	}
	for rank := range changes {
		r.announce(rank, changes[rank])
	}
}

// fillQueue leaves no plane that has stale packets without a job.
func (r *Router) fillQueue() {
	w := &r.work
	for rank, t := range w.tables {
		for more, empty := w.queue.Wants(rank); more; more, empty = w.queue.Wants(rank) {
			classes := t.Cut(r.settings.Budget.MaxDemand(), empty, w.tables[:rank])
			if len(classes) == 0 {
				break
			}
			for _, c := range classes {
				w.queue.Add(resource.Job[[]headerspace.Box]{
					Class: c.Boxes, Plane: rank, Demand: len(c.Boxes), Size: c.Size, Redundant: c.Redundant, WasRight: c.WasRight,
				})
			}
		}
	}
}

// bypass verifies at once, in every plane, the packets whose offer a failure has
// changed. The composer has acted on the failure already, by fresh verdicts.
func (r *Router) bypass(now time.Time, offers []wire.Entry[wire.Offer]) {
	w := &r.work
	if w.queue == nil || !w.failure {
		return
	}
	boxes := make([]headerspace.Box, len(offers))
	for i, e := range offers {
		boxes[i] = e.Box
	}
	for rank, t := range w.tables {
		changes, _ := t.Verify(boxes, nil)
		r.announce(rank, changes)
	}
	r.counters.Bypassed += uint64(len(boxes))
	w.bypassed = new(now)
}

func isBroken(e wire.Entry[wire.Offer]) bool {
	fate := e.Value.Path.Fate()
	return fate == paths.LinkDown || fate == paths.Silent
}

// announce tells the composer and the neighbours of a plane's new paths.
func (r *Router) announce(rank int, changes []wire.Entry[paths.Path]) {
	for _, e := range changes {
		r.composer.Touch(e.Box)
	}
	for part := range slices.Chunk(changes, wire.MaxBoxes) {
		r.broadcast("", &wire.Paths{Plane: r.work.planes[rank], Entries: part})
	}
}

func (w *work) deadline() (time.Time, bool) {
	switch {
	case w.queue == nil:
		return time.Time{}, false
	case w.bypassed != nil:
		return *w.bypassed, true
	}
	return w.queue.Deadline()
}
