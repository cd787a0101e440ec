package inband

import (
	"encoding/binary"
	"net/netip"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

const (
	ethernetHeader = 14
	ipv4Header     = 20
	tcpHeader      = 20
	udpHeader      = 8
	arpLength      = 28
)

// TCPFlags are the flags of a segment.
type TCPFlags uint8

// The flags of a segment.
const (
	FIN TCPFlags = 1 << iota
	SYN
	RST
	PSH
	ACK
)

// The operations of ARP.
const (
	ARPRequest = 1
	ARPReply   = 2
)

// A Packet is an Ethernet frame, read as far as control traffic needs: ARP, and
// IPv4 with TCP or UDP. What a frame lacks is zero.
type Packet struct {
	Dst, Src  openflow.MAC
	EtherType openflow.EtherType
	// From and To are the IPv4 addresses and ports, or ARP's sender and target.
	From, To netip.AddrPort

	ARPOp                uint16
	SenderMAC, TargetMAC openflow.MAC

	Proto    uint8
	Seq, Ack uint32
	Flags    TCPFlags

	// Payload follows the last header that was read.
	Payload []byte
}

// ParsePacket reads a frame. It refuses one whose headers are cut short, and reads no
// ports in a fragment. It checks no checksum. The payload is part of b.
func ParsePacket(b []byte) (p Packet, ok bool) {
	if len(b) < ethernetHeader {
		return p, false
	}
	p.Dst, p.Src, p.EtherType = openflow.MAC(b), openflow.MAC(b[6:]), openflow.EtherType(binary.BigEndian.Uint16(b[12:]))
	b = b[ethernetHeader:]
	switch p.EtherType {
	case openflow.EtherARP:
		if len(b) < arpLength {
			return p, false
		}
		p.ARPOp, p.SenderMAC, p.TargetMAC = binary.BigEndian.Uint16(b[6:]), openflow.MAC(b[8:]), openflow.MAC(b[18:])
		p.From, p.To = endpoint(b[14:], 0), endpoint(b[24:], 0)
	case openflow.EtherIPv4:
		ok = p.parseIPv4(b)
		return p, ok
	default:
		p.Payload = b
	}
	return p, true
}

func endpoint(address []byte, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(address)), port)
}

func (p *Packet) parseIPv4(b []byte) bool {
	if len(b) < ipv4Header || b[0]>>4 != 4 {
		return false
	}
	// A PacketIn may hold only the start of a packet.
	header, end := 4*int(b[0]&15), min(len(b), int(binary.BigEndian.Uint16(b[2:])))
	if header < ipv4Header || header > end {
		return false
	}
	p.Proto, p.Payload = b[9], b[header:end]
	p.From, p.To = endpoint(b[12:], 0), endpoint(b[16:], 0)
	if fragment := binary.BigEndian.Uint16(b[6:])&0x3fff != 0; fragment {
		return true
	}
	segment := p.Payload
	switch p.Proto {
	case openflow.ProtoTCP:
		if len(segment) < tcpHeader || 4*int(segment[12]>>4) < tcpHeader {
			return false
		}
		p.Seq, p.Ack, p.Flags = binary.BigEndian.Uint32(segment[4:]), binary.BigEndian.Uint32(segment[8:]), TCPFlags(segment[13])
		p.Payload = segment[min(4*int(segment[12]>>4), len(segment)):]
	case openflow.ProtoUDP:
		if len(segment) < udpHeader {
			return false
		}
		p.Payload = segment[udpHeader:]
	default:
		return true
	}
	p.From, p.To = endpoint(b[12:], binary.BigEndian.Uint16(segment)), endpoint(b[16:], binary.BigEndian.Uint16(segment[2:]))
	return true
}

// Marshal returns the frame, with its checksums. For ARP and IPv4, From and To must
// be IPv4 addresses.
func (p Packet) Marshal() []byte {
	b := appendEthernet(nil, p.Dst, p.Src, p.EtherType)
	from, to := p.From.Addr().AsSlice(), p.To.Addr().AsSlice()
	switch p.EtherType {
	case openflow.EtherARP:
		b = binary.BigEndian.AppendUint16(append(b, 0, 1, 8, 0, 6, 4), p.ARPOp)
		b = append(append(b, p.SenderMAC[:]...), from...)
		return append(append(b, p.TargetMAC[:]...), to...)
	case openflow.EtherIPv4:
		const dontFragment, ttl = 0x40, 64
		segment := p.segment(from, to)
		b = binary.BigEndian.AppendUint16(append(b, 0x45, 0), uint16(ipv4Header+len(segment)))
		b = append(append(append(b, 0, 0, dontFragment, 0, ttl, p.Proto, 0, 0), from...), to...)
		binary.BigEndian.PutUint16(b[ethernetHeader+10:], checksum(b[ethernetHeader:]))
		return append(b, segment...)
	}
	return append(b, p.Payload...)
}

// segment returns what an IPv4 packet carries.
func (p Packet) segment(from, to []byte) []byte {
	b := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, p.From.Port()), p.To.Port())
	var sumAt int
	switch p.Proto {
	case openflow.ProtoTCP:
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, p.Seq), p.Ack)
		b, sumAt = append(b, tcpHeader/4<<4, byte(p.Flags), 0xff, 0xff, 0, 0, 0, 0), 16
	case openflow.ProtoUDP:
		b, sumAt = append(binary.BigEndian.AppendUint16(b, uint16(udpHeader+len(p.Payload))), 0, 0), 6
	default:
		return p.Payload
	}
	b = append(b, p.Payload...)
	binary.BigEndian.PutUint16(b[sumAt:], checksum(from, to, []byte{0, p.Proto, byte(len(b) >> 8), byte(len(b))}, b))
	return b
}

// checksum is that of RFC 1071. All parts but the last are of even length.
func checksum(parts ...[]byte) uint16 {
	var sum uint64
	for _, part := range parts {
		for i, x := range part {
			sum += uint64(x) << (8 * (1 - i%2))
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

func appendEthernet(b []byte, dst, src openflow.MAC, t openflow.EtherType) []byte {
	return binary.BigEndian.AppendUint16(append(append(b, dst[:]...), src[:]...), uint16(t))
}

// Switch returns the control address at the other end, if p is control traffic of
// this controller: its connections, its port discovery, or ARP from or for it.
func (p Packet) Switch(controller netip.AddrPort) (netip.Addr, bool) {
	arp, tcp := p.EtherType == openflow.EtherARP, p.Proto == openflow.ProtoTCP
	discovery := p.Proto == openflow.ProtoUDP && p.To.Port() == PortDiscoveryPort
	switch {
	case tcp && p.To == controller, arp && p.To.Addr() == controller.Addr():
		return p.From.Addr(), true
	case tcp && p.From == controller, (arp || discovery) && p.From.Addr() == controller.Addr():
		return p.To.Addr(), true
	}
	return netip.Addr{}, false
}
