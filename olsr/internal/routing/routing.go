// Package routing calculates the Routing Set of RFC 7181, section 19.
package routing

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/topology"
)

// A NextHop is a neighbour's address on a link.
type NextHop struct {
	Index ident.IfIndex
	Addr  netip.Addr
}

// A Route is a Routing Tuple without its destination.
type Route struct {
	NextHop
	Metric metric.Path
	Hops   int
}

// A Set holds routes by destination.
type Set map[netip.Prefix]Route

// A FirstHop is a symmetric link.
type FirstHop struct {
	NextHop
	Metric metric.Link
	// Originator, which may be invalid, and Addrs are those of the neighbour.
	Originator netip.Addr
	Addrs      []netip.Addr
}

// A Graph is the Network Topology Graph.
type Graph struct {
	FirstHops   []FirstHop
	Advertisers map[netip.Addr]*topology.Advertiser
	// IsOwn reports whether a destination is the router's, and so gets no route.
	IsOwn func(netip.Prefix) bool
	// NoInterfaces leaves out the other routers' interface addresses.
	NoInterfaces bool
}

// A path is the cost of reaching something, and the index of its first hop.
type path struct {
	metric      metric.Path
	hops, first int
}

func (p path) isShorter(than path) bool {
	return cmp.Or(cmp.Compare(p.metric, than.metric), p.hops-than.hops, p.first-than.first) < 0
}

func (p path) plus(m metric.Link, hops int) path {
	return path{p.metric + metric.Path(m), p.hops + hops, p.first}
}

// Calculate returns the shortest route to each routable destination. Ties go to
// fewer hops, and then to the lower interface and next hop. It sorts g.FirstHops.
func (g Graph) Calculate() Set {
	slices.SortFunc(g.FirstHops, func(a, b FirstHop) int { return cmp.Or(cmp.Compare(a.Index, b.Index), a.Addr.Compare(b.Addr)) })
	backbone := g.backbone()
	best := make(map[netip.Prefix]path, 2*len(backbone))
	offer := func(dst netip.Prefix, p path) {
		if _, isRouter := backbone[dst.Addr()]; isRouter && dst.IsSingleIP() {
			return
		}
		if old, known := best[dst]; !known || p.isShorter(old) {
			best[dst] = p
		}
	}
	for i, h := range g.FirstHops {
		for _, a := range h.Addrs {
			if !g.NoInterfaces {
				offer(message.Host(a), path{first: i}.plus(h.Metric, 1))
			}
		}
	}
	for originator, p := range backbone {
		best[message.Host(originator)] = p
		a := g.Advertisers[originator]
		if a == nil {
			continue
		}
		for dst, t := range a.Networks {
			offer(dst, p.plus(t.Metric, int(t.Hops)))
		}
		if !g.NoInterfaces {
			for dst, t := range a.Addresses {
				offer(dst, p.plus(t.Metric, 1))
			}
		}
	}
	routes := make(Set, len(best))
	for dst, p := range best {
		if message.IsNetwork(dst) && !g.IsOwn(dst) {
			routes[dst] = Route{g.FirstHops[p.first].NextHop, p.metric, p.hops}
		}
	}
	return routes
}

// backbone returns the shortest path to each originator, by Dijkstra's algorithm.
func (g Graph) backbone() map[netip.Addr]path {
	paths := make(map[netip.Addr]path, len(g.Advertisers))
	var q queue
	reach := func(to netip.Addr, p path) {
		old, known := paths[to]
		if known && p.isShorter(old) || !known && !g.IsOwn(message.Host(to)) {
			paths[to] = p
			q.push(visit{p, to})
		}
	}
	for i, h := range g.FirstHops {
		if h.Originator.IsValid() {
			reach(h.Originator, path{first: i}.plus(h.Metric, 1))
		}
	}
	for len(q) > 0 {
		v := q.pop()
		if a := g.Advertisers[v.router]; a != nil && paths[v.router] == v.path {
			for to, t := range a.Routers {
				reach(to.Addr(), v.plus(t.Metric, 1))
			}
		}
	}
	return paths
}
