package flood

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/stream"
	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/moment"
)

const (
	defaultJitter = 25 * time.Millisecond
	// credit is how much of an unused budget may be saved up, beside the jitter.
	credit = 100 * time.Millisecond
	// maxDebt bounds how long hellos and greetings beyond the budget are remembered.
	maxDebt = 2 * time.Second
	// Messages get one part in leastShare of the budget, even if hellos take it all.
	leastShare = 10
	// framesPerSecond is the least number of frames into which a budget is cut, so
	// that an urgent message does not wait long behind one.
	framesPerSecond = 4
)

// air decides when a port's frames leave.
type air struct {
	medium Medium
	shared bool
	jitter time.Duration
	// turn is when the frames that wait out the jitter leave together, or zero.
	turn time.Time

	// paid is when all that was sent is within the budget, and owed when messages
	// may have their least share again.
	paid, owed time.Time
	// throttled is when the messages that wait for the budget may go, or zero.
	throttled time.Time
}

// survey brings p's view of its medium up to date.
func (n *Node) survey(p *port) {
	several := slices.ContainsFunc(p.live, func(a *adjacency) bool { return a.name != p.live[0].name })
	p.shared = p.medium.Sharing == Shared || p.medium.Sharing == Detected && (several || slices.Contains(n.wireless, p.index))
	switch {
	case !p.shared || !n.radio.Jitter:
		p.jitter, p.turn = 0, time.Time{}
	case p.medium.MaxJitter > 0:
		p.jitter = min(p.medium.MaxJitter, n.hello/4)
	default:
		p.jitter = min(defaultJitter, n.hello/10)
	}
}

// hasTurn reports whether a frame that is ready may leave p now. If not, p's turn is set.
func (n *Node) hasTurn(now time.Time, p *port) bool {
	if p.jitter > 0 && p.turn.IsZero() {
		p.turn = now.Add(time.Duration(n.draw() % uint64(p.jitter)))
	}
	return !now.Before(p.turn)
}

// mayPrompt is hasTurn for a triggered hello or a greeting, which l spaces by gap.
func (n *Node) mayPrompt(now time.Time, p *port, l *limiter, gap time.Duration) bool {
	return !now.Before(l.next()) && n.hasTurn(now, p) && l.allow(now, gap)
}

// mayCarry is hasTurn for messages and acknowledgements, which also wait for the
// budget. Urgent messages may borrow one frame.
func (n *Node) mayCarry(now time.Time, p *port) bool {
	at := moment.Earlier(p.paid, p.owed)
	if slices.ContainsFunc(p.duties, func(d duty) bool { return d.urgent() && d.state() >= stream.Fresh }) {
		at = at.Add(-p.cost(p.frameSize(p.mtu)))
	}
	if p.medium.Budget <= 0 || !now.Before(at) {
		p.throttled = time.Time{}
		return n.hasTurn(now, p)
	}
	if p.throttled.IsZero() {
		n.counters.Throttled++
	}
	p.throttled = at
	return false
}

// cost is the time in which the budget pays for so many bytes.
func (a *air) cost(bytes int) time.Duration {
	if a.medium.Budget <= 0 {
		return 0
	}
	return time.Duration(bytes) * time.Second / time.Duration(a.medium.Budget)
}

// charge books a frame that has left.
func (a *air) charge(now time.Time, t wire.Type, bytes int) {
	cost := a.cost(bytes)
	paid := later(a.paid, now.Add(-credit-a.jitter)).Add(cost)
	if t == wire.Data || t == wire.Bundle {
		a.paid, a.owed = paid, now.Add(leastShare*cost)
	} else {
		a.paid = moment.Earlier(paid, later(a.paid, now.Add(maxDebt)))
	}
}

// frameSize returns the size of frames for messages, on a link that takes mtu.
func (a *air) frameSize(mtu int) int {
	if a.medium.Budget > 0 {
		return min(mtu, max(a.medium.Budget/framesPerSecond, wire.MinMTU))
	}
	return mtu
}

// slack is how much longer an answer may take than on a free link, if the other
// end has settings like ours.
func (p *port) slack() time.Duration { return 2 * (p.jitter + p.cost(p.frameSize(p.mtu))) }

// endTurn closes a Drain.
func (a *air) endTurn(now time.Time) {
	if !now.Before(a.turn) {
		a.turn = time.Time{}
	}
}

// deadline returns the earlier of at and the time when waiting frames may leave.
func (a *air) deadline(at time.Time) time.Time {
	if !a.turn.IsZero() {
		at = moment.Earlier(at, a.turn)
	}
	if !a.throttled.IsZero() {
		at = moment.Earlier(at, a.throttled)
	}
	return at
}
