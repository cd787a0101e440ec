package flood

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

func (w *network) feed(r, about *router, quality float64) {
	w.t.Helper()
	if err := r.Report(w.now, about.name, 0, quality); err != nil {
		w.t.Fatal(err)
	}
	w.drain(r)
}

// weak reports what r's owner was last told of its first link to a neighbour.
func (r *router) weak(to *router) bool { return r.open[to.name].last.Links[0].Weak }

func (r *router) row(w *network, to *router) Neighbor {
	rows := r.Neighbors(w.now)
	return rows[slices.IndexFunc(rows, func(n Neighbor) bool { return n.Name == to.name })]
}

func (w *network) wantWeak(a, b *router, want bool) {
	w.t.Helper()
	if a.weak(b) != want || b.weak(a) != want || a.row(w, b).Weak != want {
		w.t.Fatalf("want weak %v at both ends: %+v, %+v", want, a.row(w, b), b.row(w, a))
	}
}

// Section III-C. The far end has no reading of its own.
func TestAFadeIsKnownAtBothEndsBeforeTheThreshold(t *testing.T) {
	for _, gap := range []time.Duration{50 * time.Millisecond, 200 * time.Millisecond, 500 * time.Millisecond} {
		for _, step := range []float64{0.01, 0.05, 0.1, 0.2} {
			for _, noise := range []float64{0, step / 2} {
				for _, predict := range []bool{true, false} {
					w, a, b := pair(t, 1)
					a.radio.Predict = predict
					var warned time.Duration
					for q := 0.9; q > 0.3+rounding; q -= step {
						w.feed(a, b, q+noise*w.random.Float64())
						if w.run(time.Millisecond); a.weak(b) && b.weak(a) {
							warned += gap
						} else if warned > 0 {
							t.Errorf("sound again at %v", q)
						}
						w.run(gap - time.Millisecond)
					}
					least := gap
					if noise == 0 && step < 0.2 {
						least = max(2*gap, min(warning, 3*gap))
					}
					if predict && (warned < least || warned > 6*gap) && noise == 0 || predict && warned == 0 && step > 0.01 || !predict && warned > 0 {
						t.Errorf("every %v by %v with noise %v, predict %v: warned %v ahead", gap, step, noise, predict, warned)
					}
					if c := a.Counters(); warned > 0 && (c.Weakened != 1 || c.Predicted != 1) {
						t.Errorf("%+v", c)
					}
				}
			}
		}
	}
}

func TestNoiseDoesNotFlap(t *testing.T) {
	for _, c := range []struct {
		mean, spread float64
		most         int
	}{{0.3, 0.02, 1}, {0.3, 0.1, 1}, {0.35, 0.1, 1}, {0.3, 0.3, 1}, {0.5, 0.4, 3}, {0.6, 0.1, 0}, {0.8, 0.15, 0}, {0.4, 0.02, 0}} {
		for seed := range uint64(10) {
			w, a, b := pair(t, 1)
			w.random = newNetwork(t, seed).random
			w.forget()
			gap := []time.Duration{50 * time.Millisecond, 500 * time.Millisecond}[seed%2]
			for range 300 {
				w.feed(a, b, c.mean+c.spread*(2*w.random.Float64()-1))
				w.run(gap)
			}
			if len(b.events) > c.most || c.most > 0 && len(b.events) == 0 {
				t.Errorf("%v ± %v every %v, seed %d: %d changes", c.mean, c.spread, gap, seed, len(b.events))
			}
		}
	}
}

func TestNoiseThatStaysClearOfTheThresholdIsForgiven(t *testing.T) {
	for _, readings := range [][2]float64{{0.7, 0.5}, {0.9, 0.6}, {0.65, 0.95}} {
		w, a, b := pair(t, 1)
		w.feed(a, b, 0.1)
		w.run(hello)
		w.forget()
		for i := range 2 * longHold / hello {
			w.feed(a, b, readings[i%2])
			w.run(hello)
		}
		w.wantWeak(a, b, false)
		w.wantEvents(b, Changed)
	}
}

func TestRecovery(t *testing.T) {
	for quality, after := range map[float64]time.Duration{0.9: 3 * shortHold, 0.35: longHold, 0.31: readingLife + shortHold} {
		w, a, b := pair(t, 1)
		w.feed(a, b, 0.1)
		w.run(time.Second)
		w.feed(a, b, quality)
		w.run(after - 2*hello)
		w.wantWeak(a, b, true)
		w.run(4 * hello)
		w.wantWeak(a, b, false)
	}
}

func TestAFallThatStopsIsForgiven(t *testing.T) {
	for _, goesOn := range []bool{true, false} {
		w, a, b := pair(t, 1)
		for _, q := range []float64{0.9, 0.7, 0.5} {
			w.feed(a, b, q)
			w.run(hello)
		}
		w.wantWeak(a, b, true)
		for range 30 {
			if w.run(hello); goesOn {
				w.feed(a, b, 0.5)
			}
		}
		w.wantWeak(a, b, false)
	}
}

func TestReadings(t *testing.T) {
	w := newNetwork(t, 1)
	a, b := w.add("a"), w.add("b")
	w.feed(a, b, 0.2)
	w.connect(a, b)
	w.connect(a, b)
	w.run(hello)
	if first := b.events[0]; first.Kind != Up || !first.Links[0].Weak {
		t.Errorf("a reading from before the meeting: %+v", first)
	}
	if mine, theirs := a.row(w, b), b.row(w, a); mine.Quality != 0.2 || mine.Source != SourceFeed || theirs.Quality != 0.2 || theirs.Source != SourceNeighbor {
		t.Errorf("%+v, %+v", mine, theirs)
	}
	w.run(readingLife + 2*shortHold)
	w.wantWeak(a, b, false)

	for _, q := range []float64{-0.1, 1.1, math.NaN(), math.Inf(1)} {
		if a.Report(w.now, "b", 0, q) == nil || a.row(w, b).Quality != 1 {
			t.Errorf("took %v", q)
		}
	}
	for i := range 2 * maxReadings {
		if err := a.Report(w.now, ident.Router(fmt.Sprint("x", i)), 0, 0); (err == nil) != (i < maxReadings) {
			t.Fatalf("stranger %d: %v", i, err)
		}
	}
	if err := a.Report(w.now, "b", 1, 0); err != nil {
		t.Fatal(err)
	}
	w.drain(a)
	w.run(hello)
	if links := b.open["a"].last.Links; !links[0].Weak || links[1].Weak || b.peers[0].session.via.port.index != 2 {
		t.Errorf("a reading of one link of two: %+v", links)
	}
}

func TestAReloadAppliesAtOnce(t *testing.T) {
	w, a, b := pair(t, 1)
	w.feed(a, b, 0.5)
	for _, threshold := range []float64{0.6, 0} {
		a.SetRadio(w.now, Radio{Threshold: threshold})
		w.drain(a)
		w.run(2 * latency)
		w.wantWeak(a, b, threshold > 0)
	}
}

// dropHellos makes it seem that so many hellos of r are lost for each that arrives.
func (w *network) dropHellos(r *router, missed uint32, d time.Duration) {
	for range d / hello {
		r.ports[0].helloSeq += missed
		w.run(hello)
	}
}

func TestHelloLossInOneDirectionWeakensBothEnds(t *testing.T) {
	w, a, b := pair(t, 1)
	w.run(40 * hello)
	w.dropHellos(a, 1, 40*hello)
	if w.wantWeak(a, b, false); a.row(w, b).Quality != 0.5 || a.row(w, b).Source != SourceNeighbor {
		t.Errorf("%+v", a.row(w, b))
	}
	w.dropHellos(a, 3, 10*hello)
	w.wantWeak(a, b, true)
	w.run(40 * hello)
	w.wantWeak(a, b, false)

	w.dropHellos(a, 3, 5*hello)
	if w.wantWeak(a, b, true); b.Counters().Predicted == 0 || b.row(w, a).Quality < 0.5 {
		t.Errorf("a collapse was not predicted: %+v", b.row(w, a))
	}
}

func TestAGoodLinkNeverLooksWeak(t *testing.T) {
	for name, upset := range map[string]func(w *network, a, b *router){
		"all stall":  func(w *network, _, _ *router) { w.now = w.now.Add(50 * hello) },
		"one stalls": func(w *network, a, _ *router) { a.dead = true; w.run(50 * hello); a.dead = false },
		"late hellos": func(w *network, a, _ *router) {
			for range 50 {
				a.dead = true
				w.run(hello * 3 / 2)
				a.dead = false
				w.run(latency * 3)
			}
		},
		"silent cut": func(w *network, _, _ *router) { w.loss = 1; w.run(50 * hello); w.loss = 0 },
		"carrier loss": func(w *network, a, _ *router) {
			a.SetInterfaces(w.now, nil, nil)
			w.run(50 * hello)
			w.apply(a)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w, a, b := pair(t, 1)
			for range 5 {
				upset(w, a, b)
				w.run(3 * hello)
			}
			w.wantWeak(a, b, false)
			if a.Counters().Weakened+b.Counters().Weakened > 0 || a.row(w, b).Quality != 1 {
				t.Errorf("%+v", a.row(w, b))
			}
		})
	}
}

func TestAFadeThatEndedWithItsLinkIsForgotten(t *testing.T) {
	for _, goesOn := range []bool{false, true} {
		w, a, b := pair(t, 1)
		w.feed(a, b, 0.1)
		w.loss = 1
		for range 20 {
			if w.run(hello); goesOn {
				w.feed(a, b, 0.1)
			}
		}
		w.loss = 0
		w.run(2 * hello)
		w.wantWeak(a, b, goesOn)
	}
}

func TestFailedResolution(t *testing.T) {
	w, a, b := pair(t, 1)
	addr := b.links[0].Addrs[0].Addr()
	report := func(addr netip.Addr, resolved, weak bool) {
		t.Helper()
		a.ReportResolution(w.now, 1, addr, resolved)
		w.drain(a)
		w.run(2 * latency)
		w.wantWeak(a, b, weak)
	}
	report(addr.Next(), false, false)
	for _, blame := range []time.Duration{firstBlame, 2 * firstBlame} {
		report(addr, false, true)
		w.run(blame)
		w.wantWeak(a, b, true)
		w.run(3 * shortHold)
		w.wantWeak(a, b, false)
	}
	report(addr, false, true)
	if row := a.row(w, b); row.Source != SourceDrops || row.Quality != 0 || a.Counters().Drops != 3 {
		t.Errorf("%+v", row)
	}
	report(addr, true, true)
	w.run(5 * shortHold)
	w.wantWeak(a, b, false)

	w.loss = 1
	w.run(10 * hello)
	w.loss = 0
	w.run(2 * hello)
	report(addr, false, false) // The kernel was asking during the outage.
}

func TestALossyLinkIsBlamedOnlyForARunOfFailedResolutions(t *testing.T) {
	w, a, b := pair(t, 1)
	addr := b.links[0].Addrs[0].Addr()
	report := func(resolved, weak bool) {
		t.Helper()
		w.dropHellos(b, 1, 30*hello)
		a.ReportResolution(w.now, 1, addr, resolved)
		w.drain(a)
		w.run(2 * latency)
		if w.wantWeak(a, b, weak); a.Unresolved(1, addr) == resolved {
			t.Fatalf("resolved: %v, and to be tried again: %v", resolved, resolved)
		}
	}
	w.run(40 * hello)
	for range 2 {
		for range 3 {
			report(false, false)
		}
		report(true, false)
	}
	for i := range 4 {
		report(false, i == 3)
	}
}

func TestEachAddressMustResolve(t *testing.T) {
	w, a, b := pair(t, 1)
	onLink, elsewhere := b.links[0].Addrs[0].Addr(), netip.MustParseAddr("fd00::2")
	b.addrs = []netip.Addr{elsewhere}
	w.apply(b)
	w.run(hello)
	a.ReportResolution(w.now, 1, elsewhere, false)
	a.ReportResolution(w.now, 1, onLink, false)
	a.ReportResolution(w.now, 1, onLink, true)
	w.drain(a)
	w.run(firstBlame / 2)
	if w.wantWeak(a, b, true); a.Unresolved(1, elsewhere) {
		t.Error("an address that need never answer on this link is tried again")
	}
}

func TestFailedTransmissions(t *testing.T) {
	w, a, b := pair(t, 1)
	report := func(tried, failed uint32, weak bool) {
		t.Helper()
		a.ReportStation(w.now, 1, Station{MAC: b.links[0].MAC, Tried: tried, Failed: failed})
		w.drain(a)
		w.run(2 * latency)
		w.wantWeak(a, b, weak)
		w.run(2 * hello)
	}
	report(1, 1, false)
	if row := a.row(w, b); row.Source != SourceDrops || row.Quality > 0.7 {
		t.Errorf("%+v", row)
	}
	report(1000, 20, false)
	w.run(failureBlame)
	report(10, 10, true)
	w.run(failureBlame + shortHold)
	w.wantWeak(a, b, false)
}

func TestAChangeOfKeyRefusesNoFrame(t *testing.T) {
	w, a, b := pair(t, 1)
	next := []byte("the next key")
	for _, keys := range [][][]byte{{testKey, next}, {next, testKey}, {next}} {
		for _, r := range w.routers {
			r.SetKeys(w.now, keys[0], keys[1:])
			w.run(10 * hello)
			w.exchange(hello, a, b, 10)
		}
	}
	if w.wantEvents(a, Up); a.Counters().Unauthenticated+b.Counters().Unauthenticated > 0 {
		t.Error("a frame was refused")
	}
	b.SetKey(w.now, testKey)
	w.run(5 * hello)
	w.wantRows(a, "b 1 wrong-key")
}
