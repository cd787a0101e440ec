package rfc5444

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

const (
	messageHasOriginator = 0x80
	messageHasHopLimit   = 0x40
	messageHasHopCount   = 0x20
	messageHasSeq        = 0x10

	fixedHeaderSize = 4
)

// MaxMessageSize is the most that a message's size field can say.
const MaxMessageSize = 0xffff

// A Message is a message whose address blocks are still encoded.
type Message struct {
	Type uint8
	// AddrLen is the length of every address in bytes, from 1 to 16.
	AddrLen int
	// Originator is invalid if it is left out, or is no IP address.
	Originator         netip.Addr
	HopLimit, HopCount Optional[uint8]
	Seq                Optional[uint16]
	TLVs               []TLV
	// Blocks is what AppendBlocks writes and Attributes reads.
	Blocks []byte

	// raw is the message as it arrived, and the others are offsets in it.
	raw            []byte
	hopsAt, tlvsAt int
}

func parseMessage(raw []byte) (Message, error) {
	flags := raw[1]
	m := Message{Type: raw[0], AddrLen: int(flags&0x0f) + 1, raw: raw}
	r := reader{rest: raw[fixedHeaderSize:]}
	if flags&messageHasOriginator != 0 {
		m.Originator, _ = netip.AddrFromSlice(r.take(m.AddrLen))
	}
	m.hopsAt = len(raw) - len(r.rest)
	if flags&messageHasHopLimit != 0 {
		m.HopLimit = Some(r.uint8())
	}
	if flags&messageHasHopCount != 0 {
		m.HopCount = Some(r.uint8())
	}
	if flags&messageHasSeq != 0 {
		m.Seq = Some(r.uint16())
	}
	m.tlvsAt = len(raw) - len(r.rest)
	m.TLVs = r.plainTLVs()
	m.Blocks = r.rest
	if r.err != nil {
		return Message{}, r.err
	}
	return m, nil
}

// Append encodes m. The caller must discard a result of more than MaxMessageSize.
func (m *Message) Append(b []byte) []byte {
	start := len(b)
	b = append(b, m.Type, byte(m.AddrLen-1), 0, 0)
	if m.Originator.IsValid() {
		b[start+1] |= messageHasOriginator
		b = append(b, m.Originator.AsSlice()...)
	}
	if m.HopLimit.Present {
		b[start+1] |= messageHasHopLimit
		b = append(b, m.HopLimit.Value)
	}
	if m.HopCount.Present {
		b[start+1] |= messageHasHopCount
		b = append(b, m.HopCount.Value)
	}
	if m.Seq.Present {
		b[start+1] |= messageHasSeq
		b = binary.BigEndian.AppendUint16(b, m.Seq.Value)
	}
	at := len(b)
	b = append(b, 0, 0)
	for _, t := range m.TLVs {
		b = span{TLV: t}.append(b, 0)
	}
	closeBlock(b, at)
	b = append(b, m.Blocks...)
	binary.BigEndian.PutUint16(b[start+2:], uint16(len(b)-start))
	return b
}

// Forwarded returns a copy of a received message that has gone one hop more, and
// is otherwise the same to the byte.
func (m *Message) Forwarded() []byte {
	b := slices.Clone(m.raw)
	m.setHops(b, m.HopLimit.Value-1, m.HopCount.Value+1)
	return b
}

// AppendInvariant appends a received message with its hop fields zero, and without
// the message TLVs of type omit, whatever their extension. An integrity check
// value covers this form.
func (m *Message) AppendInvariant(b []byte, omit uint8) []byte {
	start := len(b)
	b = append(b, m.raw[:m.tlvsAt+2]...)
	m.setHops(b[start:], 0, 0)
	r := reader{rest: m.raw[m.tlvsAt:]}
	r.tlvBlock(0, func(_ span, raw []byte) {
		if raw[0] != omit {
			b = append(b, raw...)
		}
	})
	closeBlock(b, start+m.tlvsAt)
	b = append(b, r.rest...)
	binary.BigEndian.PutUint16(b[start+2:], uint16(len(b)-start))
	return b
}

func (m *Message) setHops(b []byte, limit, count uint8) {
	at := m.hopsAt
	if m.HopLimit.Present {
		b[at] = limit
		at++
	}
	if m.HopCount.Present {
		b[at] = count
	}
}

// Find returns the value of the last message TLV of a type, and how many there are.
func (m *Message) Find(t Type) (value []byte, count int) {
	for _, tlv := range m.TLVs {
		if tlv.Type == t {
			value = tlv.Value
			count++
		}
	}
	return value, count
}
