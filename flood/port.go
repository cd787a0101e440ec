package flood

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	// maxPerLink bounds each of a port's tables. A hello that lists so many
	// neighbours still fits the least MTU.
	maxPerLink     = 48
	maxRouterAddrs = 16

	// Counters start just short of their wrap, so that every run passes it and
	// a mistake in comparing them cannot hide.
	firstCounter  = math.MaxUint64 - 15
	firstHelloSeq = math.MaxUint32 - 7
)

// A port is one of our interfaces.
type port struct {
	index ident.IfIndex
	id    wire.PortID
	mac   netif.MAC
	mtu   int
	up    bool
	addrs []netip.Addr

	counter            uint64
	helloSeq, revision uint32

	helloDue, helloTriggered bool
	helloLimit               limiter

	candidates []*candidate
	live       []*adjacency
	// past holds adjacencies that were lost, oldest first.
	past      []*adjacency
	strangers []Neighbor
}

// SetInterfaces gives the interfaces to run on, up or down, and the router's
// addresses on its other interfaces, of which the first 16 are announced. A link
// that is down or gone loses its neighbours at once.
func (n *Node) SetInterfaces(now time.Time, links []netif.Interface, addrs []netip.Addr) {
	addrs = sortedSet(slices.Clone(addrs[:min(len(addrs), maxRouterAddrs)]))
	readdressed := !slices.Equal(addrs, n.addrs)
	n.addrs = addrs

	links = slices.SortedStableFunc(slices.Values(links), func(a, b netif.Interface) int { return cmp.Compare(a.Index, b.Index) })
	links = slices.CompactFunc(links, func(a, b netif.Interface) bool { return a.Index == b.Index })
	ports := make([]*port, len(links))
	for i, link := range links {
		if ports[i] = n.port(link.Index); ports[i] == nil {
			ports[i] = &port{index: link.Index, id: wire.PortID(n.draw()), counter: firstCounter, helloSeq: firstHelloSeq}
		}
		n.configure(ports[i], link, readdressed)
	}
	old := n.ports
	n.ports = ports
	for _, p := range old {
		if !p.up || n.port(p.index) == nil {
			for len(p.live) > 0 {
				n.lose(now, p.live[0])
			}
			p.candidates, p.strangers = nil, nil
		}
	}
	n.settle(now)
}

func (n *Node) configure(p *port, link netif.Interface, readdressed bool) {
	mtu := min(max(link.MTU, wire.MinMTU), wire.MaxMTU)
	addrs := n.announceable(link.Addrs)
	if readdressed = readdressed || !slices.Equal(addrs, p.addrs); readdressed {
		p.revision++
	}
	if readdressed || link.Up != p.up || link.MAC != p.mac || mtu != p.mtu {
		p.helloTriggered = true
	}
	p.up, p.mac, p.mtu, p.addrs = link.Up, link.MAC, mtu, addrs
}

// announceable returns as many of a link's addresses as fit the fullest
// greeting. IPv6 link-local ones go first, being the usual gateways.
func (n *Node) announceable(prefixes []netip.Prefix) []netip.Addr {
	var local, others []netip.Addr
	for _, p := range prefixes {
		if a := p.Addr(); a.Is6() && a.IsLinkLocalUnicast() && len(local) < 2 {
			local = append(local, a)
		} else {
			others = append(others, a)
		}
	}
	f := wire.Frame{
		Name: n.name, To: 1, Beacon: wire.Beacon{MTU: 1}, Flags: wire.Accepted, Challenge: 1, Echo: 1,
		Epochs: wire.Epochs{Sender: 1}, RouterAddrs: n.addrs,
	}
	for _, a := range append(local, others...) {
		if f.LinkAddrs = append(f.LinkAddrs, a); n.codec.Size(&f) > wire.MinMTU {
			return sortedSet(f.LinkAddrs[:len(f.LinkAddrs)-1])
		}
	}
	return sortedSet(f.LinkAddrs)
}

// sortedSet sorts addrs in place and drops repeats.
func sortedSet(addrs []netip.Addr) []netip.Addr {
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

func (n *Node) port(index ident.IfIndex) *port {
	i, ok := slices.BinarySearchFunc(n.ports, index, func(p *port, i ident.IfIndex) int { return cmp.Compare(p.index, i) })
	if !ok {
		return nil
	}
	return n.ports[i]
}

func (n *Node) beacon(p *port) wire.Beacon {
	return wire.Beacon{Incarnation: n.incarnation, Interval: n.hello, Seq: p.helloSeq, Revision: p.revision, MTU: uint16(p.mtu)}
}

func (n *Node) sendHello(now time.Time, p *port) {
	switch {
	case !p.up:
		p.helloDue = false
		return
	case p.helloDue:
		p.helloSeq++
	case !p.helloTriggered || !p.helloLimit.allow(now, retryGap(n.hello)):
		return
	}
	p.helloDue, p.helloTriggered = false, false
	f := wire.Frame{Dst: wire.Broadcast, Type: wire.Hello, Beacon: n.beacon(p)}
	for _, a := range p.live {
		if a.peer != nil {
			f.Heard = append(f.Heard, a.id)
		}
	}
	n.emit(p, &f)
}

// emit signs f as the next frame of p, and adds it to the output.
func (n *Node) emit(p *port, f *wire.Frame) {
	p.counter++
	f.Src, f.Name, f.From, f.Counter = p.mac, n.name, p.id, p.counter
	data := n.codec.Encode(f)
	n.out.Frames = append(n.out.Frames, Frame{Link: p.index, Data: data})
	n.counters.Sent++
	n.counters.SentBytes += uint64(len(data))
}
