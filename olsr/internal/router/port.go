package router

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/moment"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/nhdp"
	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
)

const (
	// The headers of IPv6 and UDP take this much of an MTU.
	headerRoom = 48
	// maxPacket is for Ethernet's MTU, since olsrd2 reads nothing larger.
	maxPacket   = 1500 - headerRoom
	maxDatagram = 0xffff - headerRoom
	// maxQueued bounds the bytes that wait on one port.
	maxQueued = 4 << 20
	// A burst of packets is followed by a pause, to spare the receivers' buffers.
	burst      = 16
	burstPause = 5 * time.Millisecond
)

// A port is one family's way out of one interface: the multiplexer of RFC 8245.
type port struct {
	iface      *nhdp.Interface
	source     netip.Addr
	packetSize int
	packetSeq  uint16
	hellos     message.HelloReader

	// hello is what the next HELLO will say, and encoded the same for the wire.
	hello    message.Hello
	encoded  rfc5444.Message
	schedule schedule

	// queue holds encoded messages, which leave by the time flush.
	queue  [][]byte
	queued int
	flush  time.Time
}

// configure gives the family a port on each interface that it can use.
func (f *family) configure(now time.Time, h Host) {
	var (
		originator netip.Addr
		locals     []nhdp.Local
		ports      []*port
	)
	for _, a := range f.own(h.Originators) {
		originator = a
	}
	for _, i := range h.Interfaces {
		addrs := f.own(i.Addrs)
		if len(addrs) == 0 && originator.Is4() {
			// An unnumbered interface borrows the originator.
			addrs = []netip.Addr{originator}
		}
		if len(addrs) == 0 || !originator.IsValid() {
			continue
		}
		l := nhdp.Local{Index: i.Index, Addrs: addrs, Bitrate: i.Bitrate}
		if i.Cost != metric.Unknown {
			l.Cost = i.Cost.Rounded()
		}
		p := f.port(i.Index)
		if p == nil {
			p = &port{schedule: schedule{minInterval: f.helloMinInterval}}
		}
		// In IPv6 a link-local address makes the best next hop.
		p.source = addrs[max(slices.IndexFunc(addrs, func(a netip.Addr) bool { return a.Is6() && a.IsLinkLocalUnicast() }), 0)]
		p.packetSize = min(i.MTU-headerRoom, maxPacket)
		locals, ports = append(locals, l), append(ports, p)
	}
	f.neighborhood.Configure(now, originator, locals, f.own(h.Others))
	for n, p := range ports {
		p.iface = f.neighborhood.Interfaces()[n]
	}
	f.ports = ports
}

func (f *family) port(index ident.IfIndex) *port {
	for _, p := range f.ports {
		if p.iface.Index == index {
			return p
		}
	}
	return nil
}

func (f *family) isShared() bool {
	return slices.ContainsFunc(f.ports, func(p *port) bool { return p.iface.IsShared() })
}

// setHello reports whether h says something new.
func (p *port) setHello(h message.Hello) bool {
	if h.Originator == p.hello.Originator && slices.Equal(h.Addresses, p.hello.Addresses) {
		return false
	}
	p.hello, p.encoded = h, h.Message()
	return true
}

// enqueue has a message sent by a time, and reports whether there was room.
func (p *port) enqueue(m []byte, by time.Time) bool {
	if p.queued+len(m) > maxQueued {
		return false
	}
	p.queue, p.queued, p.flush = append(p.queue, m), p.queued+len(m), moment.Sooner(p.flush, by)
	return true
}

// transmit sends what is due on a port, and with it whatever else waits.
func (r *Router) transmit(now time.Time, p *port, send func(Packet)) {
	hello := isDue(p.schedule.due, now)
	if !hello && !isDue(p.flush, now) {
		return
	}
	for n := 0; n < burst && (hello || len(p.queue) > 0); n++ {
		b := rfc5444.AppendPacketHeader(r.scratch[:0], p.packetSeq)
		if hello {
			b, hello = r.appendHello(now, b, p), false
		}
		// A message too large for any packet goes alone, and IP fragments it.
		for len(p.queue) > 0 && (len(b) == rfc5444.PacketHeaderSize || len(b)+len(p.queue[0]) <= p.packetSize) {
			b, p.queued = append(b, p.queue[0]...), p.queued-len(p.queue[0])
			p.queue[0], p.queue = nil, p.queue[1:]
		}
		if r.scratch = b; len(b) > maxDatagram {
			r.counters.Overflows++
			continue
		}
		p.packetSeq++
		r.counters.Sent++
		send(Packet{Index: p.iface.Index, Source: p.source, Data: b})
	}
	p.flush = time.Time{}
	if len(p.queue) > 0 {
		p.flush = now.Add(burstPause)
	}
}

func (r *Router) appendHello(now time.Time, b []byte, p *port) []byte {
	p.schedule.sent(now)
	m := p.encoded
	if r.guard != nil {
		// The number tells apart the HELLOs of one second, so that a replay shows.
		r.helloSeq++
		m.Seq = rfc5444.Some(r.helloSeq)
		r.guard.Sign(now, &m, p.source)
	}
	return m.Append(b)
}
