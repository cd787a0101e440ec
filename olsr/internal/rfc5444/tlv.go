package rfc5444

import "encoding/binary"

// A Type is a TLV's full type: the type in its high byte, and the type extension
// in its low one. RFC 7631 gives each pair a meaning of its own.
type Type uint16

// A TLV is one attribute of a packet, a message or an address.
type TLV struct {
	Type  Type
	Value []byte
}

const (
	tlvHasExtension   = 0x80
	tlvHasSingleIndex = 0x40
	tlvHasMultiIndex  = 0x20
	tlvHasValue       = 0x10
	tlvHasLongLength  = 0x08
	tlvIsMultivalue   = 0x04

	tlvIndexes = tlvHasSingleIndex | tlvHasMultiIndex
)

// A span is a TLV with the addresses that it applies to.
type span struct {
	TLV
	first, last int
	multivalue  bool
}

// valueAt returns the value for the address at index i.
func (s span) valueAt(i int) []byte {
	if !s.multivalue {
		return s.Value
	}
	size := len(s.Value) / (s.last - s.first + 1)
	return s.Value[(i-s.first)*size:][:size:size]
}

// span reads a TLV that follows count addresses, or none in a packet or message.
func (r *reader) span(count int) span {
	s := span{TLV: TLV{Type: Type(r.uint8()) << 8}, last: max(count-1, 0)}
	flags := r.uint8()
	if flags&tlvHasExtension != 0 {
		s.Type |= Type(r.uint8())
	}
	switch flags & tlvIndexes {
	case tlvHasSingleIndex:
		s.first = int(r.uint8())
		s.last = s.first
	case tlvHasMultiIndex:
		s.first, s.last = int(r.uint8()), int(r.uint8())
	case tlvIndexes:
		r.fail(malformed("a TLV has both kinds of index"))
	}
	switch flags & (tlvHasValue | tlvHasLongLength) {
	case tlvHasValue:
		s.Value = r.take(int(r.uint8()))
	case tlvHasValue | tlvHasLongLength:
		s.Value = r.take(int(r.uint16()))
	case tlvHasLongLength:
		r.fail(malformed("a TLV has a length and no value"))
	}
	// olsrd2 leaves out the indexes of a multivalue TLV that covers its block.
	s.multivalue = flags&tlvIsMultivalue != 0
	switch {
	case count == 0 && flags&(tlvIndexes|tlvIsMultivalue) != 0:
		r.fail(malformed("a TLV has indexes and no addresses"))
	case s.first > s.last || s.last >= max(count, 1):
		r.fail(malformed("a TLV's indexes are outside its address block"))
	case s.multivalue && len(s.Value)%(s.last-s.first+1) != 0:
		r.fail(malformed("a TLV's values are of unequal lengths"))
	}
	return s
}

// tlvBlock visits the TLVs of a block that follows count addresses, each with
// its encoding.
func (r *reader) tlvBlock(count int, visit func(s span, raw []byte)) {
	block := reader{rest: r.take(int(r.uint16()))}
	for len(block.rest) > 0 && r.err == nil {
		before := block.rest
		if s := block.span(count); block.err != nil {
			r.fail(block.err)
		} else {
			visit(s, before[:len(before)-len(block.rest)])
		}
	}
}

func (r *reader) plainTLVs() []TLV {
	tlvs := make([]TLV, 0, 6)
	r.tlvBlock(0, func(s span, _ []byte) { tlvs = append(tlvs, s.TLV) })
	return tlvs
}

// append writes a TLV that follows count addresses.
func (s span) append(b []byte, count int) []byte {
	at := len(b) + 1
	b = append(b, byte(s.Type>>8), 0)
	if byte(s.Type) != 0 {
		b[at] |= tlvHasExtension
		b = append(b, byte(s.Type))
	}
	switch {
	case s.multivalue:
		b[at] |= tlvHasMultiIndex | tlvIsMultivalue
		b = append(b, byte(s.first), byte(s.last))
	case s.first == 0 && s.last >= count-1:
	case s.first == s.last:
		b[at] |= tlvHasSingleIndex
		b = append(b, byte(s.first))
	default:
		b[at] |= tlvHasMultiIndex
		b = append(b, byte(s.first), byte(s.last))
	}
	switch n := len(s.Value); {
	case n > 0xff:
		b[at] |= tlvHasValue | tlvHasLongLength
		b = binary.BigEndian.AppendUint16(b, uint16(n))
	case n > 0:
		b[at] |= tlvHasValue
		b = append(b, byte(n))
	}
	return append(b, s.Value...)
}

// closeBlock fills in the length of the TLV block that starts at index at.
func closeBlock(b []byte, at int) { binary.BigEndian.PutUint16(b[at:], uint16(len(b)-at-2)) }
