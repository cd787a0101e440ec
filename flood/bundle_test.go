package flood

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

// channel puts so many routers on one medium, and waits for their sessions.
func (w *network) channel(routers int) *medium {
	for i := range routers {
		w.add(ident.Router(fmt.Sprint("r", i)))
	}
	m := w.connect(w.routers...)
	w.meet(20 * hello)
	return m
}

// meet waits until all routers have sessions with each other, whose talks are paired.
func (w *network) meet(limit time.Duration) {
	w.t.Helper()
	w.until(limit, "all sessions", func() bool {
		return !slices.ContainsFunc(w.routers, func(r *router) bool { return len(r.open) < len(w.routers)-1 })
	})
	for _, a := range w.routers {
		for _, b := range w.routers {
			w.send(a, b, 4)
		}
	}
	w.rest(limit)
	w.forget()
}

// rest waits until every message has been delivered and acknowledged.
func (w *network) rest(limit time.Duration) {
	w.t.Helper()
	w.until(limit, "rest", func() bool {
		for _, r := range w.routers {
			for _, k := range r.open {
				if len(k.sent) > 0 && (k.sink == nil || k.sink.got < len(k.sent)) || !r.Idle() {
					return false
				}
			}
		}
		return true
	})
}

// tell hands each message to all of r's paired sessions in turn, as a router does.
func (w *network) tell(r *router, urgent bool, sizes ...int) {
	for _, size := range sizes {
		var msg []byte
		for len(msg) < size {
			msg = binary.BigEndian.AppendUint64(msg, w.random.Uint64())
		}
		msg = msg[:size]
		for _, name := range slices.Sorted(maps.Keys(r.open)) {
			k := r.open[name]
			if k.sink == nil {
				continue
			}
			if k.sent = append(k.sent, msg); urgent {
				k.urgent = append(k.urgent, msg)
				r.SendUrgent(w.now, k.session, msg)
			} else {
				r.Send(w.now, k.session, msg)
			}
		}
	}
	w.drain(r)
}

// carried returns the bytes that all routers have sent besides hellos.
func (w *network) carried() (bytes uint64) {
	for _, r := range w.routers {
		bytes += r.Counters().SentBytes - r.Counters().HelloBytes
	}
	return bytes
}

// costOfUpdates returns the bytes on the air for 20 rounds of 10 messages of 400
// bytes from one router to all the others.
func costOfUpdates(t testing.TB, routers int, loss float64, broadcast bool) uint64 {
	w := newNetwork(t, 1)
	w.radio.Broadcast = broadcast
	w.channel(routers)
	w.loss = loss
	before := w.carried()
	for range 20 {
		w.tell(w.routers[0], false, slices.Repeat([]int{400}, 10)...)
		w.rest(time.Minute)
	}
	return w.carried() - before
}

const updateBytes = 20 * 10 * 400

func TestOneBroadcastServesAllNeighbours(t *testing.T) {
	with, without := costOfUpdates(t, 6, 0, true), costOfUpdates(t, 6, 0, false)
	if with > updateBytes*3/2 || without < 5*updateBytes {
		t.Errorf("%d bytes of messages took %d, and %d without broadcast", updateBytes, with, without)
	}
}

func BenchmarkBroadcast(b *testing.B) {
	for _, loss := range []float64{0, 0.1, 0.3} {
		for _, neighbors := range []int{2, 5, 10} {
			b.Run(fmt.Sprintf("loss=%v/neighbors=%d", loss, neighbors), func(b *testing.B) {
				for b.Loop() {
					b.ReportMetric(float64(costOfUpdates(b, neighbors+1, loss, true))/updateBytes, "on")
					b.ReportMetric(float64(costOfUpdates(b, neighbors+1, loss, false))/updateBytes, "off")
				}
			})
		}
	}
}

func TestStreamsThatDifferFallIntoStep(t *testing.T) {
	w := newNetwork(t, 1)
	w.channel(4)
	r := w.routers[0]
	before := w.carried()
	for i, to := range w.routers[1:] {
		w.send(r, to, 1000*i+7)
		w.tell(r, false, 100_000, 0, 33)
	}
	w.rest(time.Minute)
	if got := w.carried() - before; got > 360_000 || r.Counters().SavedBytes < 2*295_000 || r.Counters().Retransmitted > 0 {
		t.Errorf("took %d bytes; %+v", got, r.Counters())
	}
}

func TestAFullMediumWithTheLeastMTU(t *testing.T) {
	w := newNetwork(t, 1)
	for _, e := range w.channel(20).ends {
		e.link().MTU = 576
		w.apply(e.router)
	}
	before := w.carried()
	w.tell(w.routers[0], false, 20_000)
	w.rest(time.Minute)
	if got := w.carried() - before; got > 19*20_000*2/3 {
		t.Errorf("took %d bytes", got)
	}
}

func TestANeighbourThatDoesNotAnswerHoldsUpNoOther(t *testing.T) {
	w := newNetwork(t, 1)
	w.channel(3)
	w.routers[2].SetPaused(true)
	w.tell(w.routers[0], false, 200_000)
	w.until(10*hello, "delivery", func() bool { return w.routers[1].open["r0"].got == 2 })
	w.routers[2].SetPaused(false)
	w.rest(10 * hello)
}

func TestAnOldNeighbourOnTheMedium(t *testing.T) {
	w := newNetwork(t, 1)
	w.radio = Radio{}
	old := w.add("old")
	old.old, w.radio = true, DefaultRadio()
	w.channel(3)
	r := w.routers[1]
	w.feed(r, old, 0.1)
	w.tell(r, false, 5000, 10)
	w.tell(old, false, 5000, 10)
	w.rest(time.Second)
	if !r.weak(old) || r.row(w, old).Quality != 0.1 || old.weak(r) || r.Counters().Broadcasts > 0 {
		t.Errorf("%+v, %+v", r.Neighbors(w.now), r.Counters())
	}
	old.dead = true
	w.run(5 * hello)
	w.media[0].ends = w.media[0].ends[1:]
	w.tell(r, false, 10)
	if w.run(hello); r.Counters().Broadcasts == 0 {
		t.Error("no broadcast once the old router has gone")
	}
}

// The network's check proves that each neighbour gets its messages once and in order.
func TestChaosOnASharedMedium(t *testing.T) {
	for seed := range uint64(30) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newNetwork(t, seed)
			m := w.channel(5)
			w.loss, w.repeat, w.jitter = 0.4*w.random.Float64(), 0.1, time.Duration(seed%3)*10*time.Millisecond
			for range 100 {
				r, to := w.routers[w.random.IntN(5)], w.routers[w.random.IntN(5)]
				size := 8 + w.random.IntN(1<<w.random.IntN(14))
				switch w.random.IntN(16) {
				case 0:
					w.restart(r)
				case 1:
					radio := DefaultRadio()
					radio.Broadcast, radio.Jitter = w.random.IntN(4) > 0, w.random.IntN(4) > 0
					radio.Media = []Medium{{Interfaces: "*", Budget: w.random.IntN(3) * 20_000}}
					r.SetRadio(w.now, radio)
				case 2:
					m.ends[w.random.IntN(5)].link().MTU = []int{576, 1500, 9500}[w.random.IntN(3)]
				case 3:
					r.SetPaused(w.random.IntN(3) == 0)
				case 4, 5, 6, 7:
					w.send(r, to, size)
				default:
					w.tell(r, w.random.IntN(3) == 0, size, 8+size/7)
				}
				for _, r := range w.routers {
					w.apply(r)
				}
				w.run(time.Duration(w.random.ExpFloat64() * float64(hello) / 4))
			}
			w.loss = 0
			for _, r := range w.routers {
				r.SetPaused(false)
				w.drain(r)
			}
			w.run(10 * hello)
			w.meet(time.Minute)
		})
	}
}
