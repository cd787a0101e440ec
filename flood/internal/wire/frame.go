// Package wire encodes, authenticates and decodes the frames that neighbours
// exchange. The format is in docs/frames.md.
package wire

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	// EtherType is the IEEE's first local experimental EtherType.
	EtherType = 0x88b5
	// Version changes only when an older router must not read a frame.
	Version = 1
	// MinMTU is the payload that every link must carry. Hellos and greetings fit it.
	MinMTU = 576
	// MaxMTU is the largest payload that is sent.
	MaxMTU = 9500
	// MinInterval and MaxInterval bound the time between hellos.
	MinInterval, MaxInterval = time.Millisecond, time.Hour
	// SegmentOverhead is what a segment takes beyond its bytes.
	SegmentOverhead = tlvHeader + segmentHeader
)

// Broadcast is the address of every station on a link.
var Broadcast = netif.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// A Type says which fields of a frame are in use.
type Type uint8

// The types of frame.
const (
	// Hello is broadcast. It has Beacon, Heard, Flags and perhaps Reports.
	Hello Type = 1 + iota
	// Greeting has To, Beacon, Flags, both lists of addresses, and perhaps
	// Challenge, Echo, Epochs and Reports.
	Greeting
	// Data has To, Epochs, Segments and perhaps Ack and Flags.
	Data
	// Bundle has Parts, each of which stands for a Data frame.
	Bundle
)

// A PortID is the random name of one interface during one run of a router.
// It is never zero.
type PortID uint64

// A Nonce is a random challenge. Zero means none.
type Nonce uint64

// Flags qualify a frame.
type Flags uint8

// The flags.
const (
	// Accepted says that the sender believes the receiver's frames.
	Accepted Flags = 1 << iota
	// WantReply asks for a greeting in return.
	WantReply
	// Resumed says that the sender has been refusing segments, and takes them again.
	Resumed
	// Extended says that the sender understands reports, bundles and messages in pieces.
	Extended
	// Moving says that the sender's links churn.
	Moving
)

// A Frame is one Ethernet frame. A field at its zero value is not sent.
type Frame struct {
	Dst, Src netif.MAC
	Type     Type
	Name     ident.Router
	From     PortID
	// Counter rises by one with each frame of a port, and wraps.
	Counter uint64

	To                     PortID
	Beacon                 Beacon
	Heard                  []PortID
	Flags                  Flags
	Challenge, Echo        Nonce
	LinkAddrs, RouterAddrs []netip.Addr
	Epochs                 Epochs
	Ack                    Ack
	Segments               []Segment
	// Reports has one entry for each of Heard, or one for the receiver of a greeting.
	Reports []Report
	Parts   []Part
}

// A Beacon describes the sender and its port.
type Beacon struct {
	// Incarnation is random for each run of a router.
	Incarnation uint64
	Interval    time.Duration
	// Seq counts the port's periodic hellos, and wraps.
	Seq uint32
	// Revision changes when the addresses in a greeting would.
	Revision uint32
	MTU      uint16
}

// Epochs name a session. Each side raises its own when a session ends.
type Epochs struct {
	// Sender is never zero. Receiver is zero until the sender agrees to it.
	Sender, Receiver uint64
}

// A Stamp names one transmission: the microseconds since its stream began,
// raised where needed to be above the last. It is never zero.
type Stamp uint64

// A Segment is a run of a stream's bytes.
type Segment struct {
	Offset uint64
	Stamp  Stamp
	Bytes  []byte
}

// An Ack tells a sender what has arrived.
type Ack struct {
	// Next is the offset of the first byte that is missing.
	Next uint64
	// Stamp is the highest that has arrived.
	Stamp Stamp
	// Ranges have arrived beyond Next.
	Ranges []Range
}

// A Range holds the bytes from Start up to End, counted from an Ack's Next.
type Range struct{ Start, End uint32 }
