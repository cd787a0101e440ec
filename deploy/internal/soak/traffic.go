package soak

import (
	"context"
	"sync"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/internal/ident"
)

const (
	// rate is each stream's packets a second.
	rate = 200
	// window is the life of a probe. It bounds the soak's memory, and dates a violation.
	window = 2 * time.Second
)

// underTraffic calls do while every class flows in both families. A violation ends
// do's context, and is returned in place of its error.
func (s *Soak) underTraffic(ctx context.Context, do func(context.Context) error) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	flowing, stop := context.WithCancel(ctx)
	var streams sync.WaitGroup
	for _, c := range classes {
		for _, f := range families {
			streams.Go(func() {
				if err := s.stream(flowing, c, f); err != nil {
					fail(err)
				}
			})
		}
	}
	if err := do(ctx); err != nil {
		fail(err)
	}
	stop()
	streams.Wait()
	return context.Cause(ctx)
}

// stream runs one probe after another until ctx ends. Each starts before the last has
// stopped, and has a port of its own, so that no late packet passes for the next one's.
func (s *Soak) stream(ctx context.Context, c class, f lab.Family) error {
	o := probe.Options{Family: f, Rate: rate, Cold: true}
	o.Watch = string(map[class]ident.Router{inspected: s.policy.waypoint, diverted: s.policy.avoided}[c])
	judgeLast := func() error { return nil }
	for turn := 0; ctx.Err() == nil; turn++ {
		// The first port is left to the check of the routes.
		o.Port = c.port + 1 + uint16(turn%(classPorts-1))
		began := s.journal.now()
		p, err := probe.Start(ctx, s.lab, string(s.policy.source.Name), string(s.policy.sink.Name), o)
		if err != nil {
			_ = judgeLast() // It only has to stop.
			return err
		}
		err = judgeLast()
		judgeLast = func() error { return s.judge(p, c, f, began) }
		if err != nil {
			_ = judgeLast()
			return err
		}
		_ = sleep(ctx, window) // The loop looks at ctx.
	}
	return judgeLast()
}

// judge stops a probe, and holds its packets against the policy.
func (s *Soak) judge(p *probe.Probe, c class, f lab.Family, began lab.Duration) error {
	ended := s.journal.now()
	r, err := p.Stop()
	if err != nil {
		return err
	}
	arrived := r.Sent - r.Lost
	s.journal.count(c, r.Sent, arrived)
	violation := func(n int, what string) error {
		return failf(Violation, "%d %v packets of the class %s, sent from %s to %s between %v and %v, %s",
			n, f, c.name, s.policy.source.Name, s.policy.sink.Name, time.Duration(began), time.Duration(ended), what)
	}
	switch {
	case c == denied && arrived > 0:
		return violation(arrived, "arrived")
	case c == inspected && r.Bypassed > 0:
		return violation(r.Bypassed, "arrived without passing "+string(s.policy.waypoint))
	case c == diverted && r.Seen > 0:
		return violation(r.Seen, "were seen at "+string(s.policy.avoided))
	}
	return nil
}
