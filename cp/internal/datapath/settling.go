package datapath

import "time"

// Settled reports whether the FIB is worth proposing. A switch that has restarted has
// an empty one, which should not take the place of its last while the controller is on its way.
func (s *Switch) Settled() bool { return s.settling.at.IsZero() }

const (
	// A FIB settles at a barrier after its first rules, or quietWait after the latest
	// of them, and in any case controllerWait after the start.
	quietWait      = 500 * time.Millisecond
	controllerWait = 10 * time.Second
)

type settling struct {
	// at is zero once the FIB has settled.
	at, limit time.Time
	begun     bool
}

func newSettling(c Config, now time.Time) settling {
	if !c.Controller.IsValid() {
		return settling{}
	}
	return settling{at: now.Add(controllerWait), limit: now.Add(controllerWait)}
}

func (s *settling) changed(now time.Time) {
	if !s.at.IsZero() {
		s.begun, s.at = true, now.Add(min(quietWait, s.limit.Sub(now)))
	}
}

func (s *settling) barrier() {
	if s.begun {
		s.at = time.Time{}
	}
}

func (s *settling) tick(now time.Time) {
	if !now.Before(s.at) {
		s.at = time.Time{}
	}
}
