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
	// leads is set if no router downstream will release the herd.
	leads  bool
	turned bool
}

func (t turn) hasFailed() bool { return !t.failure.IsZero() }

// turnHerds deals with the herds' part of a failure. It reports whether the rest of this
// Settle must wait, since deciding their members would hold up the turn.
func (c *Composer) turnHerds() bool {
	for _, h := range c.herds.numbered {
		if h != nil && c.relinked {
			c.checkLinks(h)
		}
	}
	for _, r := range c.turns {
		c.hearTurn(r.from, r.message)
	}
	c.turns = nil
	if !slices.ContainsFunc(c.herds.numbered[:], func(h *herd) bool { return h != nil && h.leads && !h.turned }) || c.paused.reached(c.now) {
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
	case via == adjacency.Down && spare == adjacency.Live && !h.hasStandby && h.tail.Has(c.self):
		c.fail(h, paths.Broken(paths.LinkDown, c.self, h.via.Neighbor))
		h.leads, c.paused = true, sooner(c.paused, c.now.plus(beat.Interval))
	}
}

// fail turns a herd to its way round a failed link, or else asks its spare to find one.
func (c *Composer) fail(h *herd, failure paths.Path) {
	delete(c.herds.open, h.lot)
	if h.failure = failure; h.tail.Has(c.self) {
		c.sendTurn(h.spare.Neighbor, h, failure)
	} else {
		c.follows(h, h.tail)
	}
}

// follows turns a herd to its spare, whose path is tail, if that avoids the failure.
func (c *Composer) follows(h *herd, tail paths.Path) {
	if h.turned || tail.Has(c.self) || tail.Len() >= paths.MaxRouters || escapes(h.failure, ident.Group{}).crosses(tail) || c.way(h.spare) != adjacency.Live {
		return
	}
	h.turned = true
	c.out.Herding.Turn = append(c.out.Herding.Turn, h.number)
	if !h.leads {
		c.sendTurn(h.via.Neighbor, h, paths.Extend(c.self, h.spare.Neighbor, tail))
	}
}

func (c *Composer) hearTurn(from ident.Router, m *wire.Turn) {
	i := slices.IndexFunc(c.herds.numbered[:], func(h *herd) bool { return h != nil && h.digest == m.Herd })
	if i < 0 {
		return
	}
	switch h := c.herds.numbered[i]; {
	case m.Path.Fate() == paths.LinkDown && from == h.via.Neighbor && !h.hasFailed():
		if escapes(m.Path, ident.Group{}).crosses(h.path) {
			c.fail(h, paths.Extend(c.self, from, m.Path))
		}
	case m.Path.Fate() == paths.Delivered && from == h.spare.Neighbor && h.hasFailed():
		c.follows(h, m.Path)
	case m.Path.IsZero() && from == h.via.Neighbor && h.hasFailed():
		c.disband(h)
	}
}

func (c *Composer) sendTurn(to ident.Router, h *herd, path paths.Path) {
	c.out.Send = append(c.out.Send, wire.Addressed{To: to, Message: &wire.Turn{Herd: h.digest, Path: path}})
}

// needsTurn reports whether a member of a failed herd has yet to get a route of its own.
// Our offer may still be the one from before, but then a router downstream counts on the turn.
func (c *Composer) needsTurn(h *herd, prefix netip.Prefix) bool {
	s, ok := c.isHerdable(prefix)
	return ok && (s.offer.Path.IsBroken() || !h.leads && isOpen(s.offer) && escapes(h.failure, ident.Group{}).crosses(s.offer.Path))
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
	if h.tail.Has(c.self) {
		c.sendTurn(h.spare.Neighbor, h, paths.Path{})
	}
}
