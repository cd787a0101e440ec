package headerspace

import (
	"fmt"
	"iter"
	"math"
	"net/netip"
)

type field uint8

// The fields, in the order in which a Map tests them.
const (
	dst field = iota
	src
	proto
	dport
	sport
	fields
)

// A Box is a non-empty packet set with one range in each field.
type Box struct {
	dst    span
	margin margin
	family Family
}

// A margin holds how far a box stays from each end of the fields after the
// destination, so that the zero margin constrains nothing.
type margin struct {
	src   span
	small [fields - proto][2]uint16
}

func (f Family) domain(of field) span {
	switch of {
	case dst, src:
		return span{hi: ones(f.bits())}
	case proto:
		return numbers(0, math.MaxUint8)
	default:
		return numbers(1, math.MaxUint16)
	}
}

// All returns the box of every packet of the family.
func (f Family) All() Box { return Box{dst: f.domain(dst), family: f} }

// Everything returns all of header space.
func Everything() [2]Box { return [2]Box{IPv4.All(), IPv6.All()} }

// To returns the box of all packets to a prefix.
func To(p netip.Prefix) Box { return Box{dst: spanOf(p), family: FamilyOf(p.Addr())} }

// Box returns the packets that m matches.
func (m Match) Box() Box {
	b := To(m.Dst)
	if m.Src.IsValid() {
		b.set(src, spanOf(m.Src))
	}
	if m.Proto != 0 {
		b.set(proto, numbers(uint16(m.Proto), uint16(m.Proto)))
	}
	if m.DPort != (Ports{}) {
		b.set(dport, numbers(m.DPort.First, m.DPort.Last))
	}
	if m.SPort != (Ports{}) {
		b.set(sport, numbers(m.SPort.First, m.SPort.Last))
	}
	return b
}

// A Packet is one header. Src is of the family of Dst, or invalid for the
// unspecified address.
type Packet struct {
	Dst, Src     netip.Addr
	Proto        Proto
	DPort, SPort uint16
}

// Box returns the box that holds the packet alone.
func (p Packet) Box() Box {
	b := To(netip.PrefixFrom(p.Dst, p.Dst.BitLen()))
	var from point
	if p.Src.IsValid() {
		from = pointOf(p.Src)
	}
	b.set(src, span{from, from})
	b.set(proto, numbers(uint16(p.Proto), uint16(p.Proto)))
	for i, port := range [...]uint16{p.DPort, p.SPort} {
		if port == 0 {
			port = math.MaxUint16
		}
		b.set(dport+field(i), numbers(port, port))
	}
	return b
}

func (b *Box) get(f field) span {
	all := b.family.domain(f)
	switch f {
	case dst:
		return b.dst
	case src:
		return span{b.margin.src.lo, all.hi.minus(b.margin.src.hi)}
	default:
		m := b.margin.small[f-proto]
		return numbers(uint16(all.lo.lo)+m[0], uint16(all.hi.lo)-m[1])
	}
}

func (b *Box) set(f field, s span) {
	all := b.family.domain(f)
	switch f {
	case dst:
		b.dst = s
	case src:
		b.margin.src = span{s.lo, all.hi.minus(s.hi)}
	default:
		b.margin.small[f-proto] = [2]uint16{uint16(s.lo.lo - all.lo.lo), uint16(all.hi.lo - s.hi.lo)}
	}
}

func (b Box) with(f field, s span) Box {
	b.set(f, s)
	return b
}

// Family returns the family of the box's packets.
func (b Box) Family() Family { return b.family }

// Destinations returns the box of all packets to b's destinations.
func (b Box) Destinations() Box { return Box{dst: b.dst, family: b.family} }

// First returns the lowest destination.
func (b Box) First() netip.Addr { return b.family.addr(b.dst.lo) }

// Prefixes yields the fewest prefixes that make up the destinations, in order.
func (b Box) Prefixes() iter.Seq[netip.Prefix] { return b.dst.prefixes(b.family) }

// Addresses counts the destinations: exactly in IPv4, and roughly in IPv6.
func (b Box) Addresses() float64 {
	n := b.dst.hi.minus(b.dst.lo)
	return math.Ldexp(float64(n.hi), 64) + float64(n.lo) + 1
}

// Intersect returns the packets that are in both boxes, if there are any.
func (b Box) Intersect(c Box) (Box, bool) {
	if b.family != c.family {
		return Box{}, false
	}
	for f := range fields {
		s := b.get(f).clip(c.get(f))
		if s.empty() {
			return Box{}, false
		}
		b.set(f, s)
	}
	return b, true
}

// Pieces yields pieces that together make up the box. The loop body decides how
// large each is, by letting Map.At shrink it, and the rest follows in later
// pieces. The body may change any map, but must not keep the pointer.
func (b Box) Pieces() iter.Seq[*Box] {
	return func(yield func(*Box) bool) { b.pieces(new(Box), yield) }
}

func (b Box) pieces(p *Box, yield func(*Box) bool) bool {
	for {
		*p = b
		if !yield(p) {
			return false
		}
		done := *p
		if done.margin != b.margin {
			rest := b.with(dst, done.dst)
			for f := src; f < fields; f++ {
				got, all := done.get(f), rest.get(f)
				if got.hi != all.hi && !rest.with(f, span{got.hi.next(), all.hi}).pieces(p, yield) {
					return false
				}
				rest.set(f, got)
			}
		}
		if done.dst.hi == b.dst.hi {
			return true
		}
		b.dst.lo = done.dst.hi.next()
	}
}

// String writes the destinations, and then each field that the box constrains.
func (b Box) String() string {
	s := b.dst.addrString(b.family)
	for f := src; f < fields; f++ {
		r := b.get(f)
		switch {
		case r == b.family.domain(f):
		case f == src:
			s += " src " + r.addrString(b.family)
		case f == proto && r.lo == r.hi:
			s += " proto " + Proto(r.lo.lo).String()
		case f == proto:
			s += fmt.Sprintf(" proto %d-%d", r.lo.lo, r.hi.lo)
		case f == dport:
			s += " dport " + r.ports().String()
		default:
			s += " sport " + r.ports().String()
		}
	}
	return s
}

func (s span) ports() Ports { return Ports{uint16(s.lo.lo), uint16(s.hi.lo)} }

// Mirror returns the packets that answer b's: the addresses and the ports swapped.
// The lowest packet of a box mirrors to the lowest of the result, so a mirror may
// be shrunk by Map.At and mirrored back.
func (b Box) Mirror() Box {
	m := b
	m.set(dst, b.get(src))
	m.set(src, b.get(dst))
	m.set(dport, b.get(sport))
	m.set(sport, b.get(dport))
	return m
}

// Matches yields matches that make up the box. It must have one protocol or all.
func (b Box) Matches() iter.Seq[Match] {
	return func(yield func(Match) bool) {
		named := func(f field) bool { return b.get(f) != b.family.domain(f) }
		var m Match
		if named(proto) {
			m.Proto = Proto(b.get(proto).lo.lo)
		}
		if named(dport) {
			m.DPort = b.get(dport).ports()
		}
		if named(sport) {
			m.SPort = b.get(sport).ports()
		}
		for m.Dst = range b.Prefixes() {
			for from := range b.get(src).prefixes(b.family) {
				if named(src) {
					m.Src = from
				}
				if !yield(m) {
					return
				}
			}
		}
	}
}
