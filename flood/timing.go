package flood

import "time"

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// retryGap is the first wait before a question is asked again, and the spacing
// of frames that are triggered without pause.
func retryGap(hello time.Duration) time.Duration { return min(hello/8, 50*time.Millisecond) }

// burst is how many triggered frames may go back to back. A handshake takes three.
const burst = 6

// A limiter spaces frames out once a burst is spent. The zero value allows one.
type limiter struct{ at time.Time }

// next returns the first time at which allow succeeds.
func (l *limiter) next() time.Time { return l.at }

func (l *limiter) allow(now time.Time, gap time.Duration) bool {
	if now.Before(l.at) {
		return false
	}
	l.at = later(l.at, now.Add(-(burst-1)*gap)).Add(gap)
	return true
}
