package headerspace

import (
	"encoding/binary"
	"iter"
	"math/bits"
	"net/netip"
)

// A point is the value of one field. An IPv4 address fills the low 32 bits.
type point struct{ hi, lo uint64 }

func (a point) less(b point) bool { return a.hi < b.hi || a.hi == b.hi && a.lo < b.lo }

func (a point) next() point {
	lo, carry := bits.Add64(a.lo, 1, 0)
	return point{a.hi + carry, lo}
}

func (a point) minus(b point) point {
	lo, borrow := bits.Sub64(a.lo, b.lo, 0)
	return point{a.hi - b.hi - borrow, lo}
}

func (a point) prev() point { return a.minus(point{lo: 1}) }

func (a point) or(b point) point { return point{a.hi | b.hi, a.lo | b.lo} }

func (a point) trailingZeros() int {
	if a.lo != 0 {
		return bits.TrailingZeros64(a.lo)
	}
	return 64 + bits.TrailingZeros64(a.hi)
}

// ones returns the point whose n lowest bits are set.
func ones(n int) point {
	if n > 64 {
		return point{1<<(n-64) - 1, 1<<64 - 1}
	}
	return point{lo: 1<<n - 1}
}

func pointOf(a netip.Addr) point {
	b := a.As16()
	if a.Is4() {
		return point{lo: uint64(binary.BigEndian.Uint32(b[12:]))}
	}
	return point{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

// A Family is IPv4 or IPv6.
type Family uint8

// The address families.
const (
	IPv4 Family = iota
	IPv6
)

// FamilyOf returns the family of an address.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

func (f Family) bits() int { return 32 + 96*int(f) }

func (f Family) addr(p point) netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], p.hi)
	binary.BigEndian.PutUint64(b[8:], p.lo)
	if f == IPv4 {
		return netip.AddrFrom4([4]byte(b[12:]))
	}
	return netip.AddrFrom16(b)
}

// A span is an inclusive range of points.
type span struct{ lo, hi point }

func numbers(lo, hi uint16) span { return span{point{lo: uint64(lo)}, point{lo: uint64(hi)}} }

func spanOf(p netip.Prefix) span {
	lo := pointOf(p.Masked().Addr())
	return span{lo, lo.or(ones(p.Addr().BitLen() - p.Bits()))}
}

// clip returns the overlap of two spans, which is empty if its hi is below its lo.
func (s span) clip(t span) span {
	if s.lo.less(t.lo) {
		s.lo = t.lo
	}
	if t.hi.less(s.hi) {
		s.hi = t.hi
	}
	return s
}

func (s span) empty() bool { return s.hi.less(s.lo) }

// firstPrefix returns the largest prefix that starts the span, and its last point.
func (s span) firstPrefix(f Family) (netip.Prefix, point) {
	host := min(s.lo.trailingZeros(), f.bits())
	for s.hi.less(s.lo.or(ones(host))) {
		host--
	}
	return netip.PrefixFrom(f.addr(s.lo), f.bits()-host), s.lo.or(ones(host))
}

// prefixes yields the fewest prefixes that make up the span, in order.
func (s span) prefixes(f Family) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		for rest := s; ; {
			p, last := rest.firstPrefix(f)
			if !yield(p) || last == s.hi {
				return
			}
			rest.lo = last.next()
		}
	}
}

func (s span) addrString(f Family) string {
	if p, last := s.firstPrefix(f); last == s.hi {
		return p.String()
	}
	return f.addr(s.lo).String() + "-" + f.addr(s.hi).String()
}
