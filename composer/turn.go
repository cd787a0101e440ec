package composer

import (
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/beat"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
)

// A turn is what has become of a herd since a link on its path lost carrier. It is the
// immediate switch of the choice, made for all members at once and ahead of their states.
// The router at the link asks its spare, which asks its own, until one has a way round.
// That one turns first, and the others follow on the way back.
type turn struct {
	// failure ends at that link.
	failure paths.Path
	// asker is the digest of the herd downstream that has asked for the turn.
	asker uint64
	// leads is set if no router downstream will release the herd.
	leads bool
	// refused is set if the spare has no way round to offer.
	refused bool
	// turned is the path by the spare, once the herd takes it.
	turned paths.Path
}

func (t turn) hasFailed() bool { return !t.failure.IsZero() }

func (h *herd) isAsking() bool {
	return h.hasFailed() && h.turned.IsZero() && !h.refused && h.isUpstream()
}

// isUpstream reports whether the spare sends the herd's packets here.
func (l lot) isUpstream() bool { return l.tail.Has(l.path.First()) }

// turnHerds deals with the herds' part of a failure. It reports whether the rest of this
// Settle must wait, since deciding their members would hold up the turn.
func (c *Composer) turnHerds() bool {
	for _, h := range c.herds.numbered {
		if h != nil && c.relinked {
			c.checkLinks(h)
		}
	}
	for _, r := range c.turns {
		for _, h := range c.herds.numbered {
			if h != nil {
				c.hearTurn(h, r.from, r.message)
			}
		}
		// The asker holds all else back until it has an answer.
		willing := func(h *herd) bool {
			return h != nil && h.digest == r.message.Herd && (h.isAsking() || !h.turned.IsZero())
		}
		if r.message.Path.Fate() == paths.LinkDown && !slices.ContainsFunc(c.herds.numbered[:], willing) {
			c.sendTurn(r.from, wire.Turn{Herd: r.message.Herd})
		}
	}
	c.turns = nil
	if !slices.ContainsFunc(c.herds.numbered[:], func(h *herd) bool { return h != nil && h.leads && h.isAsking() }) || c.paused.reached(c.now) {
		c.paused = 0
	}
	if c.paused == 0 && len(c.out.Herding.Turn) > 0 {
		c.paused = c.now
	}
	return c.paused != 0
}

func (c *Composer) checkLinks(h *herd) {
	via, spare := c.way(h.via), c.way(h.spare)
	switch {
	case h.hasFailed() && spare != adjacency.Live:
		c.disband(h)
	case h.hasFailed():
		h.leads = h.leads || via != adjacency.Live
	case via == adjacency.Down && spare == adjacency.Live && !h.hasStandby && h.isUpstream():
		c.fail(h, paths.Broken(paths.LinkDown, c.self, h.via.Neighbor), c.recentMovers())
		h.leads, c.paused = true, sooner(c.paused, c.now.plus(beat.Interval))
	}
}

func (c *Composer) recentMovers() ident.Group {
	if c.herds.moversEnd.reached(c.now) {
		return ident.Group{}
	}
	return c.herds.movers
}

// fail turns a herd to its way round a failed link, or else asks its spare to find one.
func (c *Composer) fail(h *herd, failure paths.Path, movers ident.Group) {
	delete(c.herds.open, h.lot)
	if h.failure = failure; h.isUpstream() {
		c.sendTurn(h.spare.Neighbor, wire.Turn{Herd: h.digest, Path: failure, Movers: movers})
	} else {
		c.follows(h, h.tail)
	}
}

// follows turns a herd to its spare, whose path is tail, if that avoids the failure.
func (c *Composer) follows(h *herd, tail paths.Path) {
	if !h.turned.IsZero() || tail.Has(c.self) || tail.Len() >= paths.MaxRouters || sharesFailure(tail, h.failure) || c.way(h.spare) != adjacency.Live {
		return
	}
	h.turned = paths.Extend(c.self, h.spare.Neighbor, tail)
	c.counters.Turns++
	c.out.Herding.Turn = append(c.out.Herding.Turn, h.number)
	c.answer(h)
}

// answer lets the router that asked for a turn follow it.
func (c *Composer) answer(h *herd) {
	if !h.turned.IsZero() && !h.leads && h.asker == h.digest {
		c.sendTurn(h.via.Neighbor, wire.Turn{Herd: h.digest, Path: h.turned})
	}
}

// hearTurn applies a neighbour's message to a herd. The neighbour can follow only if its
// herd is the same. One that is not may still take its own way round, but the members that
// the neighbour's lacks may have movers.
func (c *Composer) hearTurn(h *herd, from ident.Router, m *wire.Turn) {
	same := h.digest == m.Herd
	switch {
	case m.Path.Fate() == paths.LinkDown && from == h.via.Neighbor && !h.hasFailed():
		if sharesFailure(h.path, m.Path) && (same || !h.isUpstream() && !h.tail.Meets(m.Movers)) {
			h.asker = m.Herd
			c.fail(h, paths.Extend(c.self, from, m.Path), m.Movers)
		}
	case m.Path.Fate() == paths.LinkDown && from == h.via.Neighbor && same && h.asker != h.digest:
		h.asker = m.Herd
		c.answer(h)
	case m.Path.Fate() == paths.Delivered && from == h.spare.Neighbor && h.hasFailed() && same:
		c.follows(h, m.Path)
	case m.Path.IsZero() && from == h.via.Neighbor && h.hasFailed() && h.asker == m.Herd:
		c.disband(h)
	case m.Path.IsZero() && from == h.spare.Neighbor && h.isAsking() && same:
		if h.refused = true; !h.leads {
			c.sendTurn(h.via.Neighbor, wire.Turn{Herd: h.digest})
		}
	}
}

func (c *Composer) sendTurn(to ident.Router, m wire.Turn) {
	c.out.Send = append(c.out.Send, wire.Addressed{To: to, Message: &m})
}

// needsTurn reports whether a member must stay in a herd that has failed. The router that
// leads lets it go with the first route of its own. The others keep it for as long as some
// of its packets might go back to the router that asked, which may be sending them here.
// It cannot be if it asked for another herd, whose release may be long in coming.
func (c *Composer) needsTurn(h *herd, prefix netip.Prefix) bool {
	needs := false
	for p := range headerspace.To(prefix).Pieces() {
		path := c.states.at(p).offer.Path
		if h.leads && !path.IsBroken() {
			return false
		}
		needs = needs || path.IsBroken() || path.Has(h.via.Neighbor) && (h.asker == h.digest || sharesFailure(path, h.failure))
	}
	return needs && c.isHerdable(prefix)
}

// isTurned reports whether p's packets leave by a spare, whatever our offer says.
func (c *Composer) isTurned(p *headerspace.Box) bool {
	if !slices.ContainsFunc(c.herds.numbered[:], func(h *herd) bool { return h != nil && h.hasFailed() }) {
		return false
	}
	m := c.herds.of.At(p)
	return m.herd != nil && m.hasFailed()
}

func (c *Composer) disband(h *herd) {
	for _, prefix := range h.sorted() {
		c.leave(h, prefix)
	}
}

// release tells the spare that was asked to turn that we no longer count on it.
func (c *Composer) release(h *herd) {
	if h.isUpstream() {
		c.sendTurn(h.spare.Neighbor, wire.Turn{Herd: h.digest})
	}
}
