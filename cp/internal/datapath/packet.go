package datapath

import (
	"encoding/binary"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// A packet is a frame on its way through the switch, which owns the data.
type packet struct {
	inband.Packet
	data []byte
	in   openflow.PortNo
	// control is whether it is IPv4 of the control channel.
	control bool
}

func (s *Switch) parse(in openflow.PortNo, data []byte) (*packet, bool) {
	headers, ok := inband.ParsePacket(data)
	_, control := headers.Switch(s.config.Controller)
	return &packet{headers, data, in, control && s.config.InBand() && isIP(headers.EtherType)}, ok
}

// Where things are in an IPv4 frame, and in a TCP header.
const (
	ipAt, ttlAt, ipChecksumAt = 14, 22, 24
	tcpFlagsAt, tcpChecksumAt = 13, 16
)

// originate readies a control packet from the router's own stack for the links.
func (p *packet) originate() {
	p.Dst, p.Src = inband.MAC(p.To.Addr()), inband.MAC(p.From.Addr())
	copy(p.data, p.Dst[:])
	copy(p.data[len(p.Dst):], p.Src[:])
	patch(p.data, ttlAt, 255, ipChecksumAt)
	// A network card would merge segments without this flag, into a frame too long to pass on.
	if p.Proto == openflow.ProtoTCP && len(p.Payload) > 0 {
		patch(p.data[ipAt+4*int(p.data[ipAt]&15):], tcpFlagsAt, byte(p.Flags|inband.PSH), tcpChecksumAt)
	}
}

// age lowers a control packet's TTL, and reports whether any is left. That ends a
// loop that flows may form for a moment.
func (p *packet) age() bool {
	ttl := p.data[ttlAt]
	patch(p.data, ttlAt, ttl-1, ipChecksumAt)
	return ttl > 1
}

// patch sets one byte, and mends the checksum that covers it (RFC 1624).
func patch(b []byte, at int, value byte, checksumAt int) {
	word := b[at&^1:]
	sum := uint32(^binary.BigEndian.Uint16(b[checksumAt:])) + uint32(^binary.BigEndian.Uint16(word))
	b[at] = value
	sum += uint32(binary.BigEndian.Uint16(word))
	sum = sum>>16 + sum&0xffff
	binary.BigEndian.PutUint16(b[checksumAt:], ^uint16(sum>>16+sum))
}
