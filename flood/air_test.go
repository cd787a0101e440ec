package flood

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

func TestJitterAppliesOnSharedMediaOnly(t *testing.T) {
	for name, c := range map[string]struct {
		routers          int
		sharing          Sharing
		wireless, off    bool
		shared, jittered bool
	}{
		"cable":              {routers: 2},
		"several neighbours": {routers: 3, shared: true, jittered: true},
		"wireless":           {routers: 2, wireless: true, shared: true, jittered: true},
		"configured":         {routers: 2, sharing: Shared, shared: true, jittered: true},
		"overruled":          {routers: 3, wireless: true, sharing: PointToPoint},
		"turned off":         {routers: 3, off: true, shared: true},
	} {
		t.Run(name, func(t *testing.T) {
			w := newNetwork(t, 1)
			w.radio.Jitter, w.radio.Media = !c.off, []Medium{{Interfaces: "wlan*", Sharing: Shared}, {Interfaces: "*", Sharing: c.sharing}}
			w.channel(c.routers)
			a, b := w.routers[0], w.routers[1]
			if c.wireless {
				a.SetWireless([]ident.IfIndex{1})
			}
			var delays []time.Duration
			for range 50 {
				w.run(37 * time.Millisecond)
				began, got := w.now, b.open[a.name].got
				for w.tell(a, false, 10); b.open[a.name].got == got; {
					w.run(latency)
				}
				delays = append(delays, w.now.Sub(began)-latency)
			}
			least, most := slices.Min(delays), slices.Max(delays)
			if a.row(w, b).Shared != c.shared || most > hello/10 || c.jittered != (most > 0) || c.jittered && most-least < hello/20 {
				t.Errorf("delays from %v to %v; %+v", least, most, a.row(w, b))
			}
		})
	}
}

func TestWhatWaitsOutTheJitterSharesAFrame(t *testing.T) {
	w := newNetwork(t, 1)
	w.channel(6)
	hub := w.routers[0]
	for _, r := range w.routers[1:] {
		r.SetRadio(w.now, Radio{})
	}
	w.run(hub.nextHello.Add(hello / 5).Sub(w.now))
	before := hub.Counters().Sent
	for _, r := range w.routers[1:] {
		w.send(r, hub, 10)
	}
	w.run(latency)
	for range 5 {
		w.tell(hub, false, 50)
	}
	if w.rest(hello / 2); hub.Counters().Sent != before+1 {
		t.Errorf("5 messages and 5 acknowledgements took %d frames", hub.Counters().Sent-before)
	}
}

func TestASharedMediumAtRestCarriesOnlyHellos(t *testing.T) {
	w := newNetwork(t, 1)
	w.channel(5)
	w.run(5 * hello)
	before := w.carried()
	if w.run(300 * hello); w.carried() != before {
		t.Errorf("%d other bytes", w.carried()-before)
	}
}

func TestThirtyPercentLossComesToRest(t *testing.T) {
	w := newNetwork(t, 1)
	w.loss = 0.3
	for i := range 6 {
		w.add(ident.Router(fmt.Sprint("r", i)))
	}
	w.connect(w.routers[:3]...)
	for i, a := range w.routers {
		for _, b := range w.routers[max(i+1, 3):] {
			w.connect(a, b)
		}
	}
	w.meet(time.Minute)
	w.run(5 * time.Minute)
	for _, r := range w.routers {
		w.wantEvents(r)
	}
}

func TestALossyLinkIsStillLost(t *testing.T) {
	w, a, b := pair(t, 1)
	w.loss = 0.3
	w.run(100 * hello)
	b.dead = true
	w.run(6*hello + latency)
	w.wantRows(a, "b 1 lost")
}

func budgeted(t *testing.T, routers, budget int) *network {
	w := newNetwork(t, 1)
	w.channel(routers)
	radio := DefaultRadio()
	radio.Media = []Medium{{Interfaces: "*", Budget: budget}}
	w.routers[0].SetRadio(w.now, radio)
	return w
}

func TestABudgetIsKeptAndUsed(t *testing.T) {
	const budget = 8000
	for _, routers := range []int{2, 4} {
		w := budgeted(t, routers, budget)
		a := w.routers[0]
		w.tell(a, false, 100_000)
		for _, span := range []int{1, 10} {
			before := a.Counters().SentBytes
			w.run(time.Duration(span) * time.Second)
			if sent := int(a.Counters().SentBytes - before); sent > span*budget+2500 || sent < span*budget-1500 {
				t.Errorf("%d routers: %d bytes in %d s", routers, sent, span)
			}
		}
		w.rest(10 * time.Second)
		if c := a.Counters(); c.Throttled == 0 || c.Retransmitted > 0 {
			t.Errorf("%+v", c)
		}
		w.wantEvents(w.routers[1])
	}
}

func TestABudgetBelowTheHellosStarvesNothing(t *testing.T) {
	w := budgeted(t, 2, 500)
	w.tell(w.routers[0], false, 2000)
	w.rest(2 * time.Minute)
	w.wantEvents(w.routers[1])
	if q := w.routers[1].row(w, w.routers[0]).Quality; q != 1 {
		t.Errorf("quality %v", q)
	}
}

func TestFailuresAreSentFirst(t *testing.T) {
	for _, routers := range []int{2, 5} {
		for _, broadcast := range []bool{true, false} {
			w := budgeted(t, routers, 8000)
			a, last := w.routers[0], w.routers[routers-1]
			a.radio.Broadcast = broadcast
			w.tell(a, false, 30_000, 10, 30_000)
			w.run(time.Second)
			k := a.open[last.name]
			k.sent, k.urgent = append(k.sent, []byte("failure")), [][]byte{[]byte("failure")}
			a.SendUrgent(w.now, k.session, []byte("failure"))
			w.drain(a)
			w.until(300*time.Millisecond, "the urgent message", func() bool { return len(k.urgent) == 0 })
			w.rest(time.Minute)
		}
	}
}

func TestAFailureOvertakesTheTablesForANewcomer(t *testing.T) {
	for _, lost := range []bool{false, true} {
		w := budgeted(t, 3, 8000)
		a, newcomer, other := w.routers[0], w.routers[1], w.routers[2]
		k, tables := a.open[newcomer.name], make([]byte, 60_000)
		k.sent = append(k.sent, tables)
		a.SendUrgent(w.now, k.session, tables)
		w.drain(a)
		w.run(time.Second)
		k = a.open[other.name]
		k.sent = append(k.sent, []byte("failure"))
		a.SendUrgent(w.now, k.session, []byte("failure"))
		other.dead = lost
		w.drain(a)
		w.until(300*time.Millisecond, "sending", func() bool { return !a.peerNamed[other.name].session.sender.Urgent() })
		w.run(2 * latency)
		other.dead = false
		w.until(2*time.Second, "the failure", func() bool { return k.sink.got == len(k.sent) })
		w.rest(time.Minute)
	}
}

func TestAnOldNeighbourGetsNoPieces(t *testing.T) {
	w := newNetwork(t, 1)
	w.radio.Media = []Medium{{Interfaces: "*", Budget: 8000}}
	old := w.add("old")
	old.old = true
	w.channel(1)
	w.tell(w.routers[1], false, 30_000, 20_000)
	w.run(time.Second)
	w.tell(w.routers[1], true, 10)
	w.rest(time.Minute)
	var sizes []int
	for _, e := range old.events {
		sizes = append(sizes, len(e.Payload))
	}
	if !slices.Equal(sizes, []int{30_000, 10, 20_000}) {
		t.Errorf("got messages of %v bytes", sizes)
	}
}

// A slowRun is the outcome of eight routers on one channel of 64 kbit/s, with 10% loss.
type slowRun struct {
	// met is the time to the last session, and told that for 4,000 bytes from each
	// router to all. urgent is what a message takes meanwhile.
	met, told, urgent time.Duration
	// idle is the share of the channel that is in use at rest.
	idle   float64
	broken int
}

func slowChannel(t testing.TB, seed uint64) (run slowRun) {
	const rate = 64_000 / 8
	w := newNetwork(t, seed)
	w.radio.Media = []Medium{{Interfaces: "*", Sharing: Shared, Budget: 900, MaxJitter: 200 * time.Millisecond}}
	for i := range 8 {
		r := w.add(ident.Router(fmt.Sprint("r", i)))
		r.cfg.Hello = 2 * time.Second
		w.restart(r)
	}
	w.loss, w.connect(w.routers...).rate = 0.1, rate
	began := w.now
	w.until(time.Minute, "sessions", func() bool {
		return !slices.ContainsFunc(w.routers, func(r *router) bool { return len(r.open) < 7 })
	})
	run.met = w.now.Sub(began)
	w.meet(time.Minute)

	began = w.now
	for _, r := range w.routers {
		w.tell(r, false, 4000)
	}
	w.run(2 * time.Second)
	w.tell(w.routers[0], true, 100)
	w.until(time.Minute, "the urgent message", func() bool { return len(w.routers[0].open["r7"].urgent) == 0 })
	run.urgent = w.now.Sub(began) - 2*time.Second
	w.rest(5 * time.Minute)
	run.told = w.now.Sub(began)

	run.idle = w.sentPerSecond(5*time.Minute) / rate
	for _, r := range w.routers {
		run.broken += len(slices.DeleteFunc(r.events, func(e Event) bool { return e.Kind != Down }))
	}
	return run
}

func (w *network) sentPerSecond(d time.Duration) (bytes float64) {
	for _, r := range w.routers {
		bytes -= float64(r.Counters().SentBytes)
	}
	w.run(d)
	for _, r := range w.routers {
		bytes += float64(r.Counters().SentBytes)
	}
	return bytes / d.Seconds()
}

func TestTheSettingsForASlowRadio(t *testing.T) {
	if run := slowChannel(t, 1); run.broken > 0 || run.idle > 0.12 || run.told > time.Minute || run.urgent > run.told/3 {
		t.Errorf("%+v", run)
	}
}

func BenchmarkSlowRadio(b *testing.B) {
	for b.Loop() {
		const seeds = 20
		figures := map[string]float64{}
		for seed := range uint64(seeds) {
			run := slowChannel(b, seed)
			figures["met-s"] += run.met.Seconds() / seeds
			figures["told-s"] += run.told.Seconds() / seeds
			figures["urgent-s"] += run.urgent.Seconds() / seeds
			figures["idle-%"] += 100 * run.idle / seeds
			figures["broken"] += float64(run.broken)
		}
		for unit, figure := range figures {
			b.ReportMetric(figure, unit)
		}
	}
}

func BenchmarkIdle(b *testing.B) {
	for _, routers := range []int{2, 8} {
		b.Run(fmt.Sprint("routers=", routers), func(b *testing.B) {
			for b.Loop() {
				w := newNetwork(b, 1)
				w.channel(routers)
				w.run(time.Second)
				b.ReportMetric(w.sentPerSecond(time.Minute)/float64(routers), "B/s/router")
			}
		})
	}
}
