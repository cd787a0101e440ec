package flood

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/moment"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	// maxPerLink bounds each of a port's tables. A hello that lists so many
	// neighbours still fits the least MTU.
	maxPerLink     = 48
	maxRouterAddrs = 16
	// newsHellos is how many hellos tell at once of a link that is failing, and so may drop some.
	newsHellos = 3

	// Counters start just short of their wrap, so that every run passes it and
	// a mistake in comparing them cannot hide.
	firstCounter  = math.MaxUint64 - 15
	firstHelloSeq = math.MaxUint32 - 7
)

// A port is one of our interfaces.
type port struct {
	air
	index ident.IfIndex
	name  string
	id    wire.PortID
	mac   netif.MAC
	mtu   int
	up    bool
	addrs []netip.Addr

	counter            uint64
	helloSeq, revision uint32

	helloDue, helloTriggered bool
	helloLimit               limiter
	// repeats counts the further hellos that will carry some news, the next at repeatAt.
	repeats  int
	repeatAt time.Time
	// duties is in use during a Drain.
	duties []duty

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
	p.name, p.medium = link.Name, n.radio.medium(link.Name)
	n.survey(p)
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
		Epochs: wire.Epochs{Sender: 1}, RouterAddrs: n.addrs, Reports: make([]wire.Report, 1),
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

func (n *Node) flags() wire.Flags {
	if n.Moving() {
		return wire.Extended | wire.Moving
	}
	return wire.Extended
}

// spread makes hellos carry a change in our reports to the neighbours at once.
func (p *port) spread(now time.Time) { p.repeats, p.repeatAt = newsHellos, now }

func (n *Node) sendHello(now time.Time, p *port) {
	if p.repeats > 0 && !now.Before(p.repeatAt) {
		p.repeats--
		p.helloTriggered, p.repeatAt = true, now.Add(retryGap(n.hello)+p.jitter)
	}
	switch {
	case !p.up:
		p.helloDue = false
		return
	case p.helloDue && n.hasTurn(now, p):
		p.helloSeq++
	case !p.helloTriggered || !n.mayPrompt(now, p, &p.helloLimit, retryGap(n.hello)):
		return
	}
	p.helloDue, p.helloTriggered = false, false
	f := wire.Frame{Dst: wire.Broadcast, Type: wire.Hello, Beacon: n.beacon(p), Flags: n.flags()}
	understood := false
	for _, a := range p.live {
		if a.peer != nil {
			f.Heard, f.Reports, understood = append(f.Heard, a.id), append(f.Reports, n.report(a)), understood || a.extended
		}
	}
	if !understood {
		f.Reports = nil
	}
	n.emit(now, p, &f)
}

// deadline returns the earlier of at and the time when p next needs attention.
func (p *port) deadline(at time.Time) time.Time {
	if p.up && p.helloTriggered {
		at = moment.Earlier(at, later(p.helloLimit.next(), p.turn))
	}
	if p.repeats > 0 {
		at = moment.Earlier(at, p.repeatAt)
	}
	for _, c := range p.candidates {
		at = c.deadline(at, p)
	}
	for _, a := range p.live {
		at = a.deadline(at)
	}
	return p.air.deadline(at)
}

// emit signs f as the next frame of p, and adds it to the output.
func (n *Node) emit(now time.Time, p *port, f *wire.Frame) {
	p.counter++
	f.Src, f.Name, f.From, f.Counter = p.mac, n.name, p.id, p.counter
	data := n.codec.Encode(f)
	n.out.Frames = append(n.out.Frames, Frame{Link: p.index, Data: data})
	n.counters.Sent++
	n.counters.SentBytes += uint64(len(data))
	if f.Type == wire.Hello {
		n.counters.HelloBytes += uint64(len(data))
	}
	p.charge(now, f.Type, len(data))
}
