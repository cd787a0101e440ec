package flood

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

const (
	// A router is moving after startChanges changes within churnSpan, or within
	// churnHellos if that is longer. It stays so for half that time after each
	// change that leaves the count at keepChanges.
	churnSpan                 = 20 * time.Second
	churnHellos               = 20
	startChanges, keepChanges = 6, 4
	// changesPerLink is the most that one link adds, so that it cannot decide alone.
	changesPerLink = 3
	maxChanges     = 64

	// A moving router sends hellos so many times faster, but not below
	// fastestHello, at which a busy host would lose links for being late.
	haste        = 3
	fastestHello = 25 * time.Millisecond

	// steadierBy is the lead in quality for which the steadiest link is changed.
	steadierBy = 0.2
)

// A change is a link that became sound, or stopped being so.
type change struct {
	at          time.Time
	link        linkKey
	incarnation uint64
	gained      bool
	// until is when the moving was to end before this change.
	until time.Time
}

// mobility tracks the churn of a router's own links.
type mobility struct {
	changes []change
	moving  bool
	until   time.Time
	// steadiest is nil unless the router is moving.
	steadiest *adjacency
}

// Moving reports whether this router's links churn.
func (n *Node) Moving() bool { return n.mobility.moving }

// observe counts a change in whether a is sound, unless something other than our
// own movement explains it.
func (n *Node) observe(now time.Time, a *adjacency) {
	sound := a.usable() && !a.weak()
	if sound == a.sound {
		return
	}
	m, excused := &n.mobility, a.excused
	a.sound, a.excused = sound, false
	if n.noteStall(now); !n.radio.Mobility || excused || a.moving || now.Sub(n.stalled) < 2*missedHellos*n.restingHello {
		return
	}
	span := max(churnSpan, churnHellos*n.restingHello)
	m.changes = slices.DeleteFunc(m.changes, func(c change) bool { return now.Sub(c.at) > span })
	if m.forgetEarlierRun(a.name, a.incarnation) {
		return
	}
	m.record(change{now, linkKey{a.name, a.port.index}, a.incarnation, sound, m.until}, 2*n.restingHello)
	if churn := m.churn(); churn >= startChanges || m.moving && churn >= keepChanges {
		m.until = now.Add(span / 2)
	}
}

// forgetEarlierRun drops the changes of a neighbour that turns out to have
// restarted, and reports whether there were any.
func (m *mobility) forgetEarlierRun(name ident.Router, incarnation uint64) bool {
	before := len(m.changes)
	m.changes = slices.DeleteFunc(m.changes, func(c change) bool { return c.link.neighbor == name && c.incarnation != incarnation })
	return len(m.changes) < before
}

// retract takes back the loss of a link since some time. If that was the last
// change, the moving that it caused goes with it.
func (m *mobility) retract(link linkKey, since time.Time) {
	i := slices.IndexFunc(m.changes, func(c change) bool { return c.link == link && !c.gained && !c.at.Before(since) })
	if i < 0 {
		return
	}
	if i == len(m.changes)-1 {
		m.until = m.changes[i].until
	}
	m.changes = slices.Delete(m.changes, i, i+1)
}

// record adds a change. Neighbours that come or go together on one interface are
// one cable to a switch, and count as the first of their names.
func (m *mobility) record(c change, together time.Duration) {
	for i, old := range slices.Backward(m.changes) {
		if old.link.link != c.link.link {
			continue
		}
		if old.gained != c.gained || c.at.Sub(old.at) > together {
			break
		}
		if c.link.neighbor < old.link.neighbor {
			m.changes[i].link, m.changes[i].incarnation = c.link, c.incarnation
		}
		return
	}
	m.changes = append(m.changes[max(len(m.changes)+1-maxChanges, 0):], c)
}

// churn counts the changes. A gain counts only if it makes up for a loss, so a
// cold start is none. Nor is one outage: a loss must follow such a gain.
func (m *mobility) churn() int {
	perLink := map[linkKey]int{}
	gains, losses, turnover := 0, 0, false
	for _, c := range m.changes {
		if perLink[c.link] == changesPerLink || c.gained && gains == losses {
			continue
		}
		if perLink[c.link]++; c.gained {
			gains++
		} else {
			losses, turnover = losses+1, gains > 0
		}
	}
	if !turnover {
		return 0
	}
	return gains + losses
}

// reviewMobility starts or ends the moving, and picks the steadiest link.
func (n *Node) reviewMobility(now time.Time) {
	m := &n.mobility
	moving := n.radio.Mobility && now.Before(m.until)
	var steadiest *adjacency
	if moving {
		steadiest = n.pickSteadiest()
	}
	if moving == m.moving && steadiest == m.steadiest {
		return
	}
	m.moving, m.steadiest, n.unsettled = moving, steadiest, true
	n.retime(now)
	for _, p := range n.ports {
		p.spread(now)
	}
}

// pickSteadiest keeps the link that was picked, or else takes the one that has
// been up longest, unless another is clearly better.
func (n *Node) pickSteadiest() *adjacency {
	var links []*adjacency
	for _, r := range n.peers {
		links = append(links, r.links...)
	}
	slices.SortStableFunc(links, func(a, b *adjacency) int { return a.since.Compare(b.since) })
	best := n.mobility.steadiest
	for _, a := range links {
		if a.usable() && (best == nil || !best.usable() || a.steadiness() > best.steadiness()+steadierBy) {
			best = a
		}
	}
	if best != nil && !best.usable() {
		return nil
	}
	return best
}

// steadiness ranks sound links above weak ones, then those to routers at rest
// above the others, and then by the quality that is expected.
func (a *adjacency) steadiness() float64 {
	score := max(min(a.verdict.forecast, a.theirs.Quality), 0)
	if !a.moving {
		score += 2
	}
	if !a.weak() {
		score += 4
	}
	return score
}

// unsteady reports whether an end of a is moving and has a steadier link.
func (n *Node) unsteady(a *adjacency) bool {
	return n.mobility.moving && a != n.mobility.steadiest || a.moving && !a.theirs.Steadiest
}
