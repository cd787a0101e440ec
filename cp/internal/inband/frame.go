package inband

import (
	"encoding/binary"
	"net/netip"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// EtherType is that of every Frame: IEEE 802's second local experimental one.
// ConForm's frames share it, and differ in their first byte.
const EtherType openflow.EtherType = 0x88b6

// A Kind says what a Frame carries.
type Kind uint8

// The kinds of frame. Only discovery frames pass through the flow table.
const (
	KindKeepAlive Kind = 1 + iota
	KindDiscovery
)

// Group is the multicast address for frames of this kind, by which a flow can match them.
func (k Kind) Group() openflow.MAC { return openflow.MAC{0x03, 0x4d, 0, 0, 0, byte(k)} }

// A Frame crosses one link, to its kind's Group. After the Ethernet header come a
// version, the kind, the controller's address and port, the payload's length in two
// bytes, and the payload.
type Frame struct {
	Src  openflow.MAC
	Kind Kind
	// Controller, which is IPv4, tells one plane's frames from another's.
	Controller netip.AddrPort
	Payload    []byte
}

const (
	frameVersion = 1
	// FrameHeader is the length of all that comes before a Frame's payload.
	FrameHeader = ethernetHeader + 10
)

// Marshal returns the whole Ethernet frame.
func (f Frame) Marshal() []byte {
	b := appendEthernet(make([]byte, 0, FrameHeader+len(f.Payload)), f.Kind.Group(), f.Src, EtherType)
	controller := f.Controller.Addr().As4()
	b = append(append(b, frameVersion, byte(f.Kind)), controller[:]...)
	b = binary.BigEndian.AppendUint16(b, f.Controller.Port())
	b = binary.BigEndian.AppendUint16(b, uint16(len(f.Payload)))
	return append(b, f.Payload...)
}

// ParseFrame reads a whole Ethernet frame, which may be padded. The payload is part of b.
func ParseFrame(b []byte) (Frame, bool) {
	if len(b) < FrameHeader || openflow.EtherType(binary.BigEndian.Uint16(b[12:])) != EtherType || b[14] != frameVersion {
		return Frame{}, false
	}
	end := FrameHeader + int(binary.BigEndian.Uint16(b[22:]))
	if end > len(b) {
		return Frame{}, false
	}
	return Frame{
		Src:        openflow.MAC(b[6:]),
		Kind:       Kind(b[15]),
		Controller: netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[16:])), binary.BigEndian.Uint16(b[20:])),
		Payload:    b[FrameHeader:end],
	}, true
}
