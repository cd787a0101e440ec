package composer

import (
	"time"
	"unique"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
)

// An instant is the time since the composer started. Zero is never.
type instant time.Duration

func (i instant) plus(d time.Duration) instant { return i + instant(d) }

func (i instant) reached(now instant) bool { return i != 0 && i <= now }

// sooner returns the earlier of two instants, either of which may be never.
func sooner(a, b instant) instant {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

// A state is what the hop-by-hop choice remembers of one packet. For a claimed
// packet it is not installed, but its offers still show the ingress a way.
type state struct {
	step         Step // by which via was chosen
	plane        ident.Plane
	via, standby adjacency.Link
	offer        wire.Offer

	// confirmed is false from an immediate switch until a probe has passed.
	confirmed bool
	// fled is until then the path that had failed, unless it did so at an owner.
	fled paths.Path
	// withdrawn is set from when there is no candidate until one is adopted. If the
	// mere prospect of one revived the offer, two routers that propose each other
	// would revive theirs in turn for ever.
	withdrawn bool
	// proven records that a plane has delivered the packet, so repair may too.
	proven bool
	// inherited is one more than the length of the prefix under which an earlier
	// run installed the route, until this run has verified a path.
	inherited uint8
	// graceEnds is set while the offer is withdrawn and something is left to forget.
	graceEnds instant

	probe probe
	// movers have lately switched onto a path through this router. Offers that
	// name one of them may predate the switch, and so may really lead back here.
	movers    ident.Group
	moversEnd instant
}

func (s state) deadline() instant { return sooner(sooner(s.graceEnds, s.moversEnd), s.probe.due) }

func (s state) assignment() Assignment {
	a := Assignment{
		Step: s.step, Plane: s.plane, Path: s.offer.Path, Via: s.via, Standby: s.standby,
		Weak: s.offer.Weakness != paths.Sound, WeakPlanes: s.offer.WeakPlanes,
	}
	if s.via.IsValid() && s.graceEnds != 0 {
		a.Step = Grace
	}
	return a
}

// A sharedMap is a Map of large values, each of which is stored once for all the
// packets that have it.
type sharedMap[V comparable] struct {
	m headerspace.Map[unique.Handle[V]]
	// last was set most recently. Comparing with it is cheaper than hashing.
	last unique.Handle[V]
}

func valueOf[V comparable](h unique.Handle[V]) V {
	if h == (unique.Handle[V]{}) {
		return *new(V)
	}
	return h.Value()
}

func (s *sharedMap[V]) at(p *headerspace.Box) V { return valueOf(s.m.At(p)) }

func (s *sharedMap[V]) isZeroAt(p *headerspace.Box) bool { return s.m.At(p) == unique.Handle[V]{} }

func (s *sharedMap[V]) set(b headerspace.Box, v V) {
	switch v {
	case valueOf(s.last):
	case *new(V):
		s.last = unique.Handle[V]{}
	default:
		s.last = unique.Make(v)
	}
	s.m.Set(b, s.last)
}

// where adds to a set the packets whose value is not zero and passes a test, which
// it asks once for each value.
func (s *sharedMap[V]) where(to *headerspace.Set, test func(V) bool) {
	results := map[unique.Handle[V]]bool{}
	for b, h := range s.m.All() {
		passes, ok := results[h]
		if !ok {
			passes = test(h.Value())
			results[h] = passes
		}
		if passes {
			to.Add(b)
		}
	}
}

// A backoff spaces the attempts at one handshake or claim.
type backoff struct {
	due                instant
	refusals, timeouts uint8
}

const (
	// retryPause is the least pause after a refusal. It doubles up to a second, but
	// less while a grace time runs out, and more for a conflict, which may last.
	retryPause      = 2 * time.Millisecond
	retryDoubles    = 9
	urgentDoubles   = 5
	conflictDoubles = 11
	// answerTimeout is the wait for an answer, which only a session that ends can
	// lose. It doubles, so that a slow path still gets its answer through.
	answerTimeout  = 2 * time.Second
	timeoutDoubles = 4
)

func (b *backoff) asked(now instant) { b.due = now.plus(answerTimeout << b.timeouts) }

func (b *backoff) timedOut() { b.timeouts = min(b.timeouts+1, timeoutDoubles) }

// refused sets the time of the next attempt. Jitter runs from 1 to 2.
func (b *backoff) refused(now instant, jitter float64, doubles uint8) {
	b.due = now.plus(time.Duration(jitter * float64(retryPause<<min(b.refusals, doubles))))
	b.refusals = min(b.refusals+1, doubles)
}
