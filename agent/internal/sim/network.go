package sim

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

// A segment is a cable between two ports, or a shared medium between more.
type segment struct {
	id    int
	ports []*port
	// numbered segments have IPv4 addresses.
	numbered bool
	// silent segments lose everything, but keep their carrier.
	silent bool
	// signal, if set, is the quality that radios measure between two routers.
	signal func(a, b *node) float64
	// air is set for a radio channel.
	air *air
}

type port struct {
	node    *node
	index   ident.IfIndex
	segment *segment
	plugged bool
	// backlog holds the frames that wait for a radio channel, or are on it.
	backlog [][]byte
}

func (p *port) String() string { return fmt.Sprintf("%s/eth%d", p.node.name, p.index) }

// carrier follows both ends of a cable, but only one's own plug on a shared medium.
func (p *port) carrier() bool {
	live := func(p *port) bool { return p.plugged && !p.node.unplugged }
	if ports := p.segment.ports; len(ports) == 2 && p.segment.air == nil {
		return live(ports[0]) && live(ports[1])
	}
	return live(p)
}

// reaches reports whether what p sends arrives at q.
func (p *port) reaches(q *port) bool {
	return p != q && p.segment == q.segment && !p.segment.silent && p.carrier() && q.carrier() && q.node.powered && wire{p, q}.passes() > 0
}

func (p *port) mac() netif.MAC {
	return netif.MAC{2, 0, 0, byte(p.node.id >> 8), byte(p.node.id), byte(p.index)}
}

func (p *port) addrs() []netip.Prefix {
	host, seg := byte(p.node.id+1), p.segment.id
	addrs := []netip.Prefix{netip.PrefixFrom(netip.AddrFrom16([16]byte{0: 0xfe, 1: 0x80, 12: byte(p.node.id >> 8), 13: byte(seg >> 8), 14: byte(seg), 15: host}), 64)}
	if p.segment.numbered {
		addrs = slices.Insert(addrs, 0, netip.PrefixFrom(netip.AddrFrom4([4]byte{172, 16 + byte(seg>>8), byte(seg), host}), 24))
	}
	return addrs
}

// peer returns the port on p's segment that has an address.
func (p *port) peer(gateway netip.Addr) *port {
	for _, q := range p.segment.ports {
		if q != p && slices.ContainsFunc(q.addrs(), func(a netip.Prefix) bool { return a.Addr() == gateway }) {
			return q
		}
	}
	return nil
}

func (n *node) interfaces() []netif.Interface {
	var all []netif.Interface
	for _, p := range n.ports {
		all = append(all, netif.Interface{
			Index: p.index, Name: fmt.Sprintf("eth%d", p.index), Ethernet: true, MTU: 1500,
			MAC: p.mac(), Up: p.carrier(), Addrs: p.addrs(),
		})
	}
	return all
}

// A wire is one direction between two ports of a segment.
type wire struct{ from, to *port }

func (n *node) wires() []wire {
	var wires []wire
	for _, p := range n.ports {
		for _, q := range p.segment.ports {
			if q != p {
				wires = append(wires, wire{p, q})
			}
		}
	}
	return wires
}

// subnet returns the nth prefix of the world's family.
func (w *world) subnet(n int) netip.Prefix {
	if w.family == headerspace.IPv4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n), byte(n >> 8)}), 24)
	}
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0: 0xfd, 2: byte(n >> 8), 3: byte(n)}), 64)
}

// addRouter adds a router that owns one prefix.
func (w *world) addRouter(name ident.Router) *node {
	id := len(w.nodes)
	n := &node{world: w, id: id, name: name, powered: true, kernel: newKernel(), fibs: make([]plan, len(w.planes)), prefixes: []netip.Prefix{w.subnet(id + 1)}}
	w.nodes = append(w.nodes, n)
	return n
}

func (w *world) connect(numbered bool, nodes ...*node) {
	s := &segment{id: len(w.segments), numbered: numbered}
	for _, n := range nodes {
		p := &port{node: n, index: ident.IfIndex(len(n.ports) + 1), segment: s, plugged: true}
		n.ports, s.ports = append(n.ports, p), append(s.ports, p)
	}
	w.segments = append(w.segments, s)
}

// owners returns the routers with the longest prefix that holds an address.
func (w *world) owners(a netip.Addr) []*node {
	var owners []*node
	longest := -1
	for _, n := range w.nodes {
		for _, p := range n.prefixes {
			if p.Contains(a) && p.Bits() > longest {
				owners, longest = nil, p.Bits()
			}
			if p.Contains(a) && p.Bits() == longest {
				owners = append(owners, n)
			}
		}
	}
	return owners
}
