package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/fib"
)

const (
	megabit = 1_000_000
	// radioRange is in metres.
	radioRange = 150
)

// onAir returns routers a, b, ... at some places, on one channel.
func onAir(seed uint64, channel *air, places ...complex128) *world {
	w := newWorld(seed, "olsr")
	for i, place := range places {
		w.router(string(rune('a' + i))).place = place
	}
	w.share(channel, byDistance(radioRange), w.nodes...)
	w.repair, w.weather.spread = true, 100*time.Microsecond
	return w
}

// switchOn starts the routers out of step with each other, and gives them time to meet.
func (w *world) switchOn() {
	w.converge(0, oneEach, true, 0)
	for _, n := range w.nodes {
		w.after(time.Duration(w.random.Int64N(int64(time.Second))), n.start)
	}
	w.run(5 * time.Second)
}

// grid returns the places of a square of routers, each in range of those beside it.
func grid(side int) (places []complex128) {
	for i := range side * side {
		places = append(places, 110*complex(float64(i%side), float64(i/side)))
	}
	return places
}

// Section III-C. The link dies as it crosses the threshold, and keeps its carrier.
func TestAFadingLinkLosesNoPacket(t *testing.T) {
	for _, predict := range []bool{true, false} {
		for seed := range uint64(5) {
			w := newWorld(seed, "sdn", "olsr")
			// Until b has left it, d has no way round the link that does not come back.
			w.link("a-b b-d d-g b-x x-y y-g")
			w.repair, w.radio.Predict, w.weather.spread, w.oracle.noLoop = true, predict, time.Millisecond, "P5"
			if predict {
				w.noise = 0.01 // It hinders prediction, but without that could give a warning by luck.
			}
			flows := []packet{w.watch("a", "g", 80), w.watch("g", "a", 80), w.watch("d", "g", 80)}
			link := w.wire("d", "g")
			w.fade(link, strongSignal, 0)
			w.open(t)
			w.run(time.Second)
			expectPath(t, flows[0], "a b d g")

			packets, over := w.stream(2*time.Millisecond), time.Duration(1+2*seed)*time.Second
			w.fade(link, threshold, over)
			w.run(over)
			w.rewire(func() { link.from.segment.silent = true })
			w.settle(w.grace + detection)
			w.verify(t)
			expectPath(t, flows[2], "d b x y g")
			if (packets.lost == 0) != predict {
				t.Errorf("a fade of %v, prediction %v: %d of %d packets were lost", over, predict, packets.lost, packets.sent)
			}
		}
	}
}

func TestANoisySignalDoesNotFlapRoutes(t *testing.T) {
	w := newWorld(1, "olsr")
	w.link("a-b a-c c-b")
	w.repair, w.noise = true, 0.05
	w.watch("a", "b", 80)
	w.open(t)
	changes := 0
	w.observe = func(n *node, out output) {
		if n.name == "a" {
			changes += len(out.Moves)
		}
	}
	w.fade(w.wire("a", "b"), threshold, 10*time.Second)
	if w.run(time.Minute); changes != 1 {
		t.Errorf("a signal that hovers at the threshold moved the route %d times, want once", changes)
	}
}

func TestAMovingRouterIsPassedOver(t *testing.T) {
	for _, mobility := range []bool{true, false} {
		w := newWorld(1, "olsr")
		w.link("m-a m-b m-c m-p m-q a-x x-c c-b")
		w.repair, w.radio.Mobility, w.oracle.noLoop = true, mobility, "P4"
		through, to, from := w.watch("a", "b", 80), w.watch("a", "m", 80), w.watch("m", "a", 80)
		w.fade(w.wire("m", "a"), 0.55, 0)
		w.fade(w.wire("m", "b"), 0.55, 0)
		w.open(t)
		expectPath(t, through, "a m b")

		// All of m's links but that to c come and go. Those to a and b are back first.
		for _, others := range [][]string{{"a", "b"}, {"p", "q"}, {"p", "q"}} {
			for _, plugged := range []bool{false, true} {
				for _, other := range others {
					w.rewire(func() { w.wire("m", other).from.plugged = plugged })
					w.run(500 * time.Millisecond)
				}
			}
		}
		if mobility {
			expectPath(t, through, "a x c b")
			expectPath(t, to, "a x c m")
			expectPath(t, from, "m c x a")
			w.oracle.forbidLoss("coming to rest")
			w.settle(detection)
			w.verify(t)
		}
		expectPath(t, through, "a m b")
		expectPath(t, to, "a m")
		expectPath(t, from, "m a")
	}
}

func TestRoutersOutOfRangeRouteThroughTheMiddle(t *testing.T) {
	for seed := range uint64(10) {
		w := onAir(seed, &air{bitRate: megabit}, 0, 100, 200)
		there, back := w.watch("a", "c", 80), w.watch("c", "a", 80)
		w.open(t)
		expectPath(t, there, "a b c")
		expectPath(t, back, "c b a")
	}
}

// The loss goes on throughout. Now and then it ends a session or weakens a link, so
// the tables are checked once they have stood still for a while.
func TestALossyChannelComesToRest(t *testing.T) {
	for seed := range uint64(10) {
		w := onAir(seed, &air{bitRate: megabit, loss: 0.3}, grid(2+int(seed%2))...)
		w.watchAll()
		w.open(t)
		w.reroute(0, time.Second)
		w.settle(w.grace + detection)
		w.verify(t)
	}
}

// collisions counts those on a grid of routers in a minute. Every three seconds one of
// them loses its plane's rules, and then has them back.
func collisions(t testing.TB, seed uint64, jitter bool) (collided, frames int) {
	channel := &air{bitRate: megabit}
	w := onAir(seed, channel, grid(3)...)
	w.radio.Jitter = jitter
	w.watchAll()
	w.switchOn()
	channel.collisions, channel.frames = 0, 0
	for range 20 {
		w.converge(0, oneEach, true, 0)
		w.run(1500 * time.Millisecond)
		pick(w, w.nodes).write(0, fib.Update{Replace: true})
		w.run(1500 * time.Millisecond)
	}
	collided, frames = channel.collisions, channel.frames
	// Without jitter, the hellos of two routers may collide for ever.
	if jitter {
		w.settle(w.grace + detection)
		w.verify(t)
	}
	return collided, frames
}

func TestJitterAvoidsCollisions(t *testing.T) {
	with, _ := collisions(t, 1, true)
	if without, _ := collisions(t, 1, false); with >= without {
		t.Errorf("%d frames collided with jitter, and %d without", with, without)
	}
}

func BenchmarkJitter(b *testing.B) {
	for _, jitter := range []bool{true, false} {
		b.Run(fmt.Sprint(jitter), func(b *testing.B) {
			for b.Loop() {
				var collided, frames int
				for seed := range uint64(10) {
					c, f := collisions(b, seed, jitter)
					collided, frames = collided+c, frames+f
				}
				b.ReportMetric(float64(collided), "collisions")
				b.ReportMetric(float64(frames), "frames")
			}
		})
	}
}

// roaming streams packets for 30 seconds, while three routers go at random among nine that
// stand still. The plane finds the fewest hops every two seconds, and knows no signals.
func roaming(t testing.TB, seed uint64, speed float64, change func(*flood.Radio)) traffic {
	fixed := grid(3)
	w := onAir(seed, &air{bitRate: 6 * megabit}, slices.Concat(fixed, []complex128{55, 165 + 110i, 55 + 220i})...)
	change(&w.radio)
	w.noise = 0.01
	for _, pair := range []string{"ai", "cg", "ja", "ke", "lj"} {
		w.watch(pair[:1], pair[1:], 80)
		w.watch(pair[1:], pair[:1], 80)
	}
	w.switchOn()

	corner := fixed[len(fixed)-1]
	for _, n := range w.nodes[len(fixed):] {
		// Its way must not depend on what the routers do, or the runs could not be compared.
		way := newWorld(seed<<8 | uint64(n.id)).random
		w.roam(n, speed, func() complex128 { return complex(real(corner)*way.Float64(), imag(corner)*way.Float64()) })
	}
	w.every(2*time.Second, func() { w.converge(0, oneEach, false, 100*time.Millisecond) })
	packets := w.stream(10 * time.Millisecond)
	if w.run(30 * time.Second); w.oracle.failure != nil {
		t.Fatal(w.oracle.failure)
	}
	return *packets
}

func withAll(*flood.Radio)       {}
func withNeither(r *flood.Radio) { r.Predict, r.Mobility = false, false }

func TestMovingRoutersLoseAFifthOrLess(t *testing.T) {
	with, without := roaming(t, 1, 20, withAll), roaming(t, 1, 20, withNeither)
	if without.lost == 0 || 5*with.lost > without.lost {
		t.Errorf("of %d packets %d were lost with prediction and mobility, and %d without", with.sent, with.lost, without.lost)
	}
}

func BenchmarkMovingRouters(b *testing.B) {
	for _, speed := range []float64{20, 50} {
		for _, c := range []struct {
			name   string
			change func(*flood.Radio)
		}{
			{"both", withAll},
			{"prediction", func(r *flood.Radio) { r.Mobility = false }},
			{"mobility", func(r *flood.Radio) { r.Predict = false }},
			{"neither", withNeither},
			{"no-threshold", func(r *flood.Radio) { withNeither(r); r.Threshold = 0 }},
		} {
			b.Run(fmt.Sprintf("%vmps/%s", speed, c.name), func(b *testing.B) {
				for b.Loop() {
					var all traffic
					for seed := range uint64(3) {
						run := roaming(b, seed, speed, c.change)
						all.sent, all.lost = all.sent+run.sent, all.lost+run.lost
					}
					b.ReportMetric(float64(all.sent), "sent")
					b.ReportMetric(float64(all.lost), "lost")
				}
			})
		}
	}
}
