package composer

import (
	"cmp"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/verify"
)

// A candidate is a next hop whose offer could be taken.
type candidate struct {
	adjacency.Link
	tail     paths.Path // the neighbour's offer
	weakness paths.Weakness
	step     Step
	plane    ident.Plane
}

// A question is a choice to be made for one piece of header space, which shrinks
// as the choice consults the tables.
type question struct {
	piece      *headerspace.Box
	owners     ident.Group
	avoid      ident.Group
	state      *state
	weakPlanes paths.Planes
}

// A filter narrows a choice to some of the candidates. The zero filter allows all.
type filter struct {
	// It refuses the link from near to far, one of our interfaces, and some routers.
	near, far ident.Router
	ifIndex   ident.IfIndex
	movers    ident.Group
}

func (f filter) allows(l adjacency.Link, tail paths.Path) bool {
	return l.IfIndex != f.ifIndex && !f.crosses(tail) && !tail.Meets(f.movers)
}

func (f filter) crosses(tail paths.Path) bool { return f.far != "" && tail.After(f.near) == f.far }

// A ranking finds the least weak of the candidates, and among those the first.
type ranking struct {
	*Composer
	question
	allowed filter
	best    candidate
}

// choose runs the first three steps of the choice. They stop at the first sound
// candidate, so weak paths cost nothing where there are none.
func (c *Composer) choose(q question, allowed filter) (candidate, bool) {
	r := ranking{Composer: c, question: q, allowed: allowed}
	if !q.avoid.Has(c.self) && !r.verified(false) && (q.weakPlanes.IsEmpty() || !r.verified(true)) && !r.proposed() {
		r.repair()
	}
	return r.best, r.best.IsValid()
}

// around is choose for a way round the link to far. The whole of that router may have
// failed, so a way that passes it comes after any that is as sound and does not.
func (c *Composer) around(q question, allowed filter, far ident.Router) (candidate, bool) {
	next, ok := c.choose(q, allowed)
	if ok && next.Neighbor != far && !q.owners.Has(far) && next.tail.Has(far) {
		allowed.movers = allowed.movers.With(far)
		if clear, ok := c.choose(q, allowed); ok && clear.weakness <= next.weakness {
			return clear, true
		}
	}
	return next, ok
}

// best is choose for a handshake. An offer that crosses the link at which our own path
// has failed is probably out of date, and comes last.
func (c *Composer) best(q question) (candidate, bool) {
	if path := q.state.offer.Path; path.IsBroken() {
		if best, ok := c.around(q, escapes(path, ident.Group{}), path.Last()); ok {
			return best, true
		}
	}
	return c.choose(q, filter{})
}

func (r *ranking) candidate(l adjacency.Link, step Step, plane ident.Plane) (candidate, bool) {
	o := r.offers.At(l.Neighbor, r.piece)
	return candidate{l, o.Path, r.weaknessBy(l, o), step, plane}, !o.Held && verify.Judge(o.Path, r.question.owners) == verify.OK &&
		!o.Path.Has(r.self) && !o.Path.Meets(r.avoid) && o.Path.Len() < paths.MaxRouters && r.allowed.allows(l, o.Path)
}

// enter ranks a candidate, and reports whether no later one can win.
func (r *ranking) enter(next candidate, usable bool) bool {
	if usable && (!r.best.IsValid() || next.weakness < r.best.weakness) {
		r.best = next
	}
	return usable && next.weakness == paths.Sound
}

// propose enters a plane's link. For a weak one, any link to that neighbour may stand in.
func (r *ranking) propose(l adjacency.Link, step Step, plane ident.Plane) bool {
	if r.enter(r.candidate(l, step, plane)) {
		return true
	}
	if r.neighbors.Weakness(l, false) != paths.Sound {
		for _, parallel := range r.neighbors.LinksTo(l.Neighbor, r.piece.Family()) {
			if r.enter(r.candidate(parallel, step, plane)) {
				return true
			}
		}
	}
	return false
}

// verified enters the planes that are right, and whose own path is weak or is not.
func (r *ranking) verified(weak bool) bool {
	for _, plane := range r.settings.Planes {
		path := plane.Table.Path(r.piece)
		if r.question.weakPlanes.Has(plane.Name) != weak || verify.Judge(path, r.question.owners) != verify.OK || path.Meets(r.avoid) {
			continue
		}
		next := path.After(r.self)
		for _, l := range plane.Table.Proposed(r.piece) {
			if l.Neighbor == next && r.propose(l, Verified, plane.Name) {
				return true
			}
		}
	}
	return false
}

func (r *ranking) proposed() bool {
	for _, plane := range r.settings.Planes {
		for _, l := range plane.Table.Proposed(r.piece) {
			if r.propose(l, Proposed, plane.Name) {
				return true
			}
		}
	}
	return false
}

// repair enters the least weak neighbour: the one in use, or else the shortest.
func (r *ranking) repair() {
	if !r.settings.Repair || !r.state.proven {
		return
	}
	var best candidate
	length := func(c candidate) int {
		if c.Link == r.state.via {
			return 0
		}
		return c.tail.Len()
	}
	for _, l := range r.neighbors.Links(r.piece.Family()) {
		next, ok := r.candidate(l, Repair, "")
		if ok && (!best.IsValid() || cmp.Or(cmp.Compare(next.weakness, best.weakness), cmp.Compare(length(next), length(best))) < 0) {
			best = next
		}
	}
	r.enter(best, best.IsValid())
}

// escapes returns the filter for a switch with no handshake, away from a path that
// ends at a failed link. It refuses an offer that crosses that link, and one that
// may have done so since it was made.
func escapes(dead paths.Path, movers ident.Group) filter {
	return filter{near: dead.Before(dead.Last()), far: dead.Last(), movers: movers}
}

// sharesFailure reports whether a path takes the link at which a dead one ends.
func sharesFailure(path, dead paths.Path) bool { return escapes(dead, ident.Group{}).crosses(path) }

// backs returns the filter for the standby behind a route, which the kernel takes
// with no handshake when the route's interface loses carrier.
func backs(via adjacency.Link, movers ident.Group) filter {
	return filter{ifIndex: via.IfIndex, movers: movers}
}
