package dat

import (
	"math"
	"testing"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/metric"
)

var start = time.Unix(1000, 0)

// hear returns a link after 100 s of ten HELLOs a second, of which one in every arrives.
func hear(every int, numbered bool) (*Link, time.Time) {
	const interval = 100 * time.Millisecond
	l, now := New(start), start
	for n := 0; n < 1000; n += every {
		now = start.Add(time.Duration(n) * interval)
		if l.Hello(now, interval, numbered); numbered {
			l.Packet(now, uint16(65000+n))
		}
	}
	return l, now
}

func TestTheMetricIsAirtime(t *testing.T) {
	for _, numbered := range []bool{true, false} {
		for every, loss := range map[int]float64{1: 1, 2: 2, 5: 5, 20: maximumLoss} {
			l, _ := hear(every, numbered)
			if got := float64(l.Metric(1e6)) / 2097; math.Abs(got/loss-1) > 0.12 {
				t.Errorf("numbered %t, one in %d: the metric is %.2f times a lossless one", numbered, every, got)
			}
		}
	}
	l, _ := hear(1, true)
	for rate, want := range map[Bitrate]metric.Link{0: 2_105_088, 1000: 2_105_088, 1e9: 3, 1e11: 1} {
		if got := l.Metric(rate); got != want {
			t.Errorf("%d at %d bits a second, not %d", got, rate, want)
		}
	}
}

func TestARestartIsNoLoss(t *testing.T) {
	l, now := hear(1, true)
	l.Packet(now, 30_000)
	l.Restarted()
	l.Packet(now, 30_200)
	if l.Advance(now.Add(100 * time.Millisecond)); l.loss != 1 || l.Quality() < 0.99 {
		t.Errorf("loss %v, quality %v", l.loss, l.Quality())
	}
}

func TestUnverifiedPacketsOnlyFillGaps(t *testing.T) {
	for unverified, want := range map[int]float64{0: 4, 1: 2, 3: 1, 50: 1} {
		l := New(start)
		for n := range 200 {
			for range unverified {
				l.Unverified()
			}
			l.Packet(start.Add(time.Duration(n)*time.Second), uint16(4*n))
		}
		if math.Abs(l.loss/want-1) > tolerance {
			t.Errorf("with %d between every fourth, the loss is %v", unverified, l.loss)
		}
	}
}

func TestSilenceCosts(t *testing.T) {
	l, now := hear(1, true)
	if l.Advance(now.Add(32 * time.Second)); l.loss < 1.9 || l.loss > 2.1 || l.Quality() > 0.01 {
		t.Errorf("after half its memory: loss %v, quality %v", l.loss, l.Quality())
	}
	if l.Advance(now.Add(time.Hour)); l.Metric(1e9) != metric.Maximum {
		t.Errorf("after an hour: %d", l.Metric(1e9))
	}
}
