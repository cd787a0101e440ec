package composer

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
)

// regradeDelay lets the routes that a lost link has broken reach the kernel, before
// all the others are looked at for a change of weakness that came with the loss.
const regradeDelay = time.Millisecond

// regrade notes what a new table of neighbours says of weak links.
func (c *Composer) regrade(old, t *adjacency.Table) {
	c.wary = c.wary || !t.IsSound()
	for _, all := range headerspace.Everything() {
		f := all.Family()
		for _, l := range t.Links(f) {
			changed := old.Weakness(l, true) != t.Weakness(l, true) || old.Weakness(l, false) != t.Weakness(l, false)
			// A plane's path turns weak, too, with the loss of a sound link that stood in.
			c.regraded = c.regraded || changed ||
				t.Weakness(l, false) != paths.Sound && len(t.LinksTo(l.Neighbor, f)) < len(old.LinksTo(l.Neighbor, f))
		}
		c.bereft = c.bereft || len(t.Links(f)) < len(old.Links(f))
	}
}

// settleGrades has everything decided afresh once a link's weakness has changed.
func (c *Composer) settleGrades() {
	switch {
	case c.regraded && c.bereft:
		c.alarm = sooner(c.alarm, c.now.plus(regradeDelay))
	case c.regraded:
		c.undecided.AddEverything()
		c.regraded = false
	}
	c.bereft = false
}

// beware notes the first news of a weak path.
func (c *Composer) beware(offers []wire.Entry[wire.Offer]) {
	if !c.wary && slices.ContainsFunc(offers, func(e wire.Entry[wire.Offer]) bool {
		return e.Value.Weakness != paths.Sound || !e.Value.WeakPlanes.IsEmpty()
	}) {
		c.wary = true
		c.bindings.where(&c.unassigned, func(binding) bool { return true })
	}
}

// weaknessBy returns the weakness of a link followed by the neighbour's offer.
func (c *Composer) weaknessBy(l adjacency.Link, o wire.Offer) paths.Weakness {
	if !c.wary || o.Path.Fate() != paths.Delivered {
		return paths.Sound
	}
	return c.neighbors.Weakness(l, o.Path.Len() > 1).Plus(o.Weakness)
}

// soundest returns the least weak of some links, which is first unless another is
// better. It is zero if first is, and there are none.
func (c *Composer) soundest(first adjacency.Link, links []adjacency.Link) adjacency.Link {
	for _, l := range links {
		if !first.IsValid() || c.neighbors.Weakness(l, false) < c.neighbors.Weakness(first, false) {
			first = l
		}
	}
	return first
}

// firstHop returns what the soundest link to its second router adds to a path from here.
func (c *Composer) firstHop(path paths.Path, f headerspace.Family) paths.Weakness {
	l := c.soundest(adjacency.Link{}, c.neighbors.LinksTo(path.After(c.self), f))
	return c.neighbors.Weakness(l, path.Len() > 2)
}

// weakPlanes returns the planes that deliver a piece by a weak path. An offer's own
// weakness cannot tell, since the routers beyond may have left that path already.
func (c *Composer) weakPlanes(p *headerspace.Box) (weak paths.Planes) {
	if !c.wary {
		return weak
	}
	for _, plane := range c.settings.Planes {
		path := plane.Table.Path(p)
		if path.Fate() == paths.Delivered &&
			(c.firstHop(path, p.Family()) != paths.Sound || c.offers.At(path.After(c.self), p).WeakPlanes.Has(plane.Name)) {
			weak = weak.With(plane.Name)
		}
	}
	return weak
}

// weaknessOf returns the weakness of a whole path from here, by what its second
// router has announced. A path that it no longer announces would give no warning, and
// so counts as weak in a network that has weak links.
func (m *matter) weaknessOf(path paths.Path) paths.Weakness {
	if !m.wary {
		return paths.Sound
	}
	next := path.After(m.self)
	tail, o, beyond := path.From(next), m.offers.At(next, m.piece), paths.WeakLink
	vouches := func(plane Plane) bool {
		return !o.WeakPlanes.Has(plane.Name) && plane.Table.Heard(next, m.piece) == tail
	}
	if o.Path == tail {
		beyond = o.Weakness
	} else if slices.ContainsFunc(m.settings.Planes, vouches) {
		beyond = paths.Sound
	}
	return m.firstHop(path, m.piece.Family()).Plus(beyond)
}
