package sdnsim

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/policy"
)

func (n *network) randomPolicy() (all []policy.Requirement) {
	chance := func(one int) bool { return n.rand.IntN(one) == 0 }
	some := func(count int) (names []ident.Router) {
		for _, i := range n.rand.Perm(len(n.routers))[:count] {
			names = append(names, n.routers[i].name)
		}
		return names
	}
	for len(all) < 4 {
		r := policy.Requirement{Name: fmt.Sprint("p", len(all))}
		if !chance(3) {
			r.Dst = n.routers[n.rand.IntN(len(n.routers))].prefixes
		}
		if chance(4) {
			r.Src = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/22")}
		}
		if chance(3) {
			r.From = some(2)
		}
		if !chance(3) {
			r.Proto = []headerspace.Proto{[]headerspace.Proto{headerspace.TCP, headerspace.UDP}[n.rand.IntN(2)]}
			if chance(2) {
				r.DPort = []headerspace.Ports{{First: 5000, Last: 5010}}
			}
		}
		if r.Deny = chance(5); !r.Deny {
			r.Via, r.Avoid, r.Symmetric = some(n.rand.IntN(3)), some(n.rand.IntN(4)/3), chance(3)
			if chance(3) {
				r.MaxHops = 2 + n.rand.IntN(3)
			}
		}
		if r.Check() == nil {
			all = append(all, r)
		}
	}
	return all
}

// applying returns the requirements on a packet from that router. It shares no code
// with the controller.
func (n *network) applying(p headerspace.Packet, from *router) (found []policy.Requirement) {
	holds := func(list []netip.Prefix, a netip.Addr) bool {
		return list == nil || slices.ContainsFunc(list, func(q netip.Prefix) bool { return q.Contains(a) })
	}
	for _, r := range n.policy {
		if holds(r.Dst, p.Dst) && holds(r.Src, p.Src) && (r.From == nil || slices.Contains(r.From, from.name)) &&
			(r.Proto == nil || r.Proto[0] == p.Proto) && (r.DPort == nil || r.DPort[0].First <= p.DPort && p.DPort <= r.DPort[0].Last) {
			found = append(found, r)
		}
	}
	return found
}

func complies(path []*port, requirements []policy.Requirement) bool {
	names := []ident.Router{path[0].router.name}
	for _, p := range path {
		names = append(names, p.far.router.name)
	}
	return !slices.ContainsFunc(requirements, func(r policy.Requirement) bool {
		passed := slices.DeleteFunc(slices.Clone(names), func(name ident.Router) bool { return !slices.Contains(r.Via, name) })
		return !slices.Equal(passed, r.Via) || r.MaxHops > 0 && len(path) > r.MaxHops ||
			slices.ContainsFunc(r.Avoid, func(name ident.Router) bool { return slices.Contains(names, name) })
	})
}

func reversed(path []*port) (back []*port) {
	for _, p := range slices.Backward(path) {
		back = append(back, p.far)
	}
	return back
}

// simplePaths returns every path that goes on from a start, visits no router twice, and ends at to.
func simplePaths(start []*port, at, to *router) (all [][]*port) {
	if at == to {
		return [][]*port{start}
	}
	for _, p := range at.ports {
		if p.link.works() && !slices.ContainsFunc(start, func(q *port) bool { return q.router == p.far.router }) {
			all = append(all, simplePaths(append(slices.Clip(start), p), p.far.router, to)...)
		}
	}
	return all
}

// judge holds the fate of one packet against an exhaustive search.
func (n *network) judge(p headerspace.Packet, from, to *router, candidates [][]*port) error {
	answer := headerspace.Packet{Dst: p.Src, Src: p.Dst, Proto: p.Proto, DPort: p.SPort, SPort: p.DPort}
	denies := func(r policy.Requirement) bool { return r.Deny }
	there, back := n.applying(p, from), n.applying(answer, to)
	symmetric := slices.ContainsFunc(slices.Concat(there, back), func(r policy.Requirement) bool { return r.Symmetric })
	allowed := func(path []*port) bool {
		return complies(path, there) && (!symmetric || complies(reversed(path), back))
	}
	best := far
	for _, path := range candidates {
		if allowed(path) && !slices.ContainsFunc(there, denies) {
			best = min(best, costOf(path))
		}
	}
	path, end, err := n.trace(from, p)
	switch {
	case best == far && errors.Is(err, errDropped) && len(path) == 0:
		return nil
	case best == far || err != nil || end != to || !allowed(path):
		return fmt.Errorf("it ends at %s (%w) after %d hops, and the best cost is %d", end.name, err, len(path), best)
	case !symmetric && costOf(path) != best:
		return fmt.Errorf("it costs %d, not %d", costOf(path), best)
	case symmetric && !slices.ContainsFunc(back, denies):
		if retraced, _, _ := n.trace(to, answer); !slices.Equal(retraced, reversed(path)) {
			return errors.New("its answer takes another path")
		}
	}
	return nil
}

func (n *network) honoursPolicy() {
	n.t.Helper()
	for _, from := range n.routers {
		for _, to := range n.routers {
			if from == to {
				continue
			}
			candidates := simplePaths(nil, from, to)
			for family := range 2 {
				for _, p := range []headerspace.Packet{
					{Proto: headerspace.ICMP}, {Proto: headerspace.TCP, DPort: 5000, SPort: 80}, {Proto: headerspace.TCP, DPort: 4999, SPort: 5010},
					{Proto: headerspace.UDP, DPort: 5010, SPort: 5003}, {Proto: headerspace.UDP, DPort: 5011, SPort: 53},
				} {
					p.Src, p.Dst = hostIn(from.prefixes[family]), hostIn(to.prefixes[family])
					if err := n.judge(p, from, to, candidates); err != nil {
						n.t.Fatalf("%+v: %v, under %+v", p, err, n.policy)
					}
				}
			}
		}
	}
}

func TestFlowsHonourThePolicy(t *testing.T) {
	for seed := range uint64(2 * *seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			n := newNetwork(t, seed, inband.Reactive, 6).looped(1 + int(seed%4))
			n.start().recover(5 * time.Second)
			n.run(2 * time.Second)
			plain := len(n.routers[0].fib)
			reload := func(requirements []policy.Requirement) {
				n.policy = requirements
				n.host.post(func() { n.host.routing.SetPolicy(requirements) })
				n.run(1200 * time.Millisecond)
			}
			for range 2 {
				reload(n.randomPolicy())
				n.honoursPolicy()
				l := n.links[n.rand.IntN(len(n.links))]
				for _, on := range []bool{false, true} {
					n.setCarrier(l, on)
					n.run(1200 * time.Millisecond)
					n.honoursPolicy()
				}
			}
			changes := n.fibChanges
			n.stopController()
			n.startController()
			if n.run(3 * time.Second); n.fibChanges != changes {
				t.Errorf("a restart changed %d rules", n.fibChanges-changes)
			}
			if reload(nil); len(n.routers[0].fib) != plain || n.host.core.Counters.Refusals > 0 {
				t.Errorf("with no policy there are %d rules, not %d, after %+v", len(n.routers[0].fib), plain, n.host.core.Counters)
			}
			n.await(0, n.routed)
		})
	}
}

func TestASharedPrefixGoesToItsNearestOwner(t *testing.T) {
	n := newNetwork(t, 2, inband.Reactive, 9).looped(3)
	gateways := []*router{n.routers[2], n.routers[7]}
	for _, r := range gateways {
		r.prefixes = append(r.prefixes, netip.MustParsePrefix("0.0.0.0/0"))
	}
	n.start().recover(5 * time.Second)
	d := n.distances(weight)
	for i, r := range n.routers {
		path, end, err := n.trace(r, headerspace.Packet{Dst: netip.MustParseAddr("192.0.2.1")})
		if err != nil || !slices.Contains(gateways, end) || costOf(path) != min(d[i][2], d[i][7]) {
			t.Errorf("from %s it ends at %s (%v), at a cost of %d", r.name, end.name, err, costOf(path))
		}
	}
	// The subnet of a router that has died does not follow the default route.
	dead := n.routers[4]
	dead.stop()
	n.recover(time.Second)
	if path, _, err := n.trace(n.routers[0], headerspace.Packet{Dst: hostIn(dead.prefixes[0])}); !errors.Is(err, errDropped) || len(path) > 0 {
		t.Errorf("after %d hops: %v", len(path), err)
	}
}

func TestTheControllersAddressMayBeAPrefix(t *testing.T) {
	n := newNetwork(t, 1, inband.Reactive, 4).looped(0)
	own := netip.PrefixFrom(controllerAddress.Addr(), 32)
	n.routers[0].prefixes = append(n.routers[0].prefixes, own)
	n.policy = []policy.Requirement{{Dst: []netip.Prefix{own}, Proto: []headerspace.Proto{headerspace.TCP}, Deny: true}}
	n.up().complains("leave out the policy for 10.255.0.1/32 proto tcp")
	if _, end, err := n.trace(n.routers[2], headerspace.Packet{Dst: own.Addr()}); err != nil || end.index != 0 {
		t.Errorf("it ends at %s: %v", end.name, err)
	}
}

// On the line r0 r1 r2 r3, both r0 and r2 own the source, and r1 is the waypoint.
func TestASecondIngressDoesNotSlipPastAWaypoint(t *testing.T) {
	n := newNetwork(t, 1, inband.Reactive, 4)
	for i := range 3 {
		n.join(i, i+1)
	}
	source, destination := n.routers[0].prefixes[0], n.routers[3].prefixes[0]
	n.routers[2].prefixes = append(n.routers[2].prefixes, source)
	n.policy = []policy.Requirement{{Dst: []netip.Prefix{destination}, Via: []ident.Router{"r1"}}}
	n.start().run(5 * time.Second)
	if _, _, err := n.trace(n.routers[1], headerspace.Packet{Src: hostIn(n.routers[1].prefixes[0]), Dst: hostIn(destination)}); err != nil {
		t.Errorf("the waypoint's own packets: %v", err)
	}
	if _, _, err := n.trace(n.routers[2], headerspace.Packet{Src: hostIn(source), Dst: hostIn(destination)}); !errors.Is(err, errDropped) {
		t.Errorf("the second ingress's packets: %v", err)
	}
}
