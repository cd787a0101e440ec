package sim

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood"
)

const (
	// threshold is the signal below which a link is weak.
	threshold = 0.3
	// A link that rests is well clear of the threshold, on one side or the other.
	strongSignal, weakSignal = 0.9, 0.1
	// readingGap is the time between a radio's readings.
	readingGap = 100 * time.Millisecond
)

// signal returns the quality of a wire, from 0 to 1.
func (x wire) signal() float64 {
	if signal := x.from.segment.signal; signal != nil {
		return signal(x.from.node, x.to.node)
	}
	return 1
}

func (x wire) weak() bool { return x.signal() < threshold }

// measure gives a segment a signal, which its radios report to their agents.
func (w *world) measure(s *segment, signal func(a, b *node) float64) {
	first := s.signal == nil
	if s.signal = signal; !first {
		return
	}
	for _, p := range s.ports {
		w.every(readingGap, func() {
			a := p.node.agent
			if a == nil {
				return
			}
			for _, q := range s.ports {
				if q.reaches(p) {
					reading := wire{q, p}.signal() + w.noise*(2*w.random.Float64()-1)
					if err := a.flood.Report(w.now, q.node.name, p.index, min(max(reading, 0), 1)); err != nil {
						w.oracle.failf("%s: %v", a.name, err)
					}
				}
			}
			a.drain()
		})
	}
}

// fade moves the signal between a wire's two routers evenly to a level.
func (w *world) fade(x wire, level float64, over time.Duration) {
	w.tell("the signal from %v to %v goes to %v in %v", x.from, x.to, level, over)
	from, start, others := x.signal(), w.now, x.from.segment.signal
	w.measure(x.from.segment, func(a, b *node) float64 {
		switch {
		case a == x.from.node && b == x.to.node, a == x.to.node && b == x.from.node:
			return from + (level-from)*min(float64(w.now.Sub(start)+1)/float64(over+1), 1)
		case others != nil:
			return others(a, b)
		}
		return strongSignal
	})
	if end := start.Add(over); end.After(w.fading) {
		w.fading = end
	}
}

// anyFade has a link turn weak or sound, at once or by degrees. Most often it is one
// that the first packet takes.
func (w *world) anyFade() {
	n := pick(w, w.nodes)
	wires := n.wires()
	if k := w.oracle.packets[0].follow(n); len(k.path) > 1 && w.chance(0.7) {
		wires = slices.DeleteFunc(wires, func(x wire) bool { return x.to.node != k.path[1] })
	}
	x, level := pick(w, wires), weakSignal
	if x.weak() {
		level = strongSignal
	}
	w.fade(x, level, pick(w, []time.Duration{0, 300 * time.Millisecond, time.Second}))
}

// settle runs until the network rests, with no router moving, and with each agent
// taking just those links for weak that are.
func (w *world) settle(calm time.Duration) {
	w.run(w.fading.Sub(w.now))
	for limit := w.now.Add(patience); w.oracle.failure == nil; {
		i := slices.IndexFunc(w.nodes, (*node).misjudges)
		if i < 0 {
			if w.rest(calm); !slices.ContainsFunc(w.nodes, (*node).misjudges) {
				return
			}
		} else if w.run(detection); w.now.After(limit) {
			n := w.nodes[i]
			w.oracle.failf("P6: %s still misjudges its links: %+v", n.name, n.agent.flood.Neighbors(w.now))
		}
	}
}

func (n *node) misjudges() bool {
	return n.agent != nil && slices.ContainsFunc(n.agent.flood.Neighbors(n.world.now), func(row flood.Neighbor) bool {
		weak := slices.ContainsFunc(n.wires(), func(x wire) bool { return x.from.index == row.Link && x.to.node.name == row.Name && x.weak() })
		return row.State == flood.StateUp && (row.Weak != weak || row.Unsteady || row.Moving)
	})
}
