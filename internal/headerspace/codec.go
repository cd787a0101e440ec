package headerspace

import (
	"encoding/binary"
	"errors"
	"net/netip"
)

// The first byte of an encoded box.
const (
	flagIPv6   = 1 << 0
	flagRange  = 1 << 1 // shifted left by each field that is written as a range
	flagsKnown = 1<<(fields+1) - 1
)

var errEncoding = errors.New("malformed packet set")

// AppendPrefix appends a masked prefix: a byte that holds its length, plus 33 in
// IPv6, and then the bytes of the address that the length reaches into.
func AppendPrefix(buf []byte, p netip.Prefix) []byte {
	a := p.Addr().As16()
	code, octets := p.Bits()+33, a[:]
	if p.Addr().Is4() {
		code, octets = p.Bits(), a[12:]
	}
	return append(append(buf, byte(code)), octets[:(p.Bits()+7)/8]...)
}

// ReadPrefix decodes a prefix, masks it, and returns what follows it.
func ReadPrefix(buf []byte) (netip.Prefix, []byte, error) {
	if len(buf) == 0 || buf[0] > 33+128 {
		return netip.Prefix{}, nil, errEncoding
	}
	family, bits := IPv4, int(buf[0])
	if bits > 32 {
		family, bits = IPv6, bits-33
	}
	n := (bits + 7) / 8
	if len(buf) <= n {
		return netip.Prefix{}, nil, errEncoding
	}
	var octets [16]byte
	copy(octets[:], buf[1:1+n])
	addr, _ := netip.AddrFromSlice(octets[:family.bits()/8])
	return netip.PrefixFrom(addr, bits).Masked(), buf[1+n:], nil
}

// width returns the bytes that one end of a range takes.
func (f Family) width(of field) int {
	switch of {
	case dst, src:
		return f.bits() / 8
	case proto:
		return 1
	default:
		return 2
	}
}

// AppendBox appends a box: a byte of flags, the destinations as a prefix or as
// two addresses, and both ends of each other field that the box constrains.
func AppendBox(buf []byte, b Box) []byte {
	flags := len(buf)
	buf = append(buf, byte(b.family))
	for f := range fields {
		s := b.get(f)
		if f == dst {
			if p, last := s.firstPrefix(b.family); last == s.hi {
				buf = AppendPrefix(buf, p)
				continue
			}
		} else if s == b.family.domain(f) {
			continue
		}
		buf[flags] |= flagRange << f
		for _, end := range [...]point{s.lo, s.hi} {
			var octets [16]byte
			binary.BigEndian.PutUint64(octets[:8], end.hi)
			binary.BigEndian.PutUint64(octets[8:], end.lo)
			buf = append(buf, octets[16-b.family.width(f):]...)
		}
	}
	return buf
}

// ReadBox decodes a box, and returns what follows it.
func ReadBox(buf []byte) (Box, []byte, error) {
	if len(buf) == 0 || buf[0]&^flagsKnown != 0 {
		return Box{}, nil, errEncoding
	}
	flags, buf := buf[0], buf[1:]
	b := Family(flags & flagIPv6).All()
	if flags&flagRange == 0 {
		p, rest, err := ReadPrefix(buf)
		if err != nil || FamilyOf(p.Addr()) != b.family {
			return Box{}, nil, errEncoding
		}
		b, buf = To(p), rest
	}
	for f := range fields {
		if flags&(flagRange<<f) == 0 {
			continue
		}
		n := b.family.width(f)
		if len(buf) < 2*n {
			return Box{}, nil, errEncoding
		}
		var lo, hi [16]byte
		copy(lo[16-n:], buf[:n])
		copy(hi[16-n:], buf[n:2*n])
		s := span{pointOf(netip.AddrFrom16(lo)), pointOf(netip.AddrFrom16(hi))}
		if s.empty() || s.lo.less(b.family.domain(f).lo) {
			return Box{}, nil, errEncoding
		}
		b.set(f, s)
		buf = buf[2*n:]
	}
	return b, buf, nil
}
