package cp

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// A tableRoute is what the mirror keeps of a kernel route.
type tableRoute struct {
	// hops is sorted, never modified, and empty if object is set.
	hops           []rtnl.Hop
	metric, object uint32
	kind, tos      uint8
	encap          bool
}

func newTableRoute(r *rtnl.Route) tableRoute {
	t := tableRoute{metric: r.Metric, object: r.Object, kind: r.Type, tos: r.TOS}
	if r.Object == 0 {
		t.hops, t.encap = r.Hops, r.Encap
		slices.SortFunc(t.hops, compareTableHops)
	}
	return t
}

func compareTableHops(a, b rtnl.Hop) int {
	return cmp.Or(cmp.Compare(a.IfIndex, b.IfIndex), a.Gateway.Compare(b.Gateway))
}

func sameTableHop(a, b rtnl.Hop) bool { return compareTableHops(a, b) == 0 }

// compare orders a prefix's routes as the kernel does. Those that it finds equal
// are called peers.
func (r tableRoute) compare(o tableRoute) int {
	return cmp.Or(cmp.Compare(o.tos, r.tos), cmp.Compare(r.metric, o.metric))
}

func (r tableRoute) same(o tableRoute) bool {
	return r.kind == o.kind && r.object == o.object && r.encap == o.encap && slices.EqualFunc(r.hops, o.hops, sameTableHop)
}

func (r tableRoute) equal(o tableRoute) bool {
	return r.compare(o) == 0 && r.same(o) && slices.Equal(r.hops, o.hops)
}

// merges reports whether IPv6 joins r with like peers into one multipath route.
func (r tableRoute) merges() bool { return len(r.hops) > 0 && r.hops[0].Gateway.IsValid() }

func (r tableRoute) addTo(peers []tableRoute, ipv6, appended bool) []tableRoute {
	if slices.ContainsFunc(peers, r.same) {
		return peers
	}
	if i := slices.IndexFunc(peers, tableRoute.merges); ipv6 && r.merges() && i >= 0 {
		hops := slices.Concat(r.hops, peers[i].hops)
		slices.SortStableFunc(hops, compareTableHops)
		peers[i].hops, peers[i].encap = slices.CompactFunc(hops, sameTableHop), peers[i].encap || r.encap
		return peers
	}
	if ipv6 || appended {
		return append(peers, r)
	}
	return slices.Insert(peers, 0, r)
}

func (r tableRoute) replaceIn(peers []tableRoute, ipv6 bool) []tableRoute {
	if len(peers) == 0 {
		return []tableRoute{r}
	}
	alike := slices.IndexFunc(peers, func(p tableRoute) bool { return !ipv6 || p.merges() == r.merges() })
	peers[max(alike, 0)] = r
	return peers
}

func (r tableRoute) removeFrom(peers []tableRoute, ipv6 bool) []tableRoute {
	if i := slices.IndexFunc(peers, r.same); i >= 0 {
		return slices.Delete(peers, i, i+1)
	}
	if i := slices.IndexFunc(peers, tableRoute.merges); ipv6 && r.merges() && i >= 0 {
		peers[i].hops = slices.DeleteFunc(slices.Clone(peers[i].hops), func(h rtnl.Hop) bool {
			_, gone := slices.BinarySearchFunc(r.hops, h, compareTableHops)
			return gone
		})
		if len(peers[i].hops) == 0 {
			return slices.Delete(peers, i, i+1)
		}
	}
	return peers
}

// chooseTableAction returns the action of the first route that is usable, or else
// of the first. A route for one TOS sorts first, and so taints its whole prefix.
func chooseTableAction(routes []tableRoute, objects map[uint32]rtnl.Object) fib.Action {
	for _, r := range routes {
		if a, usable := r.action(objects); usable {
			return a
		}
	}
	a, _ := routes[0].action(objects)
	return a
}

// action models r, and reports whether it is usable: it is unless it forwards and
// has no hop with carrier.
func (r tableRoute) action(objects map[uint32]rtnl.Object) (a fib.Action, usable bool) {
	unmodelled := func(why string) fib.Action { return fib.Action{Kind: fib.Unmodelled, Why: why} }
	if r.tos != 0 {
		return unmodelled("TOS"), true
	}
	switch r.kind {
	case unix.RTN_UNICAST:
	case unix.RTN_BLACKHOLE, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT, unix.RTN_THROW:
		return fib.Action{Kind: fib.Drop}, true
	case unix.RTN_LOCAL:
		return fib.Action{Kind: fib.Deliver}, true
	case unix.RTN_MULTICAST:
		return unmodelled("multicast"), true
	case unix.RTN_BROADCAST:
		return unmodelled("broadcast"), true
	case unix.RTN_ANYCAST:
		return unmodelled("anycast"), true
	default:
		return unmodelled(fmt.Sprintf("route type %d", r.kind)), true
	}
	if r.object != 0 {
		if r = r.resolve(objects); r.kind == unix.RTN_BLACKHOLE {
			return fib.Action{Kind: fib.Drop}, true
		}
	}
	if len(r.hops) == 0 {
		return unmodelled("unknown next hop"), true
	}
	usable = slices.ContainsFunc(r.hops, func(h rtnl.Hop) bool { return !h.Down })
	if r.encap {
		return unmodelled("encapsulation"), usable
	}
	a.Kind = fib.Forward
	for _, h := range r.hops {
		if !h.Down || !usable {
			a.NextHops = append(a.NextHops, fib.NextHop{IfIndex: h.IfIndex, Gateway: h.Gateway})
		}
	}
	if a.NextHops = slices.Compact(a.NextHops); len(a.NextHops) > fib.MaxNextHops {
		return unmodelled(fmt.Sprintf("more than %d next hops", fib.MaxNextHops)), usable
	}
	return a, usable
}

// resolve fills in what r's nexthop object says. It gives no hops if that or one
// of its members is unknown.
func (r tableRoute) resolve(objects map[uint32]rtnl.Object) tableRoute {
	members := objects[r.object].Group
	if members == nil {
		members = []uint32{r.object}
	}
	for _, id := range members {
		o, known := objects[id]
		if !known {
			return tableRoute{kind: r.kind}
		}
		if o.Blackhole {
			return tableRoute{kind: unix.RTN_BLACKHOLE}
		}
		r.hops, r.encap = append(r.hops, o.Hop), r.encap || o.Encap
	}
	slices.SortFunc(r.hops, compareTableHops)
	return r
}
