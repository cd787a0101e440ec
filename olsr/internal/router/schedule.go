package router

import (
	"time"

	"github.com/magnalium/magnalium/internal/moment"
)

// A schedule spaces out the messages of one kind.
type schedule struct {
	minInterval time.Duration
	// due is zero when no message is wanted.
	due       time.Time
	notBefore time.Time
}

// request asks for a message at t, or as soon after as the minimum interval allows.
func (s *schedule) request(t time.Time) {
	if t.Before(s.notBefore) {
		t = s.notBefore
	}
	s.due = moment.Sooner(s.due, t)
}

func (s *schedule) sent(now time.Time) { s.due, s.notBefore = time.Time{}, now.Add(s.minInterval) }

// isDue and earlier take the zero time for never.
func isDue(t, now time.Time) bool { return !t.IsZero() && !now.Before(t) }

// maxJitter is TP_MAXJITTER, and that of every triggered message.
func (r *Router) maxJitter() time.Duration {
	return min(r.config.HelloInterval, r.config.TCInterval) / 4
}

// jitter returns a delay as RFC 5148 describes.
func (r *Router) jitter(limit time.Duration) time.Duration {
	return time.Duration(r.random.Int64N(int64(limit) + 1))
}

func (r *Router) jitterIf(wanted bool, limit time.Duration) time.Duration {
	if !wanted {
		return 0
	}
	return r.jitter(limit)
}

// departure returns when to forward what is in no hurry: within limit, and with
// other messages if any are to leave by then. That makes few packets and few wakings.
func (r *Router) departure(now time.Time, limit time.Duration) time.Time {
	switch latest := now.Add(limit); {
	case r.nextDeparture.After(now) && !r.nextDeparture.After(latest):
	case !r.nextHellos.After(latest):
		r.nextDeparture = r.nextHellos
	default:
		r.nextDeparture = latest.Add(-r.jitter(limit / 4))
	}
	return r.nextDeparture
}

// A router may hurry a burst of messages, and then one in each hurryInterval. More
// is a storm, in which a packet for each message would overload its neighbours.
const (
	hurryBurst    = 24
	hurryInterval = 250 * time.Millisecond
	stormJitter   = 100 * time.Millisecond
)

// hurry reports whether one more message may be hurried, and counts it.
func (r *Router) hurry(now time.Time) bool {
	if r.rested.Before(now) {
		r.rested = now
	}
	if r.rested.Sub(now) >= hurryBurst*hurryInterval {
		return false
	}
	r.rested = r.rested.Add(hurryInterval)
	return true
}
