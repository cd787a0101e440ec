package flood

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/flood/internal/stream"
)

func TestProgressAtThirtyPercentLoss(t *testing.T) {
	w, a, b := pair(t, 1)
	w.loss = 0.3
	start := w.now
	w.exchange(5*time.Second, a, b, 1<<20)
	t.Logf("1 MiB each way in %v, with %d repeats in %d frames", w.now.Sub(start), a.Counters().Retransmitted, a.Counters().Sent)
	w.run(100 * hello)
	w.wantEvents(a, Up)
	if q := a.Neighbors(w.now)[0].Quality; math.Abs(q-0.7) > 0.2 {
		t.Errorf("quality %v", q)
	}
}

func TestNothingIsRepeatedWithoutLoss(t *testing.T) {
	w, a, b := pair(t, 1)
	w.exchange(time.Second, a, b, 9, 0, stream.MaxMessage, 0)
	if c := a.Counters(); c.Retransmitted+c.Replayed+c.Malformed > 0 {
		t.Errorf("%+v", c)
	}
}

func TestSmallMessagesShareFramesAndLeaveAtOnce(t *testing.T) {
	w, a, b := pair(t, 1)
	before := a.Counters().Sent
	w.send(a, b, slices.Repeat([]int{20}, 100)...)
	if frames := a.Counters().Sent - before; frames != 2 || a.Idle() {
		t.Errorf("%d frames, idle %v", frames, a.Idle())
	}
	w.run(latency)
	if got := b.open["a"].got; got != 100 {
		t.Errorf("%d messages arrived", got)
	}
}

func TestSessionMovesToAParallelLink(t *testing.T) {
	for name, fail := range map[string]func(*end){
		"carrier loss": func(e *end) { e.link().Up = false },
		"silence":      func(e *end) { e.mute = true },
	} {
		t.Run(name, func(t *testing.T) {
			w, a, b := pair(t, 2)
			w.forget()
			a.links[1].MTU = 576
			w.send(a, b, 1<<20)
			w.run(3 * latency)
			fail(w.media[0].ends[0])
			w.apply(a)
			w.exchange(2*hello, a, b, 5000)
			w.run(4 * hello)
			for _, r := range w.routers {
				w.wantEvents(r, Changed)
			}
			if links := b.open["a"].last.Links; len(links) != 1 || links[0].Index != 2 {
				t.Errorf("links %v", links)
			}
		})
	}
}

func TestSmallMTUInTheMiddleOfALink(t *testing.T) {
	w, a, b := pair(t, 1)
	w.media[0].mtu = 600
	w.exchange(10*time.Second, a, b, 100_000)
	w.wantEvents(a, Up)
}

func TestBothSidesSeeEveryEnd(t *testing.T) {
	for name, finish := range map[string]func(w *network, a *router){
		"reset":        func(w *network, a *router) { a.Reset(w.now, a.open["b"].session) },
		"long message": func(w *network, a *router) { a.Send(w.now, a.open["b"].session, make([]byte, stream.MaxMessage+1)) },
		"full queue": func(w *network, a *router) {
			msg := make([]byte, 1<<20)
			for range stream.MaxQueued/len(msg) + 1 {
				a.Send(w.now, a.open["b"].session, msg)
			}
		},
		"carrier blink on one side": func(w *network, a *router) {
			a.SetInterfaces(w.now, nil, nil)
			a.SetInterfaces(w.now, a.links, nil)
		},
		"timeout on one side": func(w *network, _ *router) {
			w.media[0].ends[1].mute = true
			w.run(4 * hello)
			w.media[0].ends[1].mute = false
		},
	} {
		t.Run(name, func(t *testing.T) {
			w, a, b := pair(t, 1)
			w.exchange(hello, a, b, 10)
			old := a.open["b"].session
			finish(w, a)
			w.drain(a)
			w.run(hello)
			a.Send(w.now, old, []byte("too late"))
			a.Reset(w.now, old)
			w.exchange(hello, a, b, 10)
			w.wantEvents(a, Up, Down, Up)
			w.wantEvents(b, Up, Down, Up)
		})
	}
}

func TestResetsAreRateLimited(t *testing.T) {
	w, a, _ := pair(t, 1)
	for range 10_000 {
		if k := a.open["b"]; k != nil {
			a.Reset(w.now, k.session)
			w.drain(a)
		}
		w.run(time.Millisecond)
	}
	if c := a.Counters(); c.Resets < 5 || c.Resets > 12 || c.Sent > 400 {
		t.Errorf("in ten seconds: %+v", c)
	}
}

func TestPauseHoldsMessagesButNotHellos(t *testing.T) {
	w, a, b := pair(t, 1)
	b.SetPaused(true)
	w.send(a, b, 50_000)
	w.run(50 * hello)
	if b.open["a"].got != 0 {
		t.Error("a message got through")
	}
	b.SetPaused(false)
	w.exchange(hello/10, a, b, 10)
	w.wantEvents(b, Up)
}

func TestRestartAroundTheWrap(t *testing.T) {
	for hellos := range 20 {
		w, a, b := pair(t, 2)
		w.run(time.Duration(hellos) * hello)
		w.exchange(hello, a, b, 10)
		if hellos == 19 && (a.ports[0].counter > 100 || a.ports[0].helloSeq > 100) {
			t.Fatal("the counters never wrapped")
		}
		before := b.Counters().Sent
		w.forget()
		w.restart(a)
		w.run(8 * latency)
		w.wantEvents(b, Down, Up, Changed)
		w.exchange(hello, a, b, 10)
		w.run(20 * hello)
		w.wantEvents(b)
		if sent := b.Counters().Sent - before; sent > 2*20+16 {
			t.Errorf("a restart after %d hellos drew %d frames", hellos, sent)
		}
	}
}
