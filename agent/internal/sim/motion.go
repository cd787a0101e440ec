package sim

import (
	"math/cmplx"
	"time"
)

// stride is the time between the steps of a router that moves.
const stride = 10 * time.Millisecond

// byDistance returns a signal that falls evenly, and is too faint at a range in metres.
func byDistance(reach float64) func(a, b *node) float64 {
	return func(a, b *node) float64 { return max(1-(1-faintSignal)*cmplx.Abs(a.place-b.place)/reach, 0) }
}

// roam keeps a router going from one place to the next, at some metres a second.
func (w *world) roam(n *node, speed float64, next func() complex128) {
	goal, step := next(), speed*stride.Seconds()
	w.every(stride, func() {
		if way := goal - n.place; cmplx.Abs(way) > step {
			n.place += cmplx.Rect(step, cmplx.Phase(way))
		} else {
			goal = next()
		}
		w.oracle.disturbed = w.now
	})
}

// traffic counts packets. They take no time and no room on a channel.
type traffic struct{ sent, lost int }

// stream sends each watched packet from its ingress over and over.
func (w *world) stream(gap time.Duration) *traffic {
	t := new(traffic)
	w.every(gap, func() {
		for _, p := range w.oracle.packets {
			t.sent++
			if k := p.follow(p.ingresses[0]); k.ending != delivered || w.chance(k.risk) {
				t.lost++
			}
		}
	})
	return t
}
