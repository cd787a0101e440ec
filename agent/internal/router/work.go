package router

import (
	"maps"
	"math"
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
	// resting is set while the queue waits for the beat.
	resting bool
	// troubled is until when some set may lack a route since the last failure.
	troubled time.Time
	// bulk is set once this Settle has changed a whole message of offers.
	bulk bool
	// hit holds the packets that a failure has affected, as of a time. The next Settle
	// verifies them whatever the budget.
	hit   []headerspace.Box
	hitAt time.Time
}

// resetWork must follow a change of the planes or the budget.
func (r *Router) resetWork() {
	w := &r.work
	w.planes, w.tables, w.queue, w.resting = nil, nil, nil, false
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
	if r.rests(now) {
		return
	}
	hit := w.hit
	if w.hit = nil; w.queue == nil {
		for rank, t := range w.tables {
			for changes := range t.Settle() {
				r.spread(rank, changes)
			}
		}
		return
	}

	for rank, t := range w.tables {
		t.Defer()
		changes, _ := t.Verify(hit, math.MaxInt, nil)
		r.spread(rank, changes)
	}
	r.counters.Bypassed += uint64(len(hit))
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
			changes[j.Plane], right = w.tables[j.Plane].Verify(j.Class, 2*j.Demand, changes[j.Plane])
			w.queue.Learn(j, right)
			r.counters.Verified += uint64(j.Demand)
		}
	}
	for rank := range changes {
		r.spread(rank, changes[rank])
	}
	_, busy := w.queue.Deadline()
	w.resting = !busy && r.mayRest(now)
}

// mayRest reports whether verification can wait for the beat. Repair needs no plane to
// get round a failure, but a router without it does, and so does an ingress.
func (r *Router) mayRest(now time.Time) bool {
	return r.work.queue != nil && r.beats.AreKept() && !r.policy.Claims && (r.settings.Repair || now.After(r.work.troubled))
}

// rests reports whether it does, as after a failure and once the queue is empty.
func (r *Router) rests(now time.Time) bool {
	w := &r.work
	if r.failing {
		w.troubled = now.Add(r.settings.Grace)
	}
	w.resting = (w.resting || r.failing) && !r.beats.Slow.IsOn() && r.mayRest(now)
	if w.resting {
		for _, t := range w.tables {
			if t.Defer() || len(w.hit) > 0 {
				r.beats.Slow.Await()
			}
		}
	}
	return w.resting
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

// bypass takes past the queue, in every plane, the packets whose offer a failure has
// changed. That is for the next Settle, so that the kernel and the offers come first.
//
// When offers change by the thousand, as at a start, it verifies them now. The round is
// long in any case, and neighbours that had the offers alone would choose twice.
func (r *Router) bypass(now time.Time, offers []wire.Entry[wire.Offer]) {
	w := &r.work
	if w.bulk = w.bulk || len(offers) == wire.MaxBoxes; w.queue == nil || !r.failing && !w.bulk {
		return
	}
	boxes := make([]headerspace.Box, len(offers))
	for i, e := range offers {
		boxes[i] = e.Box
	}
	if r.failing {
		w.hit, w.hitAt = append(w.hit, boxes...), now
		return
	}
	for rank, t := range w.tables {
		r.announce(rank, t.CatchUp(boxes))
	}
	r.counters.Bypassed += uint64(len(boxes))
}

// spread tells the composer and the neighbours of a plane's new paths.
func (r *Router) spread(rank int, changes []wire.Entry[paths.Path]) {
	for _, e := range changes {
		r.composer.Touch(e.Box)
	}
	r.announce(rank, changes)
}

// announce leaves new paths for the beat, unless an ingress must hear that one is broken.
func (r *Router) announce(rank int, changes []wire.Entry[paths.Path]) {
	plane := r.work.planes[rank]
	broken := func(e wire.Entry[paths.Path]) bool { return e.Value.IsBroken() }
	if !r.beats.AreKept() || r.work.bulk || r.policy.Claims && slices.ContainsFunc(changes, broken) {
		for part := range slices.Chunk(changes, wire.MaxBoxes) {
			r.broadcast("", &wire.Paths{Plane: plane, Entries: part})
		}
		return
	}
	for _, e := range changes {
		r.unsaid[plane].Add(e.Box)
	}
	if len(changes) > 0 && !r.beats.Slow.IsOn() {
		r.beats.Slow.Await()
	}
}

// announceWaiting tells the neighbours where the paths that have waited lead by now.
func (r *Router) announceWaiting() {
	for rank, plane := range r.work.planes {
		for entries := range wire.Batches(r.work.tables[rank].Stored(r.unsaid[plane].Take())) {
			r.broadcast("", &wire.Paths{Plane: plane, Entries: entries})
		}
	}
}

func (w *work) deadline() (time.Time, bool) {
	if w.queue == nil || w.resting {
		return time.Time{}, false
	}
	if len(w.hit) > 0 {
		return w.hitAt, true
	}
	return w.queue.Deadline()
}
