package composer

import (
	"iter"
	"maps"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
)

// maxWaitingPath is the longest path whose offer may wait for the beat. Each router
// upstream adds one to the length, so all the waits together stay within moverMemory, unless
// a second link has fallen silent.
const maxWaitingPath = 16

// silentBeats is the wait of an offer that has fallen silent, since each router on the way
// to the detour needs a handshake.
const silentBeats = 8

// announcements holds the packets whose offer some neighbour has yet to hear.
type announcements struct {
	// pressing goes to all neighbours after this Settle, and waiting on the beat.
	pressing headerspace.Set
	waiting  headerspace.Map[bool]
	// early holds the part of waiting that a neighbour hears after this Settle.
	early map[ident.Router]*headerspace.Set
}

// isOpen reports whether a router may move onto an offer.
func isOpen(o wire.Offer) bool { return o.Path.Fate() == paths.Delivered && !o.Held }

// mending reports whether a handshake is about to replace a path that has fallen
// silent. The routers upstream keep their routes either way, and need not hear yet.
func (s *state) mending() bool {
	return s.via.IsValid() && s.offer.Path.Fate() == paths.Silent && s.probe.underWay()
}

// isCalm reports whether work may be left for the beat. With claims it may not: an
// ingress picks among offers, and must not be shown those that are out of date.
func (c *Composer) isCalm() bool { return !c.beats.Quick.IsOn() && !c.policy.Claims }

// announce notes who must hear of a decision, and when. The news of a failure goes
// first to where a detour lies, and that of a new path to the neighbours that have
// none. The rest of the network goes on sending to this router, and loses nothing by it.
// It reports whether the offer is new, and all of it waits for the beat.
func (c *Composer) announce(b headerspace.Box, was, s *state) (allWait bool) {
	changed := s.offer != was.offer || was.mending() && !s.mending()
	if !changed && c.unsaid.waiting.Size() == 0 {
		return false
	}
	allWait = changed
	for p := range b.Pieces() {
		waited := c.unsaid.waiting.At(p)
		if !changed && !waited {
			continue
		}
		// Unless it has waited, the neighbours know that the path is gone, and may have none either.
		unaware := isOpen(was.offer) || waited
		waits := !changed || c.isCalm() && unaware && s.offer.Path.Len() <= maxWaitingPath && c.mayWait(p, was, s)
		if waits && isOpen(s.offer) {
			c.tellNeedy(p)
		} else if !changed {
			c.tellProposed(p)
		}
		if c.unsaid.waiting.Set(*p, waits); waits {
			c.beats.Quick.Await()
		} else {
			c.unsaid.pressing.Add(*p)
			allWait = false
		}
	}
	return allWait
}

func (c *Composer) mayWait(p *headerspace.Box, was, s *state) bool {
	switch {
	case isOpen(s.offer):
		return s.offer.Weakness == was.offer.Weakness
	case !s.offer.Path.IsBroken(), !s.mending() && !c.tellUpstream(p, s):
		return false
	}
	if s.offer.Path.Fate() == paths.Silent {
		c.beats.Quick.Stretch(silentBeats)
	}
	return true
}

// tellNeedy has the neighbours with no path for p's packets hear of ours.
func (c *Composer) tellNeedy(p *headerspace.Box) {
	for _, l := range c.neighbors.Links(p.Family()) {
		if !isOpen(c.offers.At(l.Neighbor, p)) {
			c.tellEarly(l.Neighbor, *p)
		}
	}
}

func (c *Composer) tellEarly(to ident.Router, b headerspace.Box) {
	if c.unsaid.early == nil {
		c.unsaid.early = map[ident.Router]*headerspace.Set{}
	}
	if c.unsaid.early[to] == nil {
		c.unsaid.early[to] = new(headerspace.Set)
	}
	c.unsaid.early[to].Add(b)
}

// earlyOffers returns the messages for the neighbours that cannot wait for the beat.
func (c *Composer) earlyOffers() (send []wire.Addressed) {
	for _, to := range slices.Sorted(maps.Keys(c.unsaid.early)) {
		for entries := range wire.Batches(c.offersFor(c.unsaid.early[to].Take())) {
			send = append(send, wire.Addressed{To: to, Message: &wire.Offers{Entries: slices.Clone(entries)}})
		}
	}
	c.unsaid.early = nil
	return send
}

// stopWaiting makes every offer that waits a pressing one.
func (a *announcements) stopWaiting() {
	for b := range a.waiting.All() {
		a.pressing.Add(b)
	}
	a.waiting = headerspace.Map[bool]{}
}

func (c *Composer) offersFor(boxes iter.Seq[headerspace.Box]) iter.Seq2[headerspace.Box, wire.Offer] {
	return func(yield func(headerspace.Box, wire.Offer) bool) {
		for box := range boxes {
			for b, s := range c.states.m.Within(box) {
				if !yield(b, valueOf(s).offer) {
					return
				}
			}
		}
	}
}

// Offers yields the whole table of offers, for a neighbour that is new.
func (c *Composer) Offers() iter.Seq2[headerspace.Box, wire.Offer] {
	return func(yield func(headerspace.Box, wire.Offer) bool) {
		for b, s := range c.states.m.All() {
			if o := s.Value().offer; o != (wire.Offer{}) && !yield(b, o) {
				return
			}
		}
	}
}
