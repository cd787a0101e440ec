package router

import (
	"errors"
	"hash/crc32"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/integrity"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/nhdp"
	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
)

const maxForwardingJitter = 500 * time.Millisecond

var (
	errReplayed  = errors.New("the message is a replay")
	errQueueFull = errors.New("an interface's queue is full")
)

// Counters count packets, and what was dropped for each cause.
type Counters struct {
	Received uint64 `json:"received"`
	Sent     uint64 `json:"sent"`
	// Malformed breaks RFC 5444, and Invalid the rules of its message type.
	Malformed uint64 `json:"malformed"`
	Invalid   uint64 `json:"invalid"`
	// Unauthentic lacks a right ICV, and Replayed has one but is stale or repeated.
	Unauthentic uint64 `json:"unauthentic"`
	Replayed    uint64 `json:"replayed"`
	// Overflows met one of the bounds.
	Overflows uint64 `json:"overflows"`
}

func (c *Counters) count(err error) {
	switch {
	case errors.Is(err, rfc5444.ErrMalformed):
		c.Malformed++
	case errors.Is(err, message.ErrInvalid):
		c.Invalid++
	case errors.Is(err, integrity.ErrUnsigned), errors.Is(err, integrity.ErrForged):
		c.Unauthentic++
	case errors.Is(err, integrity.ErrStale), errors.Is(err, errReplayed):
		c.Replayed++
	default:
		c.Overflows++
	}
}

// An arrival is a packet that is being processed.
type arrival struct {
	now    time.Time
	source netip.Addr
	// family and port are those of the datagram, which need not be its messages'.
	family   *family
	port     *port
	numbered bool
	// share is the part of the greatest jitter that all its messages wait.
	share float64
}

// Receive processes a packet, of which it keeps nothing. If it drops anything it
// counts that, and returns the first reason.
func (r *Router) Receive(now time.Time, in Packet) (dropped error) {
	a := arrival{now: now, source: in.Source, family: r.family(in.Source.BitLen()), share: r.random.Float64()}
	if a.family == nil || !message.IsUnicast(in.Source) {
		return nil
	}
	if a.port = a.family.port(in.Index); a.port == nil {
		return nil
	}
	r.counters.Received++
	r.seen.age(now)
	packet, err := rfc5444.ParsePacket(in.Data)
	if err != nil {
		r.counters.count(err)
		return err
	}
	a.numbered = packet.Seq.Present
	// No ICV covers a packet's number, so with a key only a fresh HELLO vouches for it.
	vouched := r.guard == nil
	for m, err := range packet.Messages() {
		switch {
		case err != nil:
		case m.Type == message.TypeHello:
			err = r.receiveHello(a, &m)
			vouched = vouched || err == nil && m.Originator != a.family.neighborhood.Originator()
		case m.Type == message.TypeTC:
			err = r.receiveTC(a, &m)
		}
		if err != nil {
			if r.counters.count(err); dropped == nil {
				dropped = err
			}
		}
	}
	switch l := a.port.iface.Link(a.source); {
	case l == nil || !a.numbered:
	case vouched:
		l.Loss.Packet(now, packet.Seq.Value)
	default:
		l.Loss.Unverified()
	}
	return dropped
}

func (r *Router) receiveHello(a arrival, m *rfc5444.Message) error {
	f := a.family
	if m.AddrLen*8 != f.bits {
		return message.Invalid("a HELLO outside its family")
	}
	if m.Originator == f.neighborhood.Originator() && f.neighborhood.Owns(a.source) {
		// Two of the router's interfaces share a medium.
		return nil
	}
	if r.guard != nil {
		stamp, err := r.guard.Verify(a.now, m, a.source)
		if err != nil {
			return err
		}
		if m.Seq.Present && !r.seen.add(record{a.source.As16(), a.port.iface.Index, stamp, m.Seq.Value, greeted}) {
			return errReplayed
		}
	}
	hello, err := a.port.hellos.Parse(m)
	if err != nil {
		return err
	}
	receipt, err := f.neighborhood.Receive(a.now, a.port.iface, a.source, hello, a.numbered)
	if receipt.Link == nil {
		return err
	}
	if receipt.Forgotten {
		a.port.schedule.request(a.now.Add(r.jitterIf(a.port.iface.IsShared(), r.maxJitter())))
	}
	// A neighbour's HELLO tells of a lost link sooner than its TC may.
	for _, said := range hello.Addresses {
		if said.IsNeighbor() && !said.IsSymmetric() && f.topology.Withdraw(hello.Originator, said.Addr) {
			r.routesChanged = true
		}
	}
	// Only Advance expires links, so that a caller that is late can catch up first.
	asOf := a.now
	if deadline := f.neighborhood.Deadline(); isDue(deadline, a.now) {
		asOf = deadline.Add(-time.Nanosecond)
	}
	if f.neighborhood.Update(asOf) {
		r.announce(a.now, f, r.maxJitter())
	}
	return err
}

// receiveTC is section 14. Only a valid TC is recorded or forwarded.
func (r *Router) receiveTC(a arrival, m *rfc5444.Message) error {
	f, link := r.family(m.AddrLen*8), a.port.iface.Link(a.source)
	if f == nil || link == nil || link.Status != message.Symmetric || f.neighborhood.Owns(m.Originator) {
		return nil
	}
	id := record{originator: m.Originator.As16(), seq: m.Seq.Value, tag: crc32.Update(uint32(message.ANSN(m)), crc32.IEEETable, m.Blocks)}
	here := id.in(received, a.port.iface.Index)
	if r.seen.has(id.in(forwarded, 0)) || r.seen.has(here) {
		return nil
	}
	tc, err := r.readTC(a.now, m)
	if err != nil {
		return err
	}
	news := false
	if r.seen.add(id.in(processed, 0)) {
		news, err = r.processTC(a.now, f, &tc)
	}
	if m.HopLimit.Value <= 1 || m.HopCount.Value == 0xff {
		return err
	}
	if !a.isFromSelector(f, link) {
		r.seen.add(here)
		return err
	}
	r.seen.add(id.in(forwarded, 0))
	early, late := r.forwardingTimes(a, tc.Validity, news)
	if !r.flood(f, m.Forwarded(), link.Neighbor, early, late) {
		return errQueueFull
	}
	return err
}

func (r *Router) readTC(now time.Time, m *rfc5444.Message) (tc message.TC, err error) {
	var stamp uint32
	if r.guard != nil {
		if stamp, err = r.guard.Verify(now, m, netip.Addr{}); err != nil {
			return tc, err
		}
	}
	tc, err = message.ParseTC(m)
	tc.Timestamp = stamp
	return tc, err
}

// forwardingTimes returns the times for flood. News that cannot collide goes on at
// once, except in a storm. With the RFC's intervals, every wait is within its F_MAXJITTER.
func (r *Router) forwardingTimes(a arrival, validity time.Duration, news bool) (early, late time.Time) {
	limit := min(validity/30, maxForwardingJitter)
	if !news {
		late = r.departure(a.now, limit)
		return late, late
	}
	limit = min(limit, r.maxJitter())
	if !r.hurry(a.now) {
		late = r.departure(a.now, min(limit, stormJitter))
		return late, late
	}
	late = a.now.Add(time.Duration(a.share * float64(limit)))
	if a.port.iface.IsShared() {
		return late, late
	}
	return a.now, late
}

// processTC reports whether the TC changed the topology.
func (r *Router) processTC(now time.Time, f *family, tc *message.TC) (bool, error) {
	outcome, err := f.topology.Receive(now, tc)
	r.routesChanged = r.routesChanged || outcome.Changed
	if outcome.Stranger {
		// It is unlikely to know of this router. Every router thinks so at once.
		f.advertisement.schedule.request(now.Add(r.jitter(r.config.TCInterval / 10)))
	}
	return outcome.Changed, err
}

// isFromSelector reports whether a message of family f came from a flooding MPR
// selector. olsrd2 puts IPv4 TCs in IPv6 packets, and nothing standard pairs a
// neighbour's two links, so then any selector of f on the interface counts.
func (a arrival) isFromSelector(f *family, link *nhdp.Link) bool {
	if link.MPRSelector || f == a.family {
		return link.MPRSelector
	}
	p := f.port(a.port.iface.Index)
	return p != nil && slices.ContainsFunc(p.iface.Links, func(l *nhdp.Link) bool { return l.MPRSelector })
}

// flood queues a message wherever someone other than its sender listens: until
// late on a shared medium, and else until early. It reports whether all had room.
func (r *Router) flood(f *family, m []byte, sender *nhdp.Neighbor, early, late time.Time) bool {
	fitted := true
	for _, p := range f.ports {
		by := early
		if p.iface.IsShared() {
			by = late
		}
		if p.iface.HasListener(sender) {
			fitted = p.enqueue(m, by) && fitted
		}
	}
	return fitted
}
