package sim

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/resource"
)

// strayPrefix is the number of a subnet that only a default route covers.
const strayPrefix = 200

// randomWorld returns a connected network of three to eight routers that are not
// started yet. It may have parallel links, a shared medium, links without IPv4,
// a default gateway and a prefix with two owners.
func randomWorld(seed uint64) *world {
	w := newWorld(seed, []ident.Plane{"first", "second", "third"}[:2+seed%2]...)
	w.repair, w.family = w.chance(0.5), headerspace.Family(w.random.IntN(2))
	if w.chance(0.05) {
		w.grace = defaultGrace
	}
	w.weather.spread = pick(w, []time.Duration{0, time.Millisecond, 10 * time.Millisecond})
	w.budget = resource.Budget{}
	if w.chance(0.2) {
		w.beat = 0
	}
	w.herd = pick(w, []int{0, 1, 1})
	if w.chance(0.7) {
		w.budget = resource.Budget{Slot: pick(w, []time.Duration{1, 2, 10}) * time.Millisecond, Work: pick(w, []int{1, 4, 16, 512})}
	}
	for i := range pick(w, []int{3, 3, 4, 4, 4, 4, 4, 4, 5, 5, 5, 5, 5, 6, 6, 6, 7, 8}) {
		n := w.addRouter(ident.Router(rune('a' + i)))
		if i > 0 {
			w.connect(w.chance(0.7), n, pick(w, w.nodes[:i]))
		}
	}
	for range 1 + w.random.IntN(len(w.nodes)+2) {
		order := w.random.Perm(len(w.nodes))
		ends := []*node{w.nodes[order[0]], w.nodes[order[1]]}
		if w.chance(0.1) {
			ends = append(ends, w.nodes[order[2]])
		}
		w.connect(w.chance(0.7), ends...)
	}

	var destinations []netip.Addr
	for range 2 {
		prefix := pick(w, pick(w, w.nodes).prefixes)
		destinations = append(destinations, prefix.Addr().Next(), prefix.Addr().Next().Next())
	}
	if w.chance(0.3) {
		gateway := pick(w, w.nodes)
		gateway.prefixes = append(gateway.prefixes, netip.PrefixFrom(w.subnet(0).Addr(), 0).Masked())
		destinations = append(destinations, w.subnet(strayPrefix).Addr().Next())
	}
	if w.chance(0.3) {
		for _, i := range w.random.Perm(len(w.nodes))[:2] {
			w.nodes[i].prefixes = append(w.nodes[i].prefixes, w.subnet(99))
		}
		destinations = append(destinations, w.subnet(99).Addr().Next())
	}
	for _, dst := range destinations {
		src := pick(w, w.nodes).prefixes[0].Addr().Next()
		// The last destination is the shared one or the gateway's, if there is one.
		if w.chance(0.3) {
			src = destinations[len(destinations)-1]
		}
		w.sample(src, dst, headerspace.TCP, 22)
		w.sample(src, dst, headerspace.UDP, 5000)
	}
	return w
}

// sample has the oracle watch a packet.
func (w *world) sample(src, dst netip.Addr, proto headerspace.Proto, port uint16) {
	w.oracle.packets = append(w.oracle.packets, packet{headerspace.Packet{Dst: dst, Src: src, Proto: proto, DPort: port, SPort: 40000}, w.owners(dst), w.owners(src)})
}

// lay fills every plane with shortest paths.
func (w *world) lay(cost func() func(*segment) int) {
	for plane := range w.planes {
		for i, rules := range w.shortest(cost()) {
			w.nodes[i].fibs[plane] = rules
		}
	}
}

// boot starts every router, and waits for rest.
func (w *world) boot() {
	for _, n := range w.nodes {
		w.after(w.upTo(50*time.Millisecond), n.start)
	}
	w.settle(detection)
	if len(w.oracle.policy) > 0 {
		w.rest(w.grace) // A path that was right until some owner was heard of may still be held.
	}
}
