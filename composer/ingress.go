package composer

import (
	"cmp"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
	"github.com/magnalium/magnalium/verify"
)

// ingress is what only the router that makes a claim knows of it.
type ingress struct {
	step Step // by which the claim that is held was picked
	weak bool // whether its path is
	// proven records that a plane has delivered the packet within the policy.
	proven  bool
	rival   ident.Router
	attempt attempt
}

// An attempt is a claim on its way to being held.
type attempt struct {
	claim
	// stage is Prepare or Commit while an answer is awaited, and then the answer.
	stage wire.Stage
	id    uint64
	// alters is whether some router must change its next hop for it, and altering
	// whether one may have done so.
	alters, altering bool
	backoff
}

// lead moves the claim that this router holds as an ingress towards the best path.
func (m *matter) lead() {
	own, a := m.holdOf(m.self), &m.ingress.attempt
	if own == nil {
		m.ingress = ingress{rival: m.holds[0].ingress}
		return
	}
	want, step := m.pick(own)
	if want.path.IsZero() {
		m.ingress.rival = ""
	}
	switch {
	case !own.held():
	case want.path.IsZero() || own.doubted:
		own.until = sooner(own.until, m.now.plus(m.settings.Grace))
	default:
		own.until = 0
	}
	if want == own.claim {
		m.ingress.step = step
	}
	m.ingress.weak = own.held() && m.weaknessOf(own.path) != paths.Sound
	// What is in doubt is confirmed if there is nothing better. What is inherited
	// is confirmed first, since a change is safe only from a path that is known.
	if own.held() && (m.inherited != 0 || own.doubted && want.path.IsZero()) {
		want = own.claim
	}

	if a.stage == wire.Commit {
		if !a.due.reached(m.now) {
			return // Giving it up would cost packets, and an answer is sure to come.
		}
		m.abandon(own)
	}
	switch {
	case want.path.IsZero(), want == own.claim && !own.doubted:
		*a = attempt{}
		return
	case want != a.claim:
		*a = attempt{claim: want, backoff: backoff{timeouts: a.timeouts}}
	case a.stage == wire.Ready:
		m.commit(own)
		return
	case !a.due.reached(m.now):
		return
	case a.stage != wire.Reject:
		a.timedOut()
	}
	a.stage, a.id = wire.Prepare, m.nextID
	a.asked(m.now)
	m.prepare(own, a.terms(wire.Prepare, a.id))
}

// commit has the routers adopt a prepared claim. The ingress goes on forwarding
// meanwhile only if no mixture of the two paths misses a waypoint.
func (m *matter) commit(own *hold) {
	a, patience := &m.ingress.attempt, instant(1).plus(m.settings.Grace/10)
	switch {
	case !a.alters:
	case m.inherited != 0 && !own.held() && !patience.reached(m.now):
		// The plane that gave the inherited path may not be back yet. The wait is short,
		// since the grace time of the routers beyond began before ours.
		a.stage = wire.Reject
		a.refused(m.now, m.jitter, urgentDoubles)
		a.due = sooner(a.due, patience)
		return
	case m.inherited != 0 || !m.demand.KeepsWaypoints(own.path, a.path):
		m.interrupt(own)
	}
	a.stage, a.altering = wire.Commit, a.alters
	a.asked(m.now)
	m.pass(a.terms(wire.Commit, a.id))
}

// abandon gives up a commit. Some routers may have adopted it, so the old path is
// no longer known to be whole.
func (m *matter) abandon(own *hold) {
	if m.ingress.attempt.altering {
		m.interrupt(own)
	}
	m.ingress.attempt.stage, m.ingress.attempt.altering = wire.Prepare, false
	own.unprepare()
}

func (m *matter) interrupt(own *hold) {
	if own.held() || m.inherited != 0 {
		m.counters.Interruptions++
	}
	m.shut(own)
}

// shut stops forwarding on our own claim.
func (m *matter) shut(own *hold) {
	if m.inherited = 0; own.held() {
		m.release(own)
	}
}

// answered takes the answer to our attempt.
func (m *matter) answered(t wire.Terms) {
	a := &m.ingress.attempt
	switch {
	case a.id != t.ID || a.path != t.Path || a.stage == wire.Reject:
	case t.Stage == wire.Ready:
		a.stage, a.alters = wire.Ready, t.Alters
	case t.Stage == wire.Done:
		m.ingress.rival, m.ingress.step, *a = "", Claimed, attempt{}
	default:
		own, doubles := m.holdOf(m.self), uint8(retryDoubles)
		m.abandon(own)
		if own.until != 0 || m.inherited != 0 {
			doubles = urgentDoubles
		} else if t.Rival != "" {
			doubles = conflictDoubles
		}
		m.ingress.rival, a.stage = t.Rival, wire.Reject
		a.refused(m.now, m.jitter, doubles)
	}
}

// pick runs the first three steps of the choice over whole paths. After the first
// hop a path may be any that the neighbour has announced.
func (m *matter) pick(own *hold) (claim, Step) {
	if m.demand.Follows(m.sources, m.owners) {
		if back := m.retrace.At(m.piece); !back.path.IsZero() && m.acceptable(back.path) {
			return back, Claimed
		}
		return claim{}, Drop
	}
	best, step, least := claim{}, Drop, paths.Weakest+1
	// enter reports whether no later path can win.
	enter := func(path paths.Path, plane ident.Plane, by Step) bool {
		if !m.complies(path) {
			return false
		}
		m.ingress.proven = true
		if weakness := m.weaknessOf(path); weakness < least {
			best, step, least = claim{path, plane}, by, weakness
		}
		return least == paths.Sound
	}
	for _, plane := range m.settings.Planes {
		if enter(plane.Table.Path(m.piece), plane.Name, Verified) {
			return best, step
		}
	}
	for _, plane := range m.settings.Planes {
		if enter(m.shortestBy(plane.Table.Proposed(m.piece)), plane.Name, Proposed) {
			return best, step
		}
	}
	if m.settings.Repair && m.ingress.proven && (!own.held() || own.doubted || !enter(own.path, "", Repair)) {
		enter(m.shortestBy(m.neighbors.Links(m.piece.Family())), "", Repair)
	}
	return best, step
}

// shortestBy returns the shortest of the least weak compliant paths that start with
// one of the links.
func (m *matter) shortestBy(links []adjacency.Link) paths.Path {
	var best paths.Path
	consider := func(next ident.Router, tail paths.Path) {
		path := paths.Extend(m.self, next, tail)
		if (best.IsZero() || cmp.Or(cmp.Compare(m.weaknessOf(path), m.weaknessOf(best)), cmp.Compare(path.Len(), best.Len())) < 0) && m.complies(path) {
			best = path
		}
	}
	for _, l := range links {
		for _, plane := range m.settings.Planes {
			consider(l.Neighbor, plane.Table.Heard(l.Neighbor, m.piece))
		}
		if o := m.offers.At(l.Neighbor, m.piece); !o.Held {
			consider(l.Neighbor, o.Path)
		}
	}
	return best
}

func (m *matter) complies(path paths.Path) bool {
	if verify.Judge(path, m.owners) != verify.OK || m.demand.Check(path).Breaks() {
		return false
	}
	// Another owner of the source would keep the answers for itself.
	return !m.demand.Symmetric() ||
		!path.Meets(m.sources.Without(m.self)) && !m.policy.ReverseDemand(m.piece).Check(path.Reverse()).Breaks()
}
