package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/magnalium/magnalium/internal/beat"
	"github.com/magnalium/magnalium/internal/fib"
)

// A Scenario is a kind of trouble, and the promises that hold during it.
type Scenario struct {
	Name string
	// policed scenarios have a random policy, and check P3 throughout.
	policed bool
	unfold  func(w *world)
}

// Scenarios returns every scenario. Each ends at rest, where P1 and P2 are checked.
func Scenarios() []Scenario {
	all := []Scenario{{"rewrites", false, rewrites}, {"link-failure", false, linkFailure}, {"restarts", false, restarts}, {"chaos", false, chaos}, {"fading", false, fading}}
	for _, s := range all {
		all = append(all, Scenario{"policy-" + s.Name, true, s.unfold})
	}
	return append(all, Scenario{"policy-reload", true, reload}, Scenario{"herds", false, herds})
}

// Run plays the scenario on the network that a seed gives. An error names the
// promise that was broken, and tells the story of the run.
func (s Scenario) Run(seed uint64) error { return s.play(randomWorld(seed), seed) }

func (s Scenario) play(w *world, seed uint64) error {
	w.oracle.noLoop = "P4"
	w.lay(w.randomCosts)
	if s.policed {
		w.impose(w.randomPolicy())
	}
	// A third of the runs have links that are weak from the start, and others that turn.
	fades := pick(w, []int{0, 0, 0, 0, 1, 3})
	for range fades {
		w.anyFade()
	}
	w.boot()
	w.oracle.checkRest()
	if w.oracle.failure == nil {
		for range fades {
			w.after(w.upTo(w.span()), w.anyFade)
		}
		end := w.now.Add(longSpan)
		s.unfold(w)
		w.weather.loss = 0
		w.oracle.disturbed = w.now
		w.run(end.Sub(w.now))
		w.settle(w.grace + detection)
	}
	w.oracle.checkRest()
	if w.oracle.failure == nil {
		return nil
	}
	var links []string
	for _, s := range w.segments {
		links = append(links, fmt.Sprint(s.ports))
	}
	return fmt.Errorf("%s, seed %d: %w\nrepair %v, %+v, links %s\npolicy %+v\n%s",
		s.Name, seed, w.oracle.failure, w.repair, w.weather, strings.Join(links, " "), w.oracle.policy, strings.Join(w.story, "\n"))
}

// scatter plays some faults at random times, and returns when the span is over.
func (w *world) scatter(n int, span time.Duration, fault func()) {
	for range n {
		w.after(time.Duration(w.random.Int64N(int64(span))), fault)
	}
	w.run(span)
}

// rewrite has one of the first planes change, rightly or wrongly.
func (w *world) rewrite(planes int) {
	switch plane := w.random.IntN(planes); w.random.IntN(6) {
	case 0:
		w.reroute(plane, pick(w, []time.Duration{time.Millisecond, 30 * time.Millisecond}))
	case 1, 2:
		w.scramble(plane)
	default:
		w.corrupt(plane)
	}
}

// unreliable returns how many planes may go wrong while some path stays on offer.
func (w *world) unreliable() int {
	if w.repair {
		return len(w.planes)
	}
	return len(w.planes) - 1
}

const longSpan = 2 * time.Second

func (w *world) span() time.Duration {
	return pick(w, []time.Duration{5 * time.Millisecond, 100 * time.Millisecond, longSpan})
}

// rewrites checks P4: planes write what they like, in any order.
func rewrites(w *world) {
	planes := len(w.planes)
	if w.chance(0.8) {
		w.oracle.forbidLoss("P4")
		planes = w.unreliable()
		w.reroute(len(w.planes)-1, 100*time.Millisecond)
	}
	w.weather.loss, w.weather.repeat = pick(w, []float64{0, 0.05}), pick(w, []float64{0, 0.1})
	w.scatter(1+w.random.IntN(30), w.span(), func() { w.rewrite(planes) })
}

// fading checks that links which turn weak and sound again, often enough to make some
// routers seem to move, cause no loop and no loss while planes rewrite.
func fading(w *world) {
	w.oracle.forbidLoss("P4")
	w.weather.loss, w.noise = pick(w, []float64{0, 0.05}), pick(w, []float64{0, 0.02})
	w.scatter(1+w.random.IntN(30), pick(w, []time.Duration{100 * time.Millisecond, longSpan, 4 * longSpan}), func() {
		if w.chance(0.7) {
			w.anyFade()
		} else {
			w.rewrite(w.unreliable())
		}
	})
}

// linkFailure checks P5: one link fails, with or without carrier, while planes
// rewrite before, during and after. With repair on, whatever is still connected
// must be delivered in the end.
func linkFailure(w *world) {
	w.oracle.noLoop = "P5"
	victim, silent, span := pick(w, pick(w, w.segments).ports), w.chance(0.2), w.span()
	w.after(span/4+w.upTo(span), func() {
		// Most often it is the link by which the first packet reaches its owner.
		if k := w.oracle.packets[0].follow(pick(w, w.nodes)); len(k.path) > 1 && w.chance(0.8) {
			last := k.path[len(k.path)-2]
			victim = last.ports[last.kernel.lookup(w.oracle.packets[0].Packet).Via.IfIndex-1]
		}
		w.tell("%v fails, silently: %v", victim, silent)
		w.rewire(func() { victim.plugged, victim.segment.silent = silent, silent })
	})
	w.scatter(w.random.IntN(20), span, func() { w.rewrite(len(w.planes)) })
	w.run(span / 4)
	w.rest(detection)
	for _, p := range w.oracle.packets {
		for _, n := range w.nodes {
			if k := p.follow(n); w.repair && k.ending != delivered && w.oracle.free(p) && n.connected(p.owners) {
				w.oracle.failf("repair has left %v %v", p, k)
			}
		}
	}
	if w.chance(0.5) {
		w.rest(w.grace + detection)
		w.oracle.forbidLoss("a link that comes back")
		w.tell("%v is mended", victim)
		w.rewire(func() { victim.plugged, victim.segment.silent = true, false })
		w.reroute(len(w.planes)-1, 100*time.Millisecond)
	}
}

// herds checks P5, and then P6, where a herd is most likely to turn: a link with no standby
// loses carrier while all is at rest, or nearly. Soon after, it may come back or more may fail.
// Or else the router beyond it dies.
func herds(w *world) {
	w.repair, w.beat, w.herd = true, beat.Interval, 1
	for _, n := range w.nodes {
		n.agent.post(func() { n.agent.router.Configure(w.now, n.settings()) })
	}
	w.rest(w.grace)
	w.oracle.noLoop = "P5"
	var victims []*port
	for _, p := range w.oracle.packets {
		for _, n := range w.nodes {
			if e := n.kernel.lookup(p.Packet); e.Via.IsValid() && !e.Standby.IsValid() {
				victims = append(victims, n.ports[e.Via.IfIndex-1])
			}
		}
	}
	if len(victims) == 0 {
		return
	}
	victim := pick(w, victims)
	plug := func(in bool) {
		w.tell("%v has carrier: %v", victim, in)
		w.rewire(func() { victim.plugged = in })
	}
	soon := func() time.Duration { return w.upTo(pick(w, []time.Duration{5, 50, 500}) * time.Millisecond) }
	for range w.random.IntN(4) {
		w.after(soon(), func() { w.rewrite(len(w.planes)) })
	}
	if w.run(soon()); w.chance(0.2) {
		w.oracle.noLoop = ""
		w.blackout(pick(w, slices.DeleteFunc(slices.Clone(victim.segment.ports), func(p *port) bool { return p == victim })).node, true)
		w.run(3 * w.grace / 2)
		return
	}
	plug(false)
	switch w.run(soon()); w.random.IntN(3) {
	case 0:
		plug(true)
	case 1:
		w.oracle.noLoop = ""
		w.scatter(1+w.random.IntN(3), soon()+time.Millisecond, w.anyFault)
		w.run(3 * w.grace / 2)
	}
}

// restarts checks P7: agents and planes are killed, and are back within grace.
func restarts(w *world) {
	window := w.grace - 300*time.Millisecond
	w.oracle.noLoop = "P7"
	w.oracle.forbidLoss("P7")
	end := w.now.Add(window)
	for range w.random.IntN(10) {
		w.after(w.upTo(window), func() { w.rewrite(w.unreliable()) })
	}
	w.scatter(1+w.random.IntN(4), window/2, func() {
		n, away := pick(w, w.nodes), time.Duration(w.random.Int64N(int64(end.Sub(w.now))))
		if w.chance(0.7) {
			w.restartAgent(n, away)
			return
		}
		plane := w.random.IntN(len(w.planes))
		w.tell("plane %s restarts everywhere, for %v", w.planes[plane], away)
		for _, n := range w.nodes {
			n.write(plane, fib.Update{Replace: true})
		}
		w.after(away, func() { w.reroute(plane, time.Millisecond) })
	})
	w.run(window / 2)
}

func (w *world) restartAgent(n *node, away time.Duration) {
	a := n.agent
	if a == nil {
		return
	}
	w.tell("the agent of %s is killed, for %v", n.name, away)
	if a.doomed = true; w.chance(0.5) {
		n.kill()
	}
	w.after(away, func() {
		if n.powered && (n.agent == nil || n.agent == a) {
			w.tell("the agent of %s starts", n.name)
			n.start()
		}
	})
}

// chaos checks P6: anything may fail, many things at once, on lossy links.
func chaos(w *world) {
	w.oracle.noLoop = ""
	w.weather.loss, w.weather.repeat = pick(w, []float64{0, 0, 0.1, 0.3}), pick(w, []float64{0, 0.2})
	if w.chance(0.4) {
		// Its neighbours all lose the first packet's owner at once, and turn to each other.
		w.blackout(pick(w, w.oracle.packets[0].owners), true)
	}
	w.scatter(w.random.IntN(20), w.span(), w.anyFault)
	w.run(3 * w.grace / 2)
}

// anyFault plays one fault. What it undoes later, it undoes within 1.5 grace.
func (w *world) anyFault() {
	n, later := pick(w, w.nodes), w.upTo(3*w.grace/2)
	p := pick(w, n.ports)
	undo := func(what string, change func()) {
		if w.chance(0.6) {
			w.after(later, func() {
				w.tell("%s is over", what)
				w.rewire(change)
			})
		}
	}
	switch w.random.IntN(8) {
	case 0, 1:
		w.tell("%v loses carrier", p)
		w.rewire(func() { p.plugged = false })
		undo(fmt.Sprint("the cut of ", p), func() { p.plugged = true })
	case 2:
		w.tell("%v falls silent", p)
		w.rewire(func() { p.segment.silent = true })
		undo(fmt.Sprint("the silence of ", p), func() { p.segment.silent = false })
	case 3:
		w.partition(undo)
	case 4:
		w.blackout(n, w.chance(0.5))
		undo(fmt.Sprint("the outage of ", n.name), func() {
			if !n.powered {
				n.powered, n.unplugged = true, false
				n.start()
			}
		})
	case 5:
		w.restartAgent(n, later)
	default:
		w.rewrite(len(w.planes))
	}
}

func (w *world) blackout(n *node, unplug bool) {
	w.tell("%s loses power, and carrier: %v", n.name, unplug)
	w.rewire(func() { n.agent, n.kernel, n.powered, n.unplugged = nil, newKernel(), false, unplug })
}

// partition silences every segment between two random halves.
func (w *world) partition(undo func(string, func())) {
	side := w.random.Uint64()
	var crossing []*segment
	for _, s := range w.segments {
		if side>>s.ports[0].node.id&1 != side>>s.ports[1].node.id&1 {
			crossing = append(crossing, s)
		}
	}
	silence := func(silent bool) func() {
		return func() {
			for _, s := range crossing {
				s.silent = silent
			}
		}
	}
	w.tell("the network is split by the bits of %b", side&(1<<len(w.nodes)-1))
	w.rewire(silence(true))
	undo("the partition", silence(false))
}
