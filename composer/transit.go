package composer

import (
	"cmp"
	"slices"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
)

const (
	// preparedLife outlasts the longest wait of an ingress for an answer.
	preparedLife = 2 * answerTimeout << timeoutDoubles
	// turnLife outlasts its longest pause before it asks again.
	turnLife = 3 * retryPause << conflictDoubles
)

// serve plays this router's part in a claim, as its ingress, its far end, or a
// router between them.
func (c *Composer) serve(from ident.Router, message *wire.Claim) {
	if message.Neighbor(from) != c.self {
		return
	}
	for _, b := range message.Boxes {
		for p := range b.Pieces() {
			m := c.open(p)
			assigned, led := m.assignment(c.self), m.ingress
			m.serve(message.Terms)
			if m.close(); m.assignment(c.self) != assigned || m.ingress != led {
				c.unassigned.Add(*p)
			}
		}
	}
	c.sendClaims()
}

func (m *matter) serve(t wire.Terms) {
	h := m.holdOf(t.Path.First())
	if h == nil {
		if t.Stage == wire.Prepare {
			m.reject(t, m.holds[0].ingress)
		}
		return
	}
	prepared := h.id == t.ID && h.prepared == claim{t.Path, t.Plane}
	switch t.Stage {
	case wire.Prepare:
		m.prepare(h, t)
	case wire.Ready, wire.Reject:
		m.answer(t)
	case wire.Commit:
		if !prepared {
			m.reject(t, "")
		} else if t.Path.Last() != m.self {
			m.pass(t)
		} else {
			m.install(h, t)
		}
	case wire.Done:
		if (!prepared || !m.install(h, t)) && h.path != t.Path {
			t.Stage = wire.Release // The routers beyond have adopted it in vain.
			m.pass(t)
		}
		if !prepared {
			m.reject(t, "")
		}
	case wire.Release:
		if h.path == t.Path {
			m.release(h)
		} else {
			m.pass(t)
		}
	case wire.Broken:
		m.broken(h, t)
	case wire.Remind:
		if !h.held() && m.recall(h, t) {
			m.pass(t)
		}
	}
}

// answer takes a message to the ingress, which may be this router.
func (m *matter) answer(t wire.Terms) {
	if t.Path.First() == m.self {
		m.answered(t)
	} else {
		m.pass(t)
	}
}

func (m *matter) reject(t wire.Terms, rival ident.Router) {
	t.Stage, t.Rival = wire.Reject, rival
	m.answer(t)
}

func (m *matter) prepare(h *hold, t wire.Terms) {
	// It is noted even if it must wait, so that a rival who has made way for it
	// does not come back first.
	if m.acceptable(t.Path) {
		h.prepared, h.id, h.preparedUntil = claim{t.Path, t.Plane}, t.ID, m.now.plus(preparedLife)
	}
	if !m.admit(t) {
		return
	}
	next := t.Path.After(m.self)
	if next == "" {
		t.Stage = wire.Ready
	}
	t.Alters = t.Alters || next != m.via.Neighbor
	m.pass(t)
}

// install adopts a claim. The routers beyond have done so already, so the packets
// never meet a loop.
func (m *matter) install(h *hold, t wire.Terms) bool {
	if !m.admit(t) {
		return false
	}
	if h.held() && h.path != t.Path {
		m.release(h)
	}
	*h = hold{ingress: h.ingress, claim: h.prepared}
	m.inherited = 0
	if !m.aim(t.Path.After(m.self)) {
		m.via = adjacency.Link{} // The path ends here, though an inherited one did not.
	}
	t.Stage = wire.Done
	m.answer(t)
	return true
}

// admit reports whether the router could adopt a claim now, and rejects it if not.
func (m *matter) admit(t wire.Terms) bool {
	live := func(r ident.Router) bool { return r == "" || m.greeted.Has(r) }
	next := t.Path.After(m.self)
	var rival ident.Router
	switch {
	case t.Path.First() != m.self && m.wouldMisleadOwn(t.Path):
		rival = m.self
	case !m.acceptable(t.Path), !live(t.Path.Before(m.self)):
	case next != "" && len(m.neighbors.LinksTo(next, m.piece.Family())) == 0:
	case next != m.via.Neighbor && m.mayHaveUnknownRival():
	default:
		if rival = m.contest(t.Path); rival == "" {
			return true
		}
	}
	m.reject(t, rival)
	return false
}

// contest returns an ingress whose claim on the same packets goes another way from
// here. If its name is the higher, it is told to make way. The claim waits all the
// same, since the rival's packets must not follow it.
func (m *matter) contest(path paths.Path) (rival ident.Router) {
	ingress := path.First()
	// The answers to a symmetric set can retrace only one path.
	exclusive := path.Last() == m.self && m.demand.Symmetric()
	clashes := func(other paths.Path) bool {
		return !other.IsZero() && (exclusive || other.From(m.self) != path.From(m.self))
	}
	for i := range m.holds {
		switch h := &m.holds[i]; {
		case h.ingress == ingress:
		case h.ingress < ingress && (clashes(h.path) || clashes(h.prepared.path) && m.awaitsTurn(h)):
			return h.ingress
		case clashes(h.path):
			// A gateway that has just started takes every source for its own.
			if rival = cmp.Or(rival, h.ingress); !m.ownsSource(ingress) {
				continue
			}
			notice := h.terms(wire.Broken, 0)
			notice.Dead, notice.Rival = true, ingress
			m.broken(h, notice)
		}
	}
	return rival
}

// awaitsTurn reports whether a prepared claim is likely to be asked for again.
func (m *matter) awaitsTurn(h *hold) bool {
	return !h.preparedUntil.plus(turnLife-preparedLife).reached(m.now) && m.ownsSource(h.ingress)
}

func (m *matter) ownsSource(r ident.Router) bool {
	return m.Composer.owners.AtMirror(m.piece).Value.Has(r)
}

// mayHaveUnknownRival reports whether a neighbour may still be sending us another
// ingress's packets on a claim from before we started. That takes a source with
// several owners, or one that a default route's owner may wrongly think its own.
func (m *matter) mayHaveUnknownRival() bool {
	if m.acquainted {
		return false
	}
	sources := m.Composer.owners.AtMirror(m.piece)
	return sources.Bits() == 0 || sources.Value.Len() > 1
}

// broken takes news from downstream to the ingress.
func (m *matter) broken(h *hold, t wire.Terms) {
	if h.path != t.Path && (h.held() || m.inherited == 0 || !m.recall(h, t)) {
		return
	}
	h.doubted = true
	if m.pass(t); t.Dead && h.ingress == m.self {
		m.ingress.rival = t.Rival
		m.shut(h)
	}
}

// recall takes a neighbour's word for a claim from before we started. That changes
// no route. It keeps rivals off, and tells an ingress what to confirm.
func (m *matter) recall(h *hold, t wire.Terms) bool {
	if !m.acceptable(t.Path) || m.via.Neighbor != "" && m.via.Neighbor != t.Path.After(m.self) {
		return false
	}
	h.claim, h.until = claim{t.Path, t.Plane}, m.now.plus(m.settings.Grace)
	return true
}

// sendClaims sends what the last round has queued. A packet's messages go in the
// order of their stages, so that a release never undoes the claim that follows it.
func (c *Composer) sendClaims() {
	if len(c.claimsOut.List) > 0 {
		c.nextID += 2
	}
	for _, m := range claimMessages(c.claimsOut.List) {
		c.out.Send = append(c.out.Send, wire.Addressed{To: m.Neighbor(c.self), Message: m})
	}
	c.claimsOut = headerspace.Classes[wire.Terms]{}
}

func claimMessages(classes []headerspace.Class[wire.Terms]) []*wire.Claim {
	slices.SortStableFunc(classes, func(a, b headerspace.Class[wire.Terms]) int { return cmp.Compare(a.Value.Stage, b.Value.Stage) })
	var messages []*wire.Claim
	for _, class := range classes {
		for part := range slices.Chunk(class.Boxes, wire.MaxBoxes) {
			messages = append(messages, &wire.Claim{Terms: class.Value, Boxes: part})
		}
	}
	return messages
}

// Reminders returns what a neighbour that may have restarted must know of the
// claims that we share with it.
func (c *Composer) Reminders(to ident.Router) []*wire.Claim {
	var classes headerspace.Classes[wire.Terms]
	for box, b := range c.bindings.m.All() {
		for _, h := range b.Value().holds {
			for _, stage := range []wire.Stage{wire.Remind, wire.Broken} {
				if t := h.terms(stage, 0); h.held() && t.Neighbor(c.self) == to {
					classes.Add(t, box)
				}
			}
		}
	}
	return claimMessages(classes.List)
}
