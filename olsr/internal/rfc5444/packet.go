// Package rfc5444 reads and writes the packet and message format of RFC 5444, as
// RFC 8245 updates it. It knows no message type and no TLV type.
//
// Reading is lazy, so that a duplicate costs only its header, and what is read
// shares the memory of its input.
package rfc5444

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
)

// ErrMalformed is wrapped by every error in reading.
var ErrMalformed = errors.New("malformed")

func malformed(why string) error { return fmt.Errorf("%w: %s", ErrMalformed, why) }

var errTruncated = malformed("truncated")

// An Optional is a header field that may be left out.
type Optional[T uint8 | uint16] struct {
	Value   T
	Present bool
}

// Some returns a field that is present.
func Some[T uint8 | uint16](v T) Optional[T] { return Optional[T]{v, true} }

const (
	packetHasSeq  = 0x08
	packetHasTLVs = 0x04
)

// PacketHeaderSize is the size of what AppendPacketHeader writes.
const PacketHeaderSize = 3

// AppendPacketHeader starts a packet. Its messages follow with no more framing.
func AppendPacketHeader(b []byte, seq uint16) []byte {
	return binary.BigEndian.AppendUint16(append(b, packetHasSeq), seq)
}

// A Packet is the payload of one datagram.
type Packet struct {
	Seq  Optional[uint16]
	TLVs []TLV
	body []byte
}

// ParsePacket reads a packet's header.
func ParsePacket(b []byte) (Packet, error) {
	var p Packet
	r := reader{rest: b}
	flags := r.uint8()
	if flags>>4 != 0 {
		return Packet{}, malformed("unknown version")
	}
	if flags&packetHasSeq != 0 {
		p.Seq = Some(r.uint16())
	}
	if flags&packetHasTLVs != 0 {
		p.TLVs = r.plainTLVs()
	}
	p.body = r.rest
	return p, r.err
}

// Messages yields each message or its error. A malformed message spoils those
// after it only if its size is wrong.
func (p Packet) Messages() iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		for rest := p.body; len(rest) > 0; {
			size := 0
			if len(rest) >= fixedHeaderSize {
				size = int(binary.BigEndian.Uint16(rest[2:]))
			}
			if size < fixedHeaderSize || size > len(rest) {
				yield(Message{}, malformed("a message's size does not fit its packet"))
				return
			}
			if !yield(parseMessage(rest[:size:size])) {
				return
			}
			rest = rest[size:]
		}
	}
}

// A reader consumes bytes. After its first error it yields only zeros.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
	r.rest = nil
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.fail(errTruncated)
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) uint8() uint8 {
	if b := r.take(1); len(b) == 1 {
		return b[0]
	}
	return 0
}

func (r *reader) uint16() uint16 { return uint16(r.uint8())<<8 | uint16(r.uint8()) }
