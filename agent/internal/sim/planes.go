package sim

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
)

// A plan is one plane's rules on one router.
type plan []fib.Rule

func (pl plan) lookup(p headerspace.Packet) fib.Action {
	best := fib.Rule{}
	for _, r := range pl {
		if matches(r.Match, p) && cmp.Or(cmp.Compare(r.Priority, best.Priority), cmp.Compare(r.Dst.Bits(), best.Dst.Bits()),
			cmp.Compare(r.Src.Bits(), best.Src.Bits()), cmp.Compare(r.Tier(), best.Tier())) > 0 {
			best = r
		}
	}
	return best.Action
}

// write changes one plane's rules on a router.
func (n *node) write(plane int, u fib.Update) {
	n.fibs[plane] = append(slices.DeleteFunc(n.fibs[plane], func(r fib.Rule) bool {
		return u.Replace || slices.Contains(u.Delete, r.Key) || slices.ContainsFunc(u.Set, func(s fib.Rule) bool { return s.Key == r.Key })
	}), u.Set...)
	if a := n.agent; a != nil {
		a.post(func() { a.router.Update(n.world.planes[plane], u) })
	}
}

// forward returns the action that uses the given wires. It names a next hop as a
// feed would, or as a kernel table would.
func (w *world) forward(wires ...wire) fib.Action {
	a := fib.Action{Kind: fib.Forward}
	for _, x := range wires {
		nh := fib.NextHop{Neighbor: x.to.node.name}
		if w.chance(0.5) {
			nh = fib.NextHop{IfIndex: x.from.index, Gateway: pick(w, x.to.addrs()).Addr()}
		}
		a.NextHops = append(a.NextHops, nh)
	}
	return a
}

// shortest returns every router's rules for the cheapest paths over what works now.
func (w *world) shortest(cost func(*segment) int) []plan {
	plans := make([]plan, len(w.nodes))
	var done []netip.Prefix
	for _, owner := range w.nodes {
		for _, prefix := range owner.prefixes {
			if slices.Contains(done, prefix) {
				continue
			}
			done = append(done, prefix)
			distance := w.distances(prefix, cost)
			for _, n := range w.nodes {
				next := slices.DeleteFunc(n.wires(), func(x wire) bool {
					d, ok := distance[x.to.node]
					return !ok || !x.from.reaches(x.to) || d+cost(x.from.segment) != distance[n]
				})
				if len(next) > 0 {
					plans[n.id] = append(plans[n.id], fib.Rule{Key: fib.Key{Match: headerspace.Match{Dst: prefix}}, Action: w.forward(next...)})
				}
			}
		}
	}
	return plans
}

func (w *world) distances(to netip.Prefix, cost func(*segment) int) map[*node]int {
	distance := map[*node]int{}
	for _, n := range w.nodes {
		if n.powered && slices.Contains(n.prefixes, to) {
			distance[n] = 0
		}
	}
	for improved := true; improved; {
		improved = false
		for _, n := range w.nodes {
			for _, x := range n.wires() {
				d, ok := distance[x.to.node]
				d += cost(x.from.segment)
				if old, had := distance[n]; ok && x.from.reaches(x.to) && (!had || d < old) {
					distance[n], improved = d, true
				}
			}
		}
	}
	return distance
}

func (w *world) randomCosts() func(*segment) int {
	costs := make([]int, len(w.segments))
	for i := range costs {
		costs[i] = 1 + w.random.IntN(6)
	}
	return func(s *segment) int { return costs[s.id] }
}

// converge has a plane move to the cheapest paths, each router in its own time. Unless
// it keeps equal-cost next hops, it takes the first.
func (w *world) converge(plane int, cost func(*segment) int, equalCost bool, within time.Duration) {
	for i, rules := range w.shortest(cost) {
		for j := range rules {
			if !equalCost {
				rules[j].NextHops = rules[j].NextHops[:1]
			}
		}
		w.after(w.upTo(within), func() { w.nodes[i].write(plane, fib.Update{Replace: true, Set: rules}) })
	}
}

// reroute has a plane move to new paths that are right, one router at a time, so
// that it loops and drops on the way.
func (w *world) reroute(plane int, within time.Duration) {
	w.tell("plane %s reroutes", w.planes[plane])
	w.converge(plane, w.randomCosts(), true, within)
}

// scramble has a plane pick a new next hop for the first packet on every router at
// nearly the same moment, which is when handshakes cross.
func (w *world) scramble(plane int) {
	w.tell("plane %s scrambles", w.planes[plane])
	dst := w.oracle.packets[0].Dst
	key := fib.Key{Match: headerspace.Match{Dst: netip.PrefixFrom(dst, dst.BitLen())}}
	for _, n := range w.nodes {
		w.after(w.upTo(w.weather.spread), func() {
			n.write(plane, fib.Update{Set: []fib.Rule{{Key: key, Action: w.forward(pick(w, n.wires()))}}})
		})
	}
}

// corrupt has a plane write one rule at random.
func (w *world) corrupt(plane int) {
	// Races need many changes to one packet, so most go to the first.
	n, victim := pick(w, w.nodes), w.oracle.packets[0]
	if w.chance(0.3) {
		victim = pick(w, w.oracle.packets)
	}
	prefix, _ := victim.Dst.Prefix(pick(w, []int{victim.Dst.BitLen(), w.subnet(0).Bits(), w.subnet(0).Bits(), 0}))
	rule := fib.Rule{Key: fib.Key{Match: headerspace.Match{Dst: prefix}}}
	switch w.random.IntN(8) {
	case 0:
		rule.Priority, rule.Proto, rule.DPort = 1, victim.Proto, headerspace.Ports{First: victim.DPort, Last: victim.DPort}
	case 1:
		rule.Priority, rule.Proto, rule.DPort = 2, victim.Proto, headerspace.Ports{First: 1024, Last: 65535}
	case 2:
		rule.Priority, rule.Src = 3, netip.PrefixFrom(victim.Src, victim.Src.BitLen()-8).Masked()
	}
	switch w.random.IntN(8) {
	case 0:
		w.tell("plane %s at %s deletes %v", w.planes[plane], n.name, rule.Match)
		n.write(plane, fib.Update{Delete: []fib.Key{rule.Key}})
		return
	case 1:
		rule.Kind = pick(w, []fib.Kind{fib.Drop, fib.Deliver, fib.Unmodelled})
	case 2:
		rule.Action = w.forward(pick(w, n.wires()), pick(w, n.wires()))
	default:
		rule.Action = w.forward(pick(w, n.wires()))
	}
	w.tell("plane %s at %s writes %v: %v", w.planes[plane], n.name, rule.Match, rule.Action)
	n.write(plane, fib.Update{Set: []fib.Rule{rule}})
}
