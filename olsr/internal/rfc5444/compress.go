package rfc5444

import (
	"bytes"
	"net/netip"
	"slices"
)

// An Address is an address object with its attributes.
type Address struct {
	Prefix netip.Prefix
	TLVs   []TLV
}

// blockOverhead is about what a block costs besides its addresses.
const blockOverhead = 16

// AppendBlocks encodes addresses of one family, in the order given. They compress
// best when sorted.
func AppendBlocks(b []byte, addrs []Address) []byte {
	for len(addrs) > 0 {
		s := shapeOf(addrs)
		b = appendTLVBlock(s.append(b, addrs[:s.count]), addrs[:s.count])
		addrs = addrs[s.count:]
	}
	return b
}

// A shape is how many addresses share a block, and how many of their first and
// last bytes are alike.
type shape struct{ count, size, head, tail int }

// mid is never empty, because some readers refuse that.
func (s shape) mid() int { return max(s.size-s.head-s.tail, 1) }

// shapeOf takes addresses until one would cost more than a block of its own.
func shapeOf(addrs []Address) shape {
	size := addrs[0].Prefix.Addr().BitLen() / 8
	bytesAt := func(i int) []byte {
		b := addrs[i].Prefix.Addr().As16()
		return b[16-size:]
	}
	first := bytesAt(0)
	s := shape{count: 1, size: size, head: size - 1, tail: size - 1}
	for s.count < min(len(addrs), maxBlockAddresses) {
		next, wider := bytesAt(s.count), shape{count: s.count + 1, size: size}
		for wider.head < s.head && next[wider.head] == first[wider.head] {
			wider.head++
		}
		for wider.tail < s.tail && next[size-1-wider.tail] == first[size-1-wider.tail] {
			wider.tail++
		}
		if wider.count*wider.mid()-s.count*s.mid() > size+blockOverhead {
			break
		}
		s = wider
	}
	if s.count == 1 {
		s.head, s.tail = 0, min(size-len(bytes.TrimRight(first, "\x00")), size-1)
	}
	s.tail = min(s.tail, size-1-s.head)
	return s
}

func (s shape) append(b []byte, addrs []Address) []byte {
	at := len(b) + 1
	b = append(b, byte(s.count), 0)
	first := addrs[0].Prefix
	whole := first.Addr().AsSlice()
	if s.head > 0 {
		b[at] |= blockHasHead
		b = append(append(b, byte(s.head)), whole[:s.head]...)
	}
	if tail := whole[s.size-s.tail:]; len(bytes.TrimRight(tail, "\x00")) > 0 {
		b[at] |= blockHasFullTail
		b = append(append(b, byte(s.tail)), tail...)
	} else if s.tail > 0 {
		b[at] |= blockHasZeroTail
		b = append(b, byte(s.tail))
	}
	for _, a := range addrs {
		b = append(b, a.Prefix.Addr().AsSlice()[s.head:s.size-s.tail]...)
	}
	if slices.ContainsFunc(addrs, func(a Address) bool { return a.Prefix.Bits() != first.Bits() }) {
		b[at] |= blockHasManyLengths
		for _, a := range addrs {
			b = append(b, byte(a.Prefix.Bits()))
		}
	} else if !first.IsSingleIP() {
		b[at] |= blockHasOneLength
		b = append(b, byte(first.Bits()))
	}
	return b
}

// appendTLVBlock writes one TLV for each run of addresses that have an attribute
// of one type and length.
func appendTLVBlock(b []byte, addrs []Address) []byte {
	var spans []span
	for i, a := range addrs {
		for _, t := range a.TLVs {
			if !extend(spans, i, t) {
				spans = append(spans, span{TLV: TLV{t.Type, slices.Clone(t.Value)}, first: i, last: i})
			}
		}
	}
	at := len(b)
	b = append(b, 0, 0)
	for _, s := range spans {
		b = s.append(b, len(addrs))
	}
	closeBlock(b, at)
	return b
}

// extend adds the address at index i to a span that ends just before it, if there
// is one that is cheaper to widen than a new TLV is to write.
func extend(spans []span, i int, t TLV) bool {
	const tlvOverhead = 5
	for j := range spans {
		s := &spans[j]
		if s.Type != t.Type || s.last != i-1 || len(s.valueAt(s.last)) != len(t.Value) {
			continue
		}
		if !s.multivalue && !bytes.Equal(s.Value, t.Value) {
			if (s.last-s.first)*len(t.Value) > tlvOverhead {
				continue
			}
			s.Value, s.multivalue = bytes.Repeat(s.Value, i-s.first), true
		}
		if s.multivalue {
			s.Value = append(s.Value, t.Value...)
		}
		s.last = i
		return true
	}
	return false
}
