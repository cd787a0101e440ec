package composer

import (
	"maps"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/sweep"
	"github.com/magnalium/magnalium/internal/wire"
)

// surveyWork is the packet sets of one step of a survey.
const surveyWork = 512

// detours knows, for each link downstream, which neighbour upstream leads to the
// nearest router with a way round it. That decides only who hears of a failure first,
// so a wrong detour costs a beat and breaks no promise.
type detours struct {
	heard wire.Heard[wire.Detour]
	told  headerspace.Map[signpost]
	// stale holds the packets for the next survey, and left those that the one under way,
	// whose next step is due, has yet to visit.
	stale headerspace.Set
	left  sweep.Sweep
	due   instant
	// untold have forgotten what told says that they know, and retold are being told again.
	untold, retold ident.Group
}

// A signpost is the detour that a next hop has been told.
type signpost struct {
	to     ident.Router
	detour wire.Detour
}

// tellUpstream picks the neighbours that hear at once of the failed link at the end of a
// state's offer, and reports whether the others can wait.
//
// Repair follows the nearest detour back to here, which serves everyone. Without it each
// detour serves only those who pass it, and the rest need a plane to find a new way.
func (c *Composer) tellUpstream(p *headerspace.Box, s *state) bool {
	var upstream ident.Router
	repairs, nearest, link := c.settings.Repair && s.proven, 0, s.offer.Path.Len()-2
	if deadRouter(s.offer) != "" {
		link++ // A way round the link that leaves a router goes round that router.
	}
	for _, l := range c.neighbors.Links(p.Family()) {
		hops, o := c.detours.heard.At(l.Neighbor, p).Hops(link), c.offers.At(l.Neighbor, p)
		switch {
		case hops == 0 || !isOpen(o) || o.Path.After(l.Neighbor) != c.self:
		case !repairs:
			c.tellEarly(l.Neighbor, *p)
		case nearest == 0 || hops < nearest:
			upstream, nearest = l.Neighbor, hops
		}
	}
	if upstream != "" {
		c.tellEarly(upstream, *p)
	}
	c.tellProposed(p)
	return !repairs || upstream != ""
}

// tellProposed tells of a failure where a plane's new way begins with a router that
// still sends the packets here. With repair, nobody waits for the planes.
func (c *Composer) tellProposed(p *headerspace.Box) {
	if c.settings.Repair {
		return
	}
	for _, plane := range c.settings.Planes {
		for _, l := range plane.Table.Proposed(p) {
			if o := c.offers.At(l.Neighbor, p); isOpen(o) && o.Path.Has(c.self) {
				c.tellEarly(o.Path.Before(c.self), *p)
			}
		}
	}
}

// mayTake reports whether repair or a plane would give p's packets to a link.
func (c *Composer) mayTake(p *headerspace.Box, l adjacency.Link) bool {
	return c.settings.Repair || slices.ContainsFunc(c.settings.Planes, func(plane Plane) bool { return slices.Contains(plane.Table.Proposed(p), l) })
}

// signpostAt works out what the next hop should know of p's packets.
func (c *Composer) signpostAt(p *headerspace.Box) signpost {
	s := c.states.at(p)
	if !isOpen(s.offer) || s.offer.Path.Len() < 3 {
		return signpost{}
	}
	var detour wire.Detour
	avoid := c.policy.Avoided(p)
	for _, l := range c.neighbors.Links(p.Family()) {
		switch o := c.offers.At(l.Neighbor, p); {
		case l.Neighbor == s.via.Neighbor || !isOpen(o) || o.Path.Meets(avoid):
		case o.Path.After(l.Neighbor) == c.self:
			detour = detour.Nearest(c.detours.heard.At(l.Neighbor, p).Downstream())
		case !o.Path.Has(c.self) && c.mayTake(p, l):
			detour = detour.Nearest(wire.DetourHere(linksAvoided(s.offer.Path, o.Path)))
		}
	}
	return signpost{s.via.Neighbor, detour}
}

// linksAvoided counts the links of a path, from its second, before another path joins it.
func linksAvoided(path, other paths.Path) int {
	at := 0
	for r := range path.All() {
		if other.Has(r) {
			break
		}
		at++
	}
	return min(at, path.Len()-1) - 1
}

// surveyDetours tells each next hop of the detours that have changed, and gathers the
// herds. It begins on the slow beat, and takes a step each millisecond.
func (c *Composer) surveyDetours() {
	d := &c.detours
	if kept := c.keepsHerds(); kept != c.herds.kept {
		c.herds.kept = kept
		d.stale.AddEverything()
		c.herds.doubted.AddEverything()
	}
	switch {
	case !c.beats.AreKept():
		*d = detours{heard: d.heard}
	case d.due == 0 && !d.stale.IsEmpty() && c.beats.Slow.IsOn():
		var stale headerspace.Map[bool]
		for b := range d.stale.Take() {
			stale.Set(b, true)
		}
		d.left, d.retold, d.untold = sweep.Of(&stale), d.untold, ident.Group{}
		c.surveyStep()
	case d.due.reached(c.now):
		c.surveyStep()
	}
	if !d.stale.IsEmpty() {
		c.beats.Slow.Await()
	}
}

func (c *Composer) surveyStep() {
	d := &c.detours
	news := map[ident.Router][]wire.Entry[wire.Detour]{}
	d.left.Take(surveyWork, func(p *headerspace.Box) {
		if c.keepsHerds() {
			c.enrol(p)
		}
		post := c.signpostAt(p)
		was := d.told.At(p)
		// A next hop that we leave has no need to hear: our offer no longer leads to it.
		if d.told.Set(*p, post); post.to != "" && (post != was || d.retold.Has(post.to)) {
			news[post.to] = append(news[post.to], wire.Entry[wire.Detour]{Box: *p, Value: post.detour})
		}
	})
	c.out.Herding.Join = slices.DeleteFunc(c.out.Herding.Join, c.herds.hasLeft)
	for _, to := range slices.Sorted(maps.Keys(news)) {
		c.out.Send = append(c.out.Send, wire.Addressed{To: to, Message: &wire.Detours{Entries: news[to]}})
	}
	if d.due = 0; !d.left.IsOver() {
		d.due = c.now.plus(time.Millisecond)
	}
}

// forgetDetours drops what a neighbour has said, and has it told afresh.
func (c *Composer) forgetDetours(neighbor ident.Router) {
	c.detours.heard.Forget(neighbor)
	c.detours.untold = c.detours.untold.With(neighbor)
}
