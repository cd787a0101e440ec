package composer

import (
	"cmp"
	"slices"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/wire"
	"github.com/magnalium/magnalium/verify"
)

// maxHolds is how many owners of one source can claim through one router.
const maxHolds = 8

// A claim is a whole path, and the plane that it came from.
type claim struct {
	path  paths.Path
	plane ident.Plane
}

func (cl claim) terms(stage wire.Stage, id uint64) wire.Terms {
	return wire.Terms{Stage: stage, ID: id, Path: cl.path, Plane: cl.plane}
}

// A hold is what one ingress has at this router.
type hold struct {
	ingress ident.Router
	// claim is the one that this router has adopted, or been reminded of.
	claim
	// doubted means that the way onwards has fallen silent or restarted.
	doubted bool
	// until is set while nothing upstream is known to want the claim.
	until instant

	// prepared may be adopted when a message with its id says so. Since a restart
	// forgets it, no message from before the restart can be obeyed.
	prepared      claim
	id            uint64
	preparedUntil instant
}

func (h *hold) held() bool { return !h.path.IsZero() }

func (h *hold) unprepare() { h.prepared, h.id, h.preparedUntil = claim{}, 0, 0 }

// A binding is all that a router knows of the claims on one packet.
type binding struct {
	// The claims that are held all go the same way from here.
	via, standby adjacency.Link
	holds        [maxHolds]hold
	// inherited is when a route from an earlier run goes, unless it is claimed again.
	inherited instant
	ingress   ingress
}

func (b binding) deadline() instant {
	due := sooner(b.inherited, b.ingress.attempt.due)
	for _, h := range b.holds {
		due = sooner(due, sooner(h.until, h.preparedUntil))
	}
	return due
}

// holdOf returns the hold of an ingress, which may be empty, or nil if there is
// no room for it.
func (b *binding) holdOf(ingress ident.Router) *hold {
	for i := range b.holds {
		if h := &b.holds[i]; h.ingress == ingress || h.ingress == "" {
			h.ingress = ingress
			return h
		}
	}
	return nil
}

// firstHeld returns the adopted hold that ranks first, preferring self's, or nil.
func (b *binding) firstHeld(self ident.Router) *hold {
	var first *hold
	for i := range b.holds {
		if h := &b.holds[i]; h.held() && (first == nil || h.ingress == self) {
			first = h
		}
	}
	return first
}

// tidy lets go of what no claim needs, so that equal bindings compare equal.
func (b *binding) tidy() {
	kept := slices.DeleteFunc(b.holds[:], func(h hold) bool { return !h.held() && h.prepared.path.IsZero() })
	slices.SortFunc(kept, func(x, y hold) int { return cmp.Compare(x.ingress, y.ingress) })
	if b.inherited == 0 && b.firstHeld("") == nil {
		b.via, b.standby = adjacency.Link{}, adjacency.Link{}
	}
}

func (b *binding) assignment(self ident.Router) Assignment {
	a := Assignment{Step: Drop, Rival: b.ingress.rival}
	if !b.via.IsValid() {
		return a
	}
	a.Step, a.Via, a.Standby, a.Path = Grace, b.via, b.standby, paths.Broken(paths.Silent, self, b.via.Neighbor)
	h := b.firstHeld(self)
	if h == nil {
		return a
	}
	a.Plane, a.Claim, a.Path = h.plane, h.path, h.path.From(self)
	switch {
	case h.doubted:
		a.Path = paths.New(paths.Silent, a.Path.Routers()...)
	case h.until != 0:
	case h.ingress == self:
		a.Step, a.Weak = b.ingress.step, b.ingress.weak
	default:
		a.Step = Claimed
	}
	return a
}

// A matter is the claims on one piece of header space while they are dealt with.
// The piece shrinks meanwhile, so messages wait until its extent is known.
type matter struct {
	*Composer
	binding
	piece  *headerspace.Box
	demand *policy.Demand
	owners ident.Group
	// sources holds the owners of the source, if this router is one of them.
	sources ident.Group
	outbox  []wire.Terms
}

func (c *Composer) open(p *headerspace.Box) matter {
	m := matter{Composer: c, binding: c.bindings.at(p), piece: p, demand: c.policy.Demand(p), owners: c.owners.At(p).Value}
	// The far end is never an ingress, and its own prefixes must not cut the piece.
	if m.demand.Claimed() && !m.owners.Has(c.self) {
		m.sources = c.ownSources.AtMirror(p)
	}
	// A source to which the earlier run had a route is that of a router not heard of yet.
	if !m.sources.IsEmpty() && c.ends != 0 && valueOf(c.states.m.AtMirror(p)).inherited > 0 {
		m.sources = ident.Group{}
	}
	return m
}

// close stores the binding and queues the messages.
func (m *matter) close() {
	m.tidy()
	m.alarm = sooner(m.alarm, m.deadline())
	for _, terms := range m.outbox {
		m.claimsOut.Add(terms, *m.piece)
	}
	var back claim
	if h := m.firstHeld(""); h != nil && h.path.Last() == m.self && m.demand.Symmetric() {
		back = claim{h.path.Reverse(), h.plane}
	}
	if m.retrace.Set(m.piece.Mirror(), back) {
		m.unassigned.Add(m.piece.Mirror())
	}
	m.bindings.set(*m.piece, m.binding)
}

// pass sends a message one hop in the direction of its stage, unless the path
// ends here.
func (m *matter) pass(t wire.Terms) {
	if t.Neighbor(m.self) != "" {
		m.outbox = append(m.outbox, t)
	}
}

// bind brings the claims on a piece up to date, and reports whether one of them has
// given it a route.
func (c *Composer) bind(p *headerspace.Box) (binding, bool) {
	if c.bindings.isZeroAt(p) && !c.mayLead(p) {
		return binding{}, false
	}
	m := c.open(p)
	m.review()
	if m.sources.IsEmpty() {
		// A gateway that has just restarted may yet turn out to be the ingress.
		m.ingress = ingress{proven: m.inherited != 0}
	} else {
		m.lead()
	}
	m.close()
	return m.binding, m.via.IsValid()
}

// mayLead reports whether the router should claim a path for p's packets. The tests
// that cut a piece by its sources come last.
func (c *Composer) mayLead(p *headerspace.Box) bool {
	if !c.policy.Claims || c.policy.Unsure {
		return false
	}
	owners := c.owners.At(p).Value
	return !owners.IsEmpty() && !owners.Has(c.self) && c.policy.Demand(p).Claimed() && !c.ownSources.AtMirror(p).IsEmpty()
}

// review ends the claims that have expired, lost their link or become wrong.
func (m *matter) review() {
	if m.inherited.reached(m.now) || !m.trusted || !m.demand.Claimed() {
		m.inherited = 0
	}
	link := adjacency.Live
	if m.via.IsValid() {
		var name ident.Router
		name, link = m.neighbors.Lookup(m.via.Hop)
		if m.via.Neighbor = cmp.Or(m.via.Neighbor, name); m.aim(m.via.Neighbor) {
			link = adjacency.Live
		} else if link == adjacency.Down || link == adjacency.Live && name != m.via.Neighbor {
			link, m.inherited = adjacency.Down, 0
		}
	}
	for i := range m.holds {
		h := &m.holds[i]
		if m.lost.Has(h.prepared.path.After(m.self)) {
			// The request or its answer has gone with the session.
			m.reject(h.prepared.terms(wire.Reject, h.id), "")
			h.unprepare()
		}
		if h.preparedUntil.reached(m.now) {
			h.unprepare()
		}
		if !h.held() {
			continue
		}
		if h.until == 0 && m.lost.Has(h.path.Before(m.self)) {
			h.until = m.now.plus(m.settings.Grace)
		}
		doubted := h.doubted || link != adjacency.Live || m.lost.Has(h.path.After(m.self))
		switch {
		case link == adjacency.Down, h.until.reached(m.now), !m.acceptable(h.path):
			m.revoke(h)
		case !m.demand.Claimed() && (doubted || h.until != 0):
			// Only the policy gives a claim grace. Without it, the next router may be
			// forwarding hop by hop, and back to us.
			m.revoke(h)
		case doubted && !h.doubted:
			h.doubted = true
			m.pass(h.terms(wire.Broken, 0))
		}
	}
	m.tidy()
}

// aim points the route at a neighbour, by its soundest link, and of those the one in
// use. Only a parallel link can be the standby. It reports whether one is live.
func (m *matter) aim(next ident.Router) bool {
	links := m.neighbors.LinksTo(next, m.piece.Family())
	if len(links) == 0 {
		m.standby = adjacency.Link{}
		return false
	}
	m.via = m.soundest(links[max(slices.Index(links, m.via), 0)], links)
	i := slices.Index(links, m.via)
	m.standby = m.soundest(m.soundest(adjacency.Link{}, links[i+1:]), links[:i])
	return true
}

// acceptable holds a claim's path against what this router knows and requires.
func (m *matter) acceptable(path paths.Path) bool {
	switch {
	case verify.Judge(path, m.owners) != verify.OK && (!m.owners.IsEmpty() || m.inherited == 0):
		return false
	case m.owners.Has(m.self) != (path.Last() == m.self), m.demand.Check(path).Breaks():
		return false
	case path.First() == m.self:
		return !m.sources.IsEmpty()
	}
	return !m.wouldMisleadOwn(path)
}

// wouldMisleadOwn reports whether packets that enter here, from a source that
// this router owns too, would break the policy on the rest of another's path.
func (m *matter) wouldMisleadOwn(path paths.Path) bool {
	return !m.sources.IsEmpty() && m.demand.Check(path.From(m.self)).Breaks()
}

// revoke ends a claim here, and says so in both directions.
func (m *matter) revoke(h *hold) {
	if !h.held() {
		return
	}
	gone := h.terms(wire.Broken, 0)
	gone.Dead = true
	m.pass(gone)
	m.release(h)
}

func (m *matter) release(h *hold) {
	m.pass(h.terms(wire.Release, 0))
	if h.prepared.path == h.path {
		h.unprepare() // The release undoes what a Done that is on its way would vouch for.
	}
	h.claim, h.doubted, h.until = claim{}, false, 0
}
