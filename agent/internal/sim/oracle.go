package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/verify"
)

// The oracle holds the kernels to the promises, for a sample of packets.
type oracle struct {
	world   *world
	packets []packet
	// policy is what every router enforces.
	policy []policy.Requirement
	// noLoop and noLoss name the promise that forbids them just now, if one does.
	noLoop, noLoss string
	// delivered is what noLoss protects: for each packet, the routers that had it
	// delivered when the promise began.
	delivered [][]*node
	// looping holds, for each packet, a loop that is there now.
	looping map[int]walk
	// disturbed is when a link, a router or an agent last came or went.
	disturbed time.Time
	walks     int
	failure   error
}

func (o *oracle) failf(format string, args ...any) {
	if o.failure == nil {
		o.failure = fmt.Errorf(format, args...)
		o.world.tell("FAILED")
	}
}

// forbidLoss makes a promise that what is delivered now stays so.
func (o *oracle) forbidLoss(promise string) {
	o.noLoss, o.delivered = promise, make([][]*node, len(o.packets))
	for i, p := range o.packets {
		for _, n := range o.world.nodes {
			// Only its ingress sends a claimed packet. Under a policy, a path may stand
			// and yet be no longer on offer, unless repair offers it.
			if n.powered && p.follow(n).ending == delivered && (o.free(p) || o.world.repair && o.sends(n, p)) {
				o.delivered[i] = append(o.delivered[i], n)
			}
		}
	}
}

// check walks, from every router, the packets whose forwarding may have changed:
// those of a match, or all.
func (o *oracle) check(changed *headerspace.Match) {
	if o.looping == nil {
		o.looping = map[int]walk{}
	}
	for i, p := range o.packets {
		if changed != nil && !matches(*changed, p.Packet) {
			continue
		}
		delete(o.looping, i)
		for _, n := range o.world.nodes {
			if !n.powered {
				continue
			}
			o.walks++
			k := p.follow(n)
			o.checkPolicy(n, p, k)
			if k.ending == looped {
				if o.looping[i] = k; o.noLoop != "" {
					o.failf("%s: %v %v", o.noLoop, p, k)
				}
			}
			if k.ending != delivered && o.noLoss != "" && slices.Contains(o.delivered[i], n) && !o.replacing(n, p) {
				o.failf("%s: %v is no longer delivered: %v", o.noLoss, p, k)
			}
		}
	}
}

// afterEvent checks that no loop outlasts the messages in flight, among which are
// the hellos that have yet to be missed.
func (o *oracle) afterEvent() {
	w := o.world
	if len(o.looping) == 0 || w.weather.loss > 0 || w.now.Sub(o.disturbed) < detection || !w.quiet() {
		return
	}
	for i, p := range o.packets {
		if k, ok := o.looping[i]; ok {
			o.failf("P6: with no message in flight, %v %v", p, k)
		}
	}
}

// checkRest checks the promises that hold at rest.
func (o *oracle) checkRest() {
	for _, n := range o.world.nodes {
		if !n.powered || o.failure != nil {
			continue
		}
		for _, h := range n.kernel.herds {
			if h.turned {
				o.failf("P2: at rest, %s has a herd turned: %v", n.name, h.spares)
			}
		}
		snapshot := n.agent.router.Snapshot(o.world.now)
		for _, p := range o.packets {
			// A router that has never heard of a destination's owner cannot know it.
			knows := func(p packet) bool {
				known := snapshot.Owners.Get(p.Packet).Value
				heard := slices.ContainsFunc(p.owners, func(n *node) bool { return known.Has(n.name) })
				if !heard && n.connected(p.owners) {
					o.failf("%s has not heard who owns %v", n.name, p.Dst)
				}
				return heard
			}
			// It takes a stray source for that of any router that it has not heard of.
			stray := !snapshot.Policy.Missing.IsEmpty() && (snapshot.Owners.Get(p.answer().Packet).Bits() <= 0 || snapshot.Owners.Get(p.Packet).Bits() <= 0)
			stray = stray || slices.ContainsFunc(slices.Concat(p.owners, p.ingresses), func(n *node) bool { return snapshot.Policy.Missing.Has(n.name) })
			if !knows(p) || len(o.policy) > 0 && (!knows(p.answer()) || stray) {
				continue
			}
			k, t := p.follow(n), report.TraceOf(snapshot, p.Packet)
			o.checkChoice(n, p, k, t.Conflict != "")
			o.checkReport(n, p, k, t)
			box := p.Box()
			if a := snapshot.Assignments.At(&box); k.ending == delivered && o.free(p) && a.Weak != (k.weak > 0) {
				o.failf("P2: %s reports that the path of %v is weak: %v, but it has %d weak links", n.name, p, a.Weak, k.weak)
			}
		}
	}
}

// connected reports whether working links lead from n to one of some routers.
func (n *node) connected(to []*node) bool {
	reached := []*node{n}
	for i := 0; i < len(reached); i++ {
		if slices.Contains(to, reached[i]) {
			return true
		}
		for _, x := range reached[i].wires() {
			if x.from.reaches(x.to) && !slices.Contains(reached, x.to.node) {
				reached = append(reached, x.to.node)
			}
		}
	}
	return false
}

// checkReport checks P2.
func (o *oracle) checkReport(n *node, p packet, k walk, t report.Trace) {
	if string(t.Outcome) != string(k.ending) || !slices.Equal(t.Path, k.names()) {
		o.failf("P2: %s reports %v as %s %v, but it is %v", n.name, p, t.Outcome, t.Path, k)
	}
	for plane, got := range t.Planes {
		routes := p.routes(n, plane, nil)
		right := slices.ContainsFunc(routes, func(path []*node) bool {
			return slices.Equal(walk{path: path}.names(), got.Path) && slices.Contains(o.verdicts(p, path), got.Verdict)
		})
		if len(routes) == 0 {
			if o.denied(p) && got.Verdict == verify.OK {
				got.Verdict = verify.BlackHole
			}
			switch want := p.failure(n, plane); got.Verdict {
			case verify.Loop:
				right = want.ending == looped && slices.Equal(want.names(), got.Path)
			case verify.BlackHole:
				right = want.ending == dropped && slices.Equal(want.names(), got.Path)
			case verify.LinkDown:
				// The path names the far end of the link too, if that was ever heard.
				right = want.ending == dropped && len(got.Path) >= len(want.path) && slices.Equal(want.names(), got.Path[:len(want.path)]) &&
					len(want.path[len(want.path)-1].fibs[plane].lookup(p.Packet).NextHops) > 0
			}
		}
		if !right {
			o.failf("P2: %s reports plane %s as %s %v for %v, but it has %d ways to deliver, and else is %v",
				n.name, got.Name, got.Verdict, got.Path, p, len(routes), p.failure(n, plane))
		}
	}
}
