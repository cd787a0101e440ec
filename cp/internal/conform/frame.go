package conform

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// EtherType is IEEE 802's second local experimental type. Other protocols use
// it too, so [IsFrame] also looks at the two bytes that follow.
const EtherType = 0x88b6

const (
	magic       = 0x4346 // "CF"
	wireVersion = 1
	ethernetLen = 14
	tagLen      = 16
	hopLen      = 10
	// fixedLen is the length of a frame with no neighbours and no route.
	fixedLen = ethernetLen + 25 + 60 + tagLen + 1 + tagLen
)

// ErrMalformed is returned for a frame that cannot be decoded.
var ErrMalformed = errors.New("malformed ConForm frame")

// kind is a message of the paper's Table I.
type kind uint8

const (
	regReq kind = iota + 1
	regAccept
	regRefuse
	updReq
	updResp
	adv
	reboot
)

// nonce is a random number that is used for one purpose and is never zero.
type nonce uint64

// message is the part of a frame that relays leave alone.
type message struct {
	kind    kind
	subject ID    // the switch that asks, is answered or advertises
	session nonce // drawn by the subject each time it starts to register
	// challenge is the controller's in reg_resp+ and upd_req, and the port's in adv.
	challenge  nonce
	echo       nonce  // in adv, the last challenge heard
	sequence   uint64 // rises with each upd_req
	version    uint32 // the topology version
	state      State  // the subject's
	rank       uint8
	controller ID // in reg_resp+ alone
	// An upd_req lists all the neighbours on ports first to last.
	first, last Port
	neighbors   []Neighbor
}

// frame is a message on one link.
type frame struct {
	from    ID
	plane   uint32
	link    nonce  // drawn by the sender each time its port starts afresh
	counter uint64 // rises with each frame on that port
	message
	proof [tagLen]byte // the originator's tag over message
	route []Hop        // the relays, that nearest to the subject first
}

// IsFrame reports whether an Ethernet frame is ConForm's, of any plane or version.
func IsFrame(b []byte) bool {
	return len(b) >= ethernetLen+2 && be.Uint16(b[12:]) == EtherType && be.Uint16(b[ethernetLen:]) == magic
}

var be = binary.BigEndian

func (m *message) append(b []byte) []byte {
	b = append(append(b, byte(m.kind)), m.subject[:]...)
	b = be.AppendUint64(b, uint64(m.session))
	b = be.AppendUint64(b, uint64(m.challenge))
	b = be.AppendUint64(b, uint64(m.echo))
	b = be.AppendUint64(b, m.sequence)
	b = be.AppendUint32(b, m.version)
	b = append(append(b, byte(m.state), m.rank), m.controller[:]...)
	b = be.AppendUint32(b, uint32(m.first))
	b = be.AppendUint32(b, uint32(m.last))
	return appendHops(b, m.neighbors)
}

func appendHops(b []byte, hops []Hop) []byte {
	b = append(b, byte(len(hops)))
	for _, h := range hops {
		b = be.AppendUint32(append(b, h.Switch[:]...), uint32(h.Port))
	}
	return b
}

// encode returns the frame without its final tag. The destination is the
// broadcast address, so that no port has to be promiscuous.
func (f *frame) encode() []byte {
	size := fixedLen + hopLen*(len(f.neighbors)+len(f.route))
	b := append(make([]byte, 0, size), 0xff, 0xff, 0xff, 0xff, 0xff, 0xff)
	b = be.AppendUint16(append(b, f.from[:]...), EtherType)
	b = append(be.AppendUint16(b, magic), wireVersion)
	b = be.AppendUint16(b, uint16(size))
	b = be.AppendUint32(b, f.plane)
	b = be.AppendUint64(b, uint64(f.link))
	b = be.AppendUint64(b, f.counter)
	return appendHops(append(f.append(b), f.proof[:]...), f.route)
}

// decode also returns the frame's own bytes, without whatever the link added.
func decode(b []byte) (f frame, own []byte, err error) {
	if !IsFrame(b) || len(b) < fixedLen {
		return f, nil, ErrMalformed
	}
	r := reader{rest: b[ethernetLen+2:]}
	if v := r.byte(); v != wireVersion {
		return f, nil, fmt.Errorf("%w: version %d, not %d", ErrMalformed, v, wireVersion)
	}
	size := int(be.Uint16(r.take(2)))
	f.from = ID(b[6:12])
	f.plane, f.link, f.counter = r.uint32(), r.nonce(), r.uint64()
	f.kind, f.subject = kind(r.byte()), r.id()
	f.session, f.challenge, f.echo, f.sequence = r.nonce(), r.nonce(), r.nonce(), r.uint64()
	f.version, f.state, f.rank, f.controller = r.uint32(), State(r.byte()), r.byte(), r.id()
	f.first, f.last = Port(r.uint32()), Port(r.uint32())
	f.neighbors = r.hops(maxNeighbors)
	f.proof = [tagLen]byte(r.take(tagLen))
	f.route = r.hops(MaxRank)
	r.take(tagLen)
	if r.bad || size != len(b)-len(r.rest) || f.kind < regReq || f.kind > reboot || f.state > Active {
		return f, nil, ErrMalformed
	}
	return f, b[:size], nil
}

// reader yields zeros and sets bad when it runs out of bytes.
type reader struct {
	rest []byte
	bad  bool
}

func (r *reader) take(n int) []byte {
	if len(r.rest) < n {
		r.bad = true
		return make([]byte, n)
	}
	b := r.rest[:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) byte() byte     { return r.take(1)[0] }
func (r *reader) uint32() uint32 { return be.Uint32(r.take(4)) }
func (r *reader) uint64() uint64 { return be.Uint64(r.take(8)) }
func (r *reader) nonce() nonce   { return nonce(r.uint64()) }
func (r *reader) id() ID         { return ID(r.take(len(ID{}))) }

func (r *reader) hops(limit int) (hops []Hop) {
	n := int(r.byte())
	r.bad = r.bad || n > limit
	for ; n > 0 && !r.bad; n-- {
		hops = append(hops, Hop{r.id(), Port(r.uint32())})
	}
	return hops
}
