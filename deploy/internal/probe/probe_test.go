package probe

import (
	"context"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
)

var must = labtest.Must

func TestMain(m *testing.M) { os.Exit(labtest.Main(m)) }

func TestSummarise(t *testing.T) {
	for arrivals, want := range map[string]Result{
		"....":     {Sent: 4},
		"x..":      {Sent: 3, Lost: 1, LongestGap: 1, Downtime: 1},
		".xxx.x..": {Sent: 8, Lost: 4, LongestGap: 3, Downtime: 6},
		".x.xx":    {Sent: 5, Lost: 3, LongestGap: 2, Downtime: 5},
	} {
		var packets []packet
		for i, c := range arrivals {
			packets = append(packets, packet{sentAt: time.Duration(i), arrived: c == '.'})
		}
		if got := summarise(packets, time.Duration(len(packets))); got != want {
			t.Errorf("%s: got %#v, want %#v", arrivals, got, want)
		}
	}
}

func awaitSent(t *testing.T, p *Probe, n int) {
	t.Helper()
	nettest.Eventually(t, time.Minute, func() error {
		if p.Sent() < n {
			return errors.New("too few packets have been sent")
		}
		return nil
	})
}

func TestProbe(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		// The agents are too slow to notice a cut, or a stall of the machine.
		l := labtest.Up(t, "line:3", lab.Settings{Hello: 5 * time.Second})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		span := lab.Span{A: "r2", B: "r3"}
		for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
			// These are more packets than a socket's buffer holds.
			const limit = 20_000
			p, err := Start(ctx, l, "r1", "r3", Options{Family: f, Rate: maxRate, Limit: limit})
			must(t, err)
			awaitSent(t, p, limit)
			if got, err := p.Stop(); err != nil || got != (Result{Sent: limit}) {
				t.Errorf("%s on a sound path: %v, %v", f, got, err)
			}

			const outage = 50
			p, err = Start(ctx, l, "r1", "r3", Options{Family: f})
			must(t, err)
			must(t, p.Flowing(ctx, 10))
			_, err = l.CutSilently(span)
			must(t, err)
			awaitSent(t, p, p.Sent()+outage+1)
			_, err = l.Mend(span)
			must(t, err)
			must(t, p.Flowing(ctx, 10))
			if got, err := p.Stop(); err != nil || got.Lost < outage || got.Lost >= got.Sent-10 || got.LongestGap == 0 {
				t.Errorf("%s across an outage of %d packets: %v, %v", f, outage, got, err)
			}
		}

		_, err := l.CutSilently(span)
		must(t, err)
		brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
		defer cancel()
		if _, err := Start(brief, l, "r1", "r3", Options{}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("starting on a dead path gave %v", err)
		}
	})
}
