package stream

import "time"

const (
	firstTimeout = 50 * time.Millisecond
	minTimeout   = 10 * time.Millisecond
	maxTimeout   = 30 * time.Second
	maxDoublings = 5

	firstWindow = 16
	minWindow   = 4
	// queueDelay is how much the round trip may swell before the window shrinks.
	queueDelay = 25 * time.Millisecond
)

// A path is what a sender knows of the way to its receiver. The window follows
// delay rather than loss, which on a radio says little about congestion.
type path struct {
	smooth, spread, least, latest time.Duration
	// window is the most segments that may be on their way.
	window int
	// slack is the delay that the two ends may add on purpose.
	slack time.Duration
}

// sample takes a round trip, from an acknowledgement that covered n new segments.
func (p *path) sample(rtt time.Duration, n int) {
	rtt = min(max(rtt, time.Microsecond), maxTimeout)
	if p.smooth == 0 {
		p.smooth, p.spread, p.least = rtt, rtt/2, rtt
	}
	p.spread += ((p.smooth - rtt).Abs() - p.spread) / 4
	p.smooth += (rtt - p.smooth) / 8
	p.least, p.latest = min(p.least, rtt), rtt
	if rtt > 2*p.least+queueDelay+p.slack {
		p.window = max(p.window-1, minWindow)
	} else {
		p.window = min(p.window+n, windowSegments)
	}
}

// timeout is the wait for an acknowledgement after so many that never came.
func (p *path) timeout(timeouts int) time.Duration {
	base := firstTimeout + p.slack
	if p.smooth > 0 {
		base = p.smooth + max(4*p.spread, minTimeout+p.slack/2)
	}
	return min(base<<min(timeouts, maxDoublings), maxTimeout)
}

// patience is the age at which a segment that was overtaken counts as lost.
func (p *path) patience() time.Duration { return p.latest + p.smooth/4 }
