package composer

import (
	"iter"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
)

// maxWaitingPath is the longest path whose offer may wait for the beat. Each router
// upstream adds one to the length, so all the waits together stay within moverMemory.
const maxWaitingPath = 16

// announcements holds the packets whose offer the neighbours have yet to hear.
type announcements struct {
	// pressing goes out after this Settle, and waiting on the beat.
	pressing, waiting headerspace.Set
	// wanted is set if a neighbour has lost a path since the last Settle.
	wanted bool
}

func isOpen(o wire.Offer) bool { return o.Path.Fate() == paths.Delivered && !o.Held }

// mending reports whether a handshake is about to replace a path that has fallen
// silent. The routers upstream keep their routes either way, and need not hear yet.
func (s *state) mending() bool {
	return s.via.IsValid() && s.offer.Path.Fate() == paths.Silent && s.probe.underWay()
}

// announce notes what the neighbours must hear of a change of state.
func (c *Composer) announce(p headerspace.Box, was, s *state) {
	if s.offer == was.offer && (!was.mending() || s.mending()) {
		return
	}
	// An ingress picks among offers, and so must not be shown one that is out of date.
	calm := !c.beat.IsOn() && !c.policy.Claims
	swapped := isOpen(was.offer) && isOpen(s.offer) && s.offer.Weakness == was.offer.Weakness && s.offer.Path.Len() <= maxWaitingPath
	for part := range p.Pieces() {
		if calm && (s.mending() || swapped && !c.isWanted(part)) {
			c.unsaid.waiting.Add(*part)
			c.beat.Await()
		} else {
			c.unsaid.pressing.Add(*part)
		}
	}
}

// isWanted reports whether some neighbour has no path for p's packets.
func (c *Composer) isWanted(p *headerspace.Box) bool {
	for _, l := range c.neighbors.Links(p.Family()) {
		if !isOpen(c.offers.At(l.Neighbor, p)) {
			return true
		}
	}
	return false
}

// changedOffers yields the offers that are due.
func (c *Composer) changedOffers(yield func(headerspace.Box, wire.Offer) bool) {
	if c.beat.IsOn() || c.unsaid.wanted {
		for b := range c.unsaid.waiting.Take() {
			c.unsaid.pressing.Add(b)
		}
	}
	c.unsaid.wanted = false
	for changed := range c.unsaid.pressing.Take() {
		for b, s := range c.states.m.Within(changed) {
			if !yield(b, valueOf(s).offer) {
				return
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
