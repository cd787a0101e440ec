package sim

import (
	"fmt"
	"slices"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/route"
)

// An ending is how a packet's walk ends.
type ending string

const (
	delivered ending = "delivered"
	dropped   ending = "dropped"
	denied    ending = "denied"
	looped    ending = "looped"
	// lost went into a link or a router that does not work.
	lost ending = "lost"
	// leaked was left to the system's own routes by a router that does not own it.
	leaked ending = "leaked"
)

type walk struct {
	ending ending
	path   []*node
	// weak counts the weak links that it takes, and risk is the chance that a link loses it.
	weak int
	risk float64
}

func (k walk) names() []ident.Router {
	var names []ident.Router
	for _, n := range k.path {
		names = append(names, n.name)
	}
	return names
}

func (k walk) String() string { return fmt.Sprint(k.ending, k.names()) }

// A packet is a header, with the routers that own its destination and its source.
type packet struct {
	headerspace.Packet
	owners, ingresses []*node
}

func (p packet) answer() packet {
	return packet{headerspace.Packet{Dst: p.Src, Src: p.Dst, Proto: p.Proto, DPort: p.SPort, SPort: p.DPort}, p.ingresses, p.owners}
}

func (p packet) String() string {
	return fmt.Sprintf("%v:%d > %v:%d %v", p.Src, p.SPort, p.Dst, p.DPort, p.Proto)
}

// follow walks a packet through the kernels.
func (p packet) follow(from *node) walk {
	k := walk{path: make([]*node, 0, 8)}
	for n := from; ; {
		seen := slices.Contains(k.path, n)
		if k.path = append(k.path, n); seen {
			k.ending = looped
			return k
		}
		var x wire
		if x, k.ending = p.leave(n); k.ending != "" {
			return k
		}
		if x.weak() {
			k.weak++
		}
		n, k.risk = x.to.node, 1-(1-k.risk)*x.passes()
	}
}

// leave returns the wire by which a packet leaves a router, or else how it ends there.
func (p packet) leave(n *node) (wire, ending) {
	e := n.kernel.lookup(p.Packet)
	if spare := n.kernel.spare(p.Packet); spare.IsValid() && n.ports[spare.IfIndex-1].carrier() {
		e = route.Entry{Kind: route.Forward, Via: spare}
	}
	switch {
	case n.kernel.denies(p.Packet):
		return wire{}, denied
	case e.Kind == route.Drop:
		return wire{}, dropped
	case e.Kind != route.Forward && slices.Contains(p.owners, n):
		return wire{}, delivered
	case e.Kind != route.Forward:
		return wire{}, leaked
	}
	hop := e.Via
	if !n.ports[hop.IfIndex-1].carrier() {
		if hop = e.Standby; !hop.IsValid() || !n.ports[hop.IfIndex-1].carrier() {
			return wire{}, dropped
		}
	}
	out := n.ports[hop.IfIndex-1]
	in := out.peer(hop.Gateway)
	if in == nil || !out.reaches(in) {
		return wire{}, lost
	}
	return wire{out, in}, ""
}

// weakHops counts the hops of a path that have no sound link.
func weakHops(path ...*node) (weak int) {
	for i, next := range path[1:] {
		if !slices.ContainsFunc(path[i].wires(), func(x wire) bool { return x.to.node == next && x.from.reaches(x.to) && !x.weak() }) {
			weak++
		}
	}
	return weak
}

// proposals returns the neighbours to which a plane's rule at n would really get
// the packet, in the rule's order.
func (p packet) proposals(n *node, plane int) []*node {
	var next []*node
	a := n.fibs[plane].lookup(p.Packet)
	for _, nh := range a.NextHops {
		for _, x := range n.wires() {
			named := nh.Neighbor == x.to.node.name || nh.IfIndex == x.from.index && x.from.peer(nh.Gateway) == x.to
			if a.Kind == fib.Forward && named && x.from.reaches(x.to) {
				next = append(next, x.to.node)
			}
		}
	}
	return next
}

// routes returns every path by which a plane delivers the packet from n.
func (p packet) routes(n *node, plane int, before []*node) [][]*node {
	path := append(slices.Clone(before), n)
	switch {
	case slices.Contains(before, n):
		return nil
	case slices.Contains(p.owners, n):
		return [][]*node{path}
	}
	var all [][]*node
	for _, next := range p.proposals(n, plane) {
		all = append(all, p.routes(next, plane, path)...)
	}
	return all
}

// failure walks a plane that does not deliver, by the first of its next hops.
func (p packet) failure(n *node, plane int) walk {
	var path []*node
	for !slices.Contains(path, n) {
		path = append(path, n)
		next := p.proposals(n, plane)
		if len(next) == 0 {
			return walk{ending: dropped, path: path}
		}
		n = next[0]
	}
	return walk{ending: looped, path: append(path, n)}
}
