package beat

import (
	"testing"
	"time"
)

func TestABeatComesAnIntervalAfterTheFirstRequest(t *testing.T) {
	var b Beats
	b.SetInterval(Interval)
	start := time.Unix(100, 0)
	round := func(at time.Duration, quick, slow bool) {
		t.Helper()
		if b.Begin(start.Add(at)); b.Quick.IsOn() != quick || b.Slow.IsOn() != slow {
			t.Fatalf("at %v the quick beat is on: %v, and the slow one: %v", at, b.Quick.IsOn(), b.Slow.IsOn())
		}
	}
	for _, at := range []time.Duration{0, Interval - 1} {
		round(at, false, false)
		b.Quick.Await()
		b.Slow.Await()
	}
	round(Interval, true, false)
	round(Interval, false, false)
	round(slowness*Interval, false, true)

	// A failure that goes on cannot put the beat off for ever.
	for _, at := range []time.Duration{time.Second, time.Second + 3*Interval - 1} {
		round(at, false, false)
		b.Quick.Stretch(3)
	}
	round(time.Second+3*Interval, true, false)
	if _, pending := b.Quick.Deadline(); pending {
		t.Error("a beat is due that nothing waits for")
	}
}

func TestWithNoIntervalNothingWaits(t *testing.T) {
	var b Beats
	if b.Begin(time.Unix(100, 0)); b.AreKept() || !b.Quick.IsOn() || !b.Slow.IsOn() {
		t.Errorf("%+v", b)
	}
}
