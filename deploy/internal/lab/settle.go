package lab

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// An agent whose claim is refused doubles its pause before it asks again. So a lull
// proves rest if it outlasts the talk before it, within these bounds.
const shortestLull, longestLull = 500 * time.Millisecond, 9 * time.Second

var errTalking = errors.New("the agents are still exchanging paths and claims")

// awaitPolicy waits until the agents have decided on the packets that the policy
// governs. Where a plane complies, the end is known. Elsewhere a compliant path may
// or may not turn up, so the agents must also have stopped talking.
func (l *Lab) awaitPolicy(ctx context.Context, started time.Time) error {
	var talk string
	var since time.Time
	return Await(ctx, func() error {
		now, err := l.messageCounts(ctx)
		if err != nil {
			return err
		}
		if now != talk {
			asked := time.Now()
			if open, err := l.checkPolicy(ctx); err != nil || !open {
				return err
			}
			// The next round sees whether anything was said during the check.
			talk, since = now, asked
			return errTalking
		}
		if time.Since(since) < min(max(since.Sub(started), shortestLull), longestLull) {
			return errTalking
		}
		return nil
	})
}

// checkPolicy traces samples of the governed packets. It reports whether there is
// one that no plane delivers within the policy.
func (l *Lab) checkPolicy(ctx context.Context) (open bool, err error) {
	parts := l.graph().Parts()
	for _, f := range families {
		for j, dst := range l.Routers {
			if !l.governs(dst, f) {
				continue
			}
			for i, src := range l.Routers {
				if i == j || parts[i] != parts[j] {
					continue
				}
				for _, p := range l.samples(src, dst, f) {
					t, err := l.TracePacket(ctx, string(src.Name), p)
					if err != nil {
						return false, err
					}
					known, err := t.settled()
					if err != nil {
						return false, fmt.Errorf("for %s, %w", p.query().Encode(), err)
					}
					open = open || !known
				}
			}
		}
	}
	return open, nil
}

// samples returns a packet with no protocol, and one for each requirement on the
// path between two routers.
func (p *Plan) samples(src, dst Router, f Family) []Packet {
	first := func(list []string) string {
		if len(list) == 0 {
			return ""
		}
		return list[0]
	}
	lowest := func(ports []string) string {
		port, _, _ := strings.Cut(first(ports), "-")
		return port
	}
	packets := []Packet{{Src: src.Addr(f), Dst: dst.Addr(f)}}
	add := func(proto, dport, sport []string) {
		if sample := (Packet{src.Addr(f), dst.Addr(f), first(proto), lowest(dport), lowest(sport)}); !slices.Contains(packets, sample) {
			packets = append(packets, sample)
		}
	}
	for _, r := range p.Policy {
		if !r.Deny && r.covers(src, dst, f) {
			add(r.Match.Proto, r.Match.DPort, r.Match.SPort)
		}
		if r.Symmetric && r.covers(dst, src, f) {
			add(r.Match.Proto, r.Match.SPort, r.Match.DPort)
		}
	}
	return packets
}

// settled fails if a trace in a network without faults has yet to change, and
// otherwise reports whether it is known to be final.
func (t Trace) settled() (bool, error) {
	if t.Outcome == "denied" {
		return true, nil
	}
	for _, p := range t.Planes {
		switch {
		case p.Verdict == "violation":
		case p.Name == "sdn" && p.Verdict == "black-hole":
			return false, nil // The controller drops what it finds no compliant path for.
		case p.Verdict != "ok":
			return false, fmt.Errorf("the verdict on %s is %s", p.Name, p.Verdict)
		case t.Outcome != "delivered" || t.Plane != p.Name && !slices.Equal(t.Path, p.Path):
			return false, fmt.Errorf("%s complies, but is not in use yet", p.Name)
		default:
			return true, nil
		}
	}
	return false, nil
}

// AwaitSilence waits until no agent has sent or received a message for a second.
func (l *Lab) AwaitSilence(ctx context.Context) error {
	var talk string
	var since time.Time
	return Await(ctx, func() error {
		now, err := l.messageCounts(ctx)
		if now != talk {
			talk, since = now, time.Now()
		}
		if err == nil && time.Since(since) < time.Second {
			return errTalking
		}
		return err
	})
}

// messageCounts returns a text that changes whenever an agent sends or receives a message.
func (l *Lab) messageCounts(ctx context.Context) (string, error) {
	var counts strings.Builder
	err := each(ctx, l.Routers, func(r Router) error {
		metrics, err := l.Get(ctx, string(r.Name), "/metrics")
		for line := range strings.Lines(string(metrics)) {
			if strings.HasPrefix(line, "magnalium_messages_") {
				counts.WriteString(line)
			}
		}
		return err
	})
	return counts.String(), err
}
