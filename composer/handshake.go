package composer

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
)

// moverMemory is how long a router's old offers may stay about after it moved.
const moverMemory = time.Second

// A probe is a handshake of our own.
type probe struct {
	path paths.Path
	// moving is false for a probe that only confirms the route in use.
	moving bool
	// id is zero until the probe is sent, and while a refused one waits for its retry.
	id       uint64
	answered bool
	// waits is set while the probe is due on the beat.
	waits bool
	backoff
}

// underWay reports whether the router may switch without asking again. It then
// refuses other probes: two switches that each counted on the other's old route
// could close a loop.
func (p probe) underWay() bool { return p.moving && p.id != 0 }

// An ask is what all the packets of one probe message share.
type ask struct {
	path   paths.Path
	movers ident.Group
}

// approach moves a state towards its best candidate.
func (c *Composer) approach(s *state, best candidate) {
	// Another link to the same neighbour leaves the path as it is.
	moving := !s.via.IsValid() || best.Neighbor != s.via.Neighbor
	if !moving {
		if c.adopt(s, best); s.confirmed {
			s.probe = probe{}
			return
		}
	}

	switch path := paths.Extend(c.self, best.Neighbor, best.tail); {
	case s.probe.path != path || s.probe.moving != moving:
		s.probe = probe{path: path, moving: moving, backoff: backoff{timeouts: s.probe.timeouts}}
	case s.probe.answered:
		c.noteMovers(s, c.followers(s))
		c.adopt(s, best)
		s.confirmed, s.fled, s.probe = true, paths.Path{}, probe{}
		return
	case s.probe.waits:
	case !s.probe.due.reached(c.now):
		return
	case s.probe.id != 0:
		s.probe.timedOut()
	}

	if s.probe.waits = !c.beats.Slow.IsOn() && s.isPatient(best); s.probe.waits {
		s.probe.id, s.probe.due = 0, instant(c.beats.Slow.Await().Sub(c.start))
		return
	}
	s.probe.id = c.nextID
	s.probe.asked(c.now)
}

// isPatient reports whether a handshake would only take a failure's time just now: the
// route in use delivers, or the candidate has yet to hear of the link that it has lost. One
// that passes a router taken for dead gets one prompt try.
func (s *state) isPatient(next candidate) bool {
	if s.offer.Path.IsBroken() {
		dead := deadRouter(s.offer)
		return sharesFailure(next.tail, s.offer.Path) || dead != "" && next.tail.Has(dead) && s.probe.refusals > 0
	}
	return isOpen(s.offer) && !s.withdrawn && s.offer.Weakness == paths.Sound
}

// followers returns the routers whose packets a state's probe would move. A
// router with no route has no offer that its switch could outdate.
func (c *Composer) followers(s *state) ident.Group {
	switch {
	case !s.probe.moving:
		return ident.Group{}
	case s.via.IsValid():
		return s.movers.With(c.self)
	}
	return s.movers
}

func (c *Composer) noteMovers(s *state, movers ident.Group) {
	if !movers.IsEmpty() {
		s.movers, s.moversEnd = s.movers.Union(movers), c.now.plus(moverMemory)
		c.herds.movers, c.herds.moversEnd = c.recentMovers().Union(movers), s.moversEnd
	}
}

// sendAsks sends the probes that one round of decisions has started. They share
// an id, since no packet is in two of them.
func (c *Composer) sendAsks(asks []headerspace.Class[ask]) {
	for _, a := range asks {
		c.counters.Probes++
		c.send(wire.Probe{Phase: wire.Ask, ID: c.nextID, Path: a.Value.path, Movers: a.Value.movers}, a.Boxes)
	}
	if len(asks) > 0 {
		c.nextID += 2
	}
}

// send passes a probe one hop in the direction of its phase.
func (c *Composer) send(m wire.Probe, boxes []headerspace.Box) {
	to := m.Path.Before(c.self)
	if m.Phase == wire.Ask {
		to = m.Path.After(c.self)
	}
	for part := range slices.Chunk(boxes, wire.MaxBoxes) {
		m := m
		m.Boxes = part
		c.out.Send = append(c.out.Send, wire.Addressed{To: to, Message: &m})
	}
}

// relay plays this router's part in a handshake. The check is made again on the
// way back, so that a confirmation never overtakes news of a failure.
func (c *Composer) relay(from ident.Router, m *wire.Probe) {
	sender := m.Path.After(c.self)
	if m.Phase == wire.Ask {
		sender = m.Path.Before(c.self)
	}
	switch {
	case from != sender:
		return
	case m.Path.First() == c.self:
		c.answered(m)
		return
	case m.Phase == wire.Refuse:
		c.send(*m, m.Boxes)
		return
	}

	var refused []headerspace.Box
	agreed := make([]headerspace.Box, 0, len(m.Boxes))
	rest := m.Path.From(c.self)
	for _, b := range m.Boxes {
		for p := range b.Pieces() {
			s := c.states.at(p)
			if s.offer.Path != rest || s.offer.Held || s.probe.underWay() || c.isAstray(p, s) {
				refused = append(refused, *p)
				continue
			}
			agreed = append(agreed, *p)
			if m.Phase == wire.Confirm && !m.Movers.IsEmpty() {
				c.noteMovers(&s, m.Movers)
				c.revise(*p, s)
			}
		}
	}
	onward, refusal := *m, *m
	if m.Path.Last() == c.self {
		onward.Phase = wire.Confirm
	}
	refusal.Phase = wire.Refuse
	c.send(onward, agreed)
	c.send(refusal, refused)
}

// isAstray reports whether p's packets may have left the path of their offer already, for
// a standby or a herd's spare.
func (c *Composer) isAstray(p *headerspace.Box, s state) bool {
	return s.via.IsValid() && c.way(s.via) == adjacency.Down || c.isTurned(p)
}

// answered takes the answer to a probe of our own.
func (c *Composer) answered(m *wire.Probe) {
	if m.Phase == wire.Refuse {
		c.counters.Refusals++
	}
	for _, b := range m.Boxes {
		for p := range b.Pieces() {
			s := c.states.at(p)
			if s.probe.id != m.ID || s.probe.path != m.Path {
				continue
			}
			if m.Phase == wire.Confirm {
				s.probe.answered = true
			} else {
				s.probe.id = 0
				s.probe.refused(c.now, c.jitter, retryDoubles)
			}
			c.revise(*p, s)
		}
	}
}
