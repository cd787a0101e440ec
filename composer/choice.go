package composer

import (
	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/verify"
)

// A candidate is a next hop whose offer could be taken.
type candidate struct {
	adjacency.Link
	tail  paths.Path // the neighbour's offer
	step  Step
	plane ident.Plane
}

// A question is a choice to be made for one piece of header space, which shrinks
// as the choice consults the tables.
type question struct {
	piece  *headerspace.Box
	owners ident.Group
	avoid  ident.Group
	state  *state
}

// A filter narrows a choice to some of the candidates.
type filter func(l adjacency.Link, tail paths.Path) bool

func anyLink(adjacency.Link, paths.Path) bool { return true }

// choose runs the first three steps of the choice.
func (c *Composer) choose(q question, allowed filter) (candidate, bool) {
	if q.avoid.Has(c.self) {
		return candidate{}, false
	}
	usable := func(l adjacency.Link) (paths.Path, bool) {
		o := c.offers.At(l.Neighbor, q.piece)
		return o.Path, !o.Held && verify.Judge(o.Path, q.owners) == verify.OK &&
			!o.Path.Has(c.self) && !o.Path.Meets(q.avoid) && o.Path.Len() < paths.MaxRouters && allowed(l, o.Path)
	}

	for _, plane := range c.settings.Planes {
		path := plane.Table.Path(q.piece)
		if verify.Judge(path, q.owners) != verify.OK || path.Meets(q.avoid) {
			continue
		}
		next := path.After(c.self)
		for _, l := range plane.Table.Proposed(q.piece) {
			if l.Neighbor != next {
				continue
			}
			if tail, ok := usable(l); ok {
				return candidate{l, tail, Verified, plane.Name}, true
			}
		}
	}

	for _, plane := range c.settings.Planes {
		for _, l := range plane.Table.Proposed(q.piece) {
			if tail, ok := usable(l); ok {
				return candidate{l, tail, Proposed, plane.Name}, true
			}
		}
	}

	var best candidate
	if c.settings.Repair && q.state.proven {
		for _, l := range c.neighbors.Links(q.piece.Family()) {
			tail, ok := usable(l)
			if ok && l == q.state.via {
				return candidate{Link: l, tail: tail, step: Repair}, true
			}
			if ok && (!best.IsValid() || tail.Len() < best.tail.Len()) {
				best = candidate{Link: l, tail: tail, step: Repair}
			}
		}
	}
	return best, best.IsValid()
}

// escapes returns the filter for a switch with no handshake, away from a path that
// ends at a failed link. It refuses an offer that crosses that link, and one that
// may have done so since it was made.
func escapes(dead paths.Path, movers ident.Group) filter {
	far := dead.Last()
	near := dead.Before(far)
	return func(_ adjacency.Link, tail paths.Path) bool {
		return tail.After(near) != far && !tail.Meets(movers)
	}
}

// backs returns the filter for the standby behind a route, which the kernel takes
// with no handshake when the route's interface loses carrier.
func backs(via adjacency.Link, movers ident.Group) filter {
	return func(l adjacency.Link, tail paths.Path) bool {
		return l.IfIndex != via.IfIndex && !tail.Meets(movers)
	}
}
