package composer

import (
	"cmp"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/wire"
	"github.com/magnalium/magnalium/verify"
)

// decide brings the state of a piece up to date. It reads as if for one packet,
// since every lookup shrinks the piece to the packets that share the answer.
func (c *Composer) decide(p *headerspace.Box, s *state) {
	owners := c.owners.At(p)
	q := question{piece: p, owners: owners.Value, state: s}
	inherited := s.inherited > 0 && !s.graceEnds.reached(c.now)
	if q.owners.Has(c.self) {
		if !inherited || owners.Bits()+1 >= int(s.inherited) {
			*s = state{step: Local, offer: wire.Offer{Path: paths.New(paths.Delivered, c.self)}}
			return
		}
		// The earlier run knew the owner of a longer prefix, who may yet be heard of.
		q.owners = ident.Group{}
	}
	if q.owners.IsEmpty() && !inherited {
		*s = state{}
		return
	}
	if s.step == "" || s.step == Local {
		*s = state{step: Drop}
	}
	if s.moversEnd.reached(c.now) {
		s.movers, s.moversEnd = ident.Group{}, 0
	}

	q.avoid, q.weakPlanes = c.policy.Avoided(p), c.weakPlanes(p)
	c.follow(p, s)
	// An inherited route is as good as the policy under which it was installed.
	if s.inherited > 0 && !c.trusted && !q.avoid.IsEmpty() || s.inherited == 0 && s.offer.Path.Meets(q.avoid) {
		s.drop(wire.Offer{})
	}
	if s.offer.Path.Fate() == paths.LinkDown {
		if next, ok := c.around(q, escapes(s.offer.Path, s.offer.Movers), s.offer.Path.Last()); ok {
			if s.fled = (paths.Path{}); !q.owners.Has(s.offer.Path.Last()) {
				s.fled = s.offer.Path
			}
			c.adopt(s, next)
			s.confirmed = false
			if c.isCalm() && (!s.standby.IsValid() || s.standby == s.via) {
				// Neighbours wait for this route. Its probe and a new standby are for the beat.
				s.probe, s.offer.WeakPlanes = probe{}, q.weakPlanes
				c.age(q)
				c.unhurried.Add(*p)
				return
			}
		}
	}
	if best, ok := c.best(q); ok {
		proven := s.proven
		if c.approach(s, best); s.proven && !proven && best.weakness != paths.Sound {
			// Repair may carry the packet from now on, and may know a sounder way.
			best, _ = c.best(q)
			c.approach(s, best)
		}
	} else {
		s.probe, s.withdrawn = probe{}, true
	}
	// A packet that only we take for claimed gets no claim, so nobody may count on us.
	if s.withdrawn || c.policy.Unsure && c.policy.Demand(p).Claimed() {
		s.offer.Held = s.offer.Path.Fate() == paths.Delivered
	}
	c.age(q)
	s.offer.WeakPlanes = q.weakPlanes

	switch {
	case !s.via.IsValid():
		s.standby = adjacency.Link{}
	case s.inherited == 0:
		standby, _ := c.around(q, backs(s.via, s.movers), s.via.Neighbor)
		s.standby = standby.Link
	}
}

// follow sets the offer to where the installed route really leads, and removes a
// route that must not stay even for the grace time.
func (c *Composer) follow(p *headerspace.Box, s *state) {
	if !s.via.IsValid() {
		return
	}
	name, link := c.neighbors.Lookup(s.via.Hop)
	if link == adjacency.Down && s.inherited > 0 && s.standby.IsValid() {
		// The kernel has moved, and no offer is known yet that could do better.
		s.via, s.standby = s.standby, adjacency.Link{}
		name, link = c.neighbors.Lookup(s.via.Hop)
	}
	s.via.Neighbor = cmp.Or(name, s.via.Neighbor)
	switch link {
	case adjacency.Live:
		s.offer = c.offers.At(name, p)
		s.offer.Path, s.offer.Weakness = paths.Extend(c.self, name, s.offer.Path), c.weaknessBy(s.via, s.offer)
	case adjacency.Down:
		s.offer = wire.Offer{Path: paths.Broken(paths.LinkDown, c.self, s.via.Neighbor), Movers: s.movers}
	default:
		s.offer = wire.Offer{Path: paths.Broken(paths.Silent, c.self, s.via.Neighbor)}
	}

	if s.findsDead() {
		s.offer = wire.Offer{Path: s.fled, Movers: s.offer.Movers.Union(s.movers).With(s.fled.Last())}
	}

	switch fate := s.offer.Path.Fate(); {
	case fate == paths.LinkDown:
		s.drop(s.offer)
	case fate == paths.Loop, fate != paths.Delivered && !s.confirmed:
		// Beyond a silent router, a route that no probe has passed may hide a loop.
		s.drop(wire.Offer{})
	}
}

// findsDead reports whether the way round a failed link has shown that the router beyond
// has lost another. The neighbours of a dead router end at it, or turn to each other.
func (s *state) findsDead() bool {
	now, far := s.offer.Path, s.fled.Last()
	return !s.fled.IsZero() && (now.Fate() == paths.Loop || now.Fate() == paths.LinkDown && now.Last() == far && now.Before(far) != s.fled.Before(far))
}

// deadRouter returns the router that an offer takes for dead, if any. It is named among
// the movers, since no offer that passes it is to be trusted either.
func deadRouter(o wire.Offer) ident.Router {
	if o.Path.Fate() == paths.LinkDown && o.Movers.Has(o.Path.Last()) {
		return o.Path.Last()
	}
	return ""
}

func (s *state) drop(offer wire.Offer) {
	s.step, s.plane, s.via, s.offer, s.fled = Drop, "", adjacency.Link{}, offer, paths.Path{}
}

func (c *Composer) adopt(s *state, next candidate) {
	s.step, s.plane, s.via = next.step, next.plane, next.Link
	s.offer = wire.Offer{Path: paths.Extend(c.self, next.Neighbor, next.tail), Weakness: next.weakness}
	s.proven, s.withdrawn = true, false
}

// age runs the grace time while the offer is withdrawn.
func (c *Composer) age(q question) {
	s := q.state
	if !s.offer.Held && verify.Judge(s.offer.Path, q.owners) == verify.OK {
		s.graceEnds, s.inherited = 0, 0
		return
	}
	if s.graceEnds == 0 && (s.via.IsValid() || !s.offer.Path.IsZero()) {
		s.graceEnds = c.now.plus(c.settings.Grace)
	}
	if s.graceEnds.reached(c.now) {
		s.drop(wire.Offer{})
		s.graceEnds, s.inherited = 0, 0
	}
}

// decideDirty decides afresh for the packets whose inputs have changed.
func (c *Composer) decideDirty() {
	var (
		asks headerspace.Classes[ask]
		s    state // It escapes, so one serves all.
	)
	for b := range c.undecided.Take() {
		c.TouchHeard(b) // An ingress reads the same inputs.
		if !c.settings.Repair {
			c.detours.stale.Add(b) // They follow the planes.
		}
		if len(c.herds.open) > 0 || c.herds.numbered != ([route.MaxHerds]*herd{}) {
			c.herds.doubted.Add(b)
		}
		for p := range b.Pieces() {
			was := c.states.at(p)
			s = was
			c.decide(p, &s)
			c.alarm = sooner(c.alarm, s.deadline())
			waits := c.announce(*p, &was, &s)
			if s == was {
				continue
			}
			c.states.set(*p, s)
			c.detours.stale.Add(*p)
			switch {
			case s.assignment() == was.assignment():
			case waits && s.offer.Path.Fate() == paths.LinkDown && deadRouter(s.offer) == "" && (!was.standby.IsValid() || c.way(was.via) == adjacency.Live):
				// The route drops its packets as it is, and the detour will soon replace it. One
				// that has found a router dead may be looping them instead.
				c.doomed.Add(*p)
			default:
				c.unassigned.Add(*p)
			}
			if s.probe.id == c.nextID {
				asks.Add(ask{s.probe.path, c.followers(&s)}, *p)
			}
		}
	}
	c.sendAsks(asks.List)
}

// revise stores a state whose route and offer are as before, for a new decision.
func (c *Composer) revise(b headerspace.Box, s state) {
	c.states.set(b, s)
	c.undecided.Add(b)
}
