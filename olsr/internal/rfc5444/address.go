package rfc5444

import "net/netip"

const (
	blockHasHead        = 0x80
	blockHasFullTail    = 0x40
	blockHasZeroTail    = 0x20
	blockHasOneLength   = 0x10
	blockHasManyLengths = 0x08

	maxBlockAddresses = 0xff
)

// MaxAttributes bounds the work that one message can cause: two bytes of it can
// otherwise give an attribute to each of 255 addresses.
const MaxAttributes = 1 << 17

// Attributes visits each pair of an address and a TLV that applies to it. An
// address keeps its host bits, and one without a TLV means nothing (RFC 8245,
// section 4.6). After an error, the caller must discard what it has seen.
func (m *Message) Attributes(visit func(netip.Prefix, TLV)) error {
	if m.AddrLen != 4 && m.AddrLen != 16 {
		return malformed("the addresses are not IP addresses")
	}
	r := reader{rest: m.Blocks}
	budget := MaxAttributes
	var few [32]netip.Prefix
	addrs := few[:0]
	for len(r.rest) > 0 {
		addrs = r.addressBlock(addrs[:0], m.AddrLen)
		r.tlvBlock(len(addrs), func(s span, _ []byte) {
			if budget -= s.last - s.first + 1; budget < 0 {
				r.fail(malformed("too many attributes"))
				return
			}
			for i := s.first; i <= s.last; i++ {
				visit(addrs[i], TLV{s.Type, s.valueAt(i)})
			}
		})
	}
	return r.err
}

func (r *reader) addressBlock(addrs []netip.Prefix, size int) []netip.Prefix {
	count, flags := int(r.uint8()), r.uint8()
	var head, tail, lengths []byte
	tailSize := 0
	if flags&blockHasHead != 0 {
		head = r.take(int(r.uint8()))
	}
	if flags&(blockHasFullTail|blockHasZeroTail) != 0 {
		tailSize = int(r.uint8())
	}
	if flags&blockHasFullTail != 0 {
		tail = r.take(tailSize)
	}
	midSize := size - len(head) - tailSize
	both := func(a, b uint8) bool { return flags&a != 0 && flags&b != 0 }
	if count == 0 || midSize < 0 || both(blockHasFullTail, blockHasZeroTail) || both(blockHasOneLength, blockHasManyLengths) {
		r.fail(malformed("an address block contradicts itself"))
		return nil
	}
	mids := r.take(count * midSize)
	if flags&blockHasOneLength != 0 {
		lengths = r.take(1)
	} else if flags&blockHasManyLengths != 0 {
		lengths = r.take(count)
	}
	if r.err != nil {
		return nil
	}
	var whole [16]byte
	copy(whole[:], head)
	copy(whole[size-tailSize:], tail)
	for i := range count {
		copy(whole[len(head):], mids[i*midSize:][:midSize])
		addr, _ := netip.AddrFromSlice(whole[:size])
		bits := 8 * size
		if len(lengths) > 0 {
			bits = int(lengths[i%len(lengths)])
		}
		if bits > 8*size {
			r.fail(malformed("a prefix is longer than its address"))
			return nil
		}
		addrs = append(addrs, netip.PrefixFrom(addr, bits))
	}
	return addrs
}
