package wire

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"slices"

	"github.com/mdlayher/ethernet"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	etherHeader = 14
	// preamble is version, type, length and the name's length. With the name it
	// is the same in every version.
	preamble = 5
	// origin is the port and the counter.
	origin = 16
	tagLen = 16
)

// The reasons for which Decode refuses a frame.
var (
	ErrTruncated = errors.New("truncated frame")
	ErrVersion   = errors.New("unknown version")
	ErrTag       = errors.New("unauthenticated frame")
	ErrType      = errors.New("unknown frame type")
	ErrMalformed = errors.New("malformed frame")
)

var be = binary.BigEndian

// A Codec encodes and decodes frames. It is not safe for concurrent use.
type Codec struct {
	// macs has one entry for each key that is accepted. The first signs.
	macs    []hash.Hash
	sum     [sha256.Size]byte
	scratch []byte
}

// NewCodec returns a codec that signs with a network key, and accepts the others
// too. With an empty key anyone can compute the tag, which is then only a checksum.
func NewCodec(key []byte, others ...[]byte) *Codec {
	c := new(Codec)
	for _, k := range append([][]byte{key}, others...) {
		derive := hmac.New(sha256.New, k)
		derive.Write([]byte("magnalium frame key 1"))
		c.macs = append(c.macs, hmac.New(sha256.New, derive.Sum(nil)))
	}
	return c
}

// tag returns the tag with which we sign b. It is valid until the next call.
func (c *Codec) tag(b []byte) []byte { return c.tagUnder(c.macs[0], b) }

func (c *Codec) tagUnder(mac hash.Hash, b []byte) []byte {
	mac.Reset()
	mac.Write(b)
	return mac.Sum(c.sum[:0])[:tagLen]
}

func (c *Codec) authentic(b, tag []byte) bool {
	return slices.ContainsFunc(c.macs, func(mac hash.Hash) bool { return hmac.Equal(tag, c.tagUnder(mac, b)) })
}

// Size returns the length of the Ethernet payload that holds f, before padding.
func (c *Codec) Size(f *Frame) int { return len(c.payload(f)) }

// payload lays f out, with a blank tag, in memory that the next call reuses.
func (c *Codec) payload(f *Frame) []byte {
	b := append(c.scratch[:0], Version, byte(f.Type), 0, 0, byte(len(f.Name)))
	b = append(b, f.Name...)
	b = be.AppendUint64(b, uint64(f.From))
	b = be.AppendUint64(b, f.Counter)
	b = appendTLVs(b, f)
	b = append(b, make([]byte, tagLen)...)
	be.PutUint16(b[2:], uint16(len(b)))
	c.scratch = b
	return b
}

// Encode returns f as a whole Ethernet frame in new memory.
func (c *Codec) Encode(f *Frame) []byte {
	payload := c.payload(f)
	outer := ethernet.Frame{Destination: f.Dst[:], Source: f.Src[:], EtherType: EtherType, Payload: payload}
	b, _ := outer.MarshalBinary() // Only VLAN tags can make it fail.
	end := etherHeader + len(payload) - tagLen
	copy(b[end:], c.tag(b[:end]))
	return b
}

// Decode authenticates and reads a whole Ethernet frame. The segments point
// into b. With ErrVersion and ErrTag the result has the source address and the
// name that the frame claims, if that is valid.
func (c *Codec) Decode(b []byte) (Frame, error) {
	if len(b) < etherHeader+preamble {
		return Frame{}, ErrTruncated
	}
	if be.Uint16(b[12:]) != EtherType {
		return Frame{}, ErrMalformed
	}
	p := b[etherHeader:]
	f := Frame{Dst: netif.MAC(b), Src: netif.MAC(b[6:]), Type: Type(p[1])}
	length, nameEnd := int(be.Uint16(p[2:])), preamble+int(p[4])
	if nameEnd <= len(p) {
		if name := ident.Router(p[preamble:nameEnd]); ident.Check(name) == nil {
			f.Name = name
		}
	}
	end := length - tagLen
	switch {
	case p[0] != Version:
		return f, ErrVersion
	case length > len(p):
		return f, ErrTruncated
	case end < nameEnd+origin:
		return f, ErrMalformed
	case !c.authentic(b[:etherHeader+end], p[end:length]):
		return f, ErrTag
	case f.Type < Hello || f.Type > Bundle:
		return f, ErrType
	}
	f.From, f.Counter = PortID(be.Uint64(p[nameEnd:])), be.Uint64(p[nameEnd+8:])
	if !readTLVs(&f, p[nameEnd+origin:end]) || !f.complete() {
		return f, ErrMalformed
	}
	return f, nil
}

// complete reports whether f has the fields that its type requires.
func (f *Frame) complete() bool {
	switch {
	case f.Name == "" || f.From == 0:
		return false
	case f.Type == Hello:
		return f.To == 0 && f.Beacon != Beacon{}
	case f.Type == Greeting:
		return f.To != 0 && f.Beacon != Beacon{}
	case f.Type == Bundle:
		return f.To == 0 && len(f.Parts) > 0
	default:
		return f.To != 0 && f.Epochs != Epochs{}
	}
}
