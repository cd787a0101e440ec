package openflow

import "net/netip"

// A FieldID is the class and number of an OXM field (7.2.3.2).
type FieldID uint32

// The standard fields (7.2.3.7).
const (
	FieldInPort FieldID = 0x8000<<7 + iota
	FieldInPhyPort
	FieldMetadata
	FieldEthDst
	FieldEthSrc
	FieldEthType
	FieldVLANID
	FieldVLANPriority
	FieldIPDSCP
	FieldIPECN
	FieldIPProto
	FieldIPv4Src
	FieldIPv4Dst
	FieldTCPSrc
	FieldTCPDst
	FieldUDPSrc
	FieldUDPDst
	FieldSCTPSrc
	FieldSCTPDst
	FieldICMPv4Type
	FieldICMPv4Code
	FieldARPOp
	FieldARPSenderIP
	FieldARPTargetIP
	FieldARPSenderMAC
	FieldARPTargetMAC
	FieldIPv6Src
	FieldIPv6Dst
	FieldIPv6Label
	FieldICMPv6Type
	FieldICMPv6Code
	FieldNDTarget
	FieldNDSourceMAC
	FieldNDTargetMAC
	FieldMPLSLabel
	FieldMPLSClass
	FieldMPLSBottom
	FieldPBBService
	FieldTunnelID
	FieldIPv6Extensions
)

// An EtherType says what an Ethernet frame carries.
type EtherType uint16

// The EtherTypes that OpenFlow can look into, and LLDP's.
const (
	EtherIPv4 EtherType = 0x0800
	EtherARP  EtherType = 0x0806
	EtherIPv6 EtherType = 0x86dd
	EtherMPLS EtherType = 0x8847
	EtherLLDP EtherType = 0x88cc
)

// The IP protocols that have ports.
const (
	ProtoTCP  = 6
	ProtoUDP  = 17
	ProtoSCTP = 132
)

// fieldSizes has the size of each standard field, in order.
var fieldSizes = [...]uint8{
	4, 4, 8, 6, 6, 2, 2, 1, 1, 1, 1, 4, 4, 2, 2, 2, 2, 2, 2, 1,
	1, 2, 4, 4, 6, 6, 16, 16, 4, 1, 1, 16, 6, 6, 4, 1, 1, 3, 8, 2,
}

// Size is the length of a standard field's value, and zero for any other field.
func (id FieldID) Size() int {
	if id < FieldInPort || id > FieldIPv6Extensions {
		return 0
	}
	return int(fieldSizes[id-FieldInPort])
}

// Maskable reports whether the standard lets this field have a mask.
func (id FieldID) Maskable() bool {
	switch id {
	case FieldMetadata, FieldEthDst, FieldEthSrc, FieldVLANID, FieldIPv4Src, FieldIPv4Dst,
		FieldARPSenderIP, FieldARPTargetIP, FieldARPSenderMAC, FieldARPTargetMAC,
		FieldIPv6Src, FieldIPv6Dst, FieldIPv6Label, FieldPBBService, FieldTunnelID, FieldIPv6Extensions:
		return true
	}
	return false
}

// header returns the OXM header for a value of the given size.
func (id FieldID) header(size int, masked bool) uint32 {
	if masked {
		return uint32(id)<<9 | 1<<8 | uint32(2*size)
	}
	return uint32(id)<<9 | uint32(size)
}

// A Field is a value of a header field. With a Mask, only those bits count. A field
// of the experimenter class starts with its extension's number.
type Field struct {
	ID          FieldID
	Value, Mask []byte
}

// Number returns a standard field that has exactly this value.
func Number(id FieldID, value uint64) Field {
	return Field{ID: id, Value: appendBigEndian(nil, value, id.Size())}
}

// Address returns an Ethernet address field that has exactly this value.
func Address(id FieldID, mac MAC) Field { return Field{ID: id, Value: mac[:]} }

// Prefix returns an IP address field that matches p, which must be of its family.
func Prefix(id FieldID, p netip.Prefix) Field {
	f := Field{ID: id, Value: p.Masked().Addr().AsSlice()}
	if !p.IsSingleIP() {
		f.Mask = make([]byte, len(f.Value))
		for bit := range p.Bits() {
			f.Mask[bit/8] |= 0x80 >> (bit % 8)
		}
	}
	return f
}

// Host returns an IP address field that has exactly this value.
func Host(id FieldID, a netip.Addr) Field { return Field{ID: id, Value: a.AsSlice()} }

// InPort matches the port that a packet came by.
func InPort(p PortNo) Field { return Number(FieldInPort, uint64(p)) }

// EthType matches an EtherType.
func EthType(t EtherType) Field { return Number(FieldEthType, uint64(t)) }

// Number returns the value of a field of up to eight bytes.
func (f Field) Number() uint64 { return bigEndian(f.Value) }

// Prefix returns the value of an IP address field, unless its mask is not a prefix's.
func (f Field) Prefix() (netip.Prefix, bool) {
	addr, ok := netip.AddrFromSlice(f.Value)
	bits := addr.BitLen()
	for bit := range 8 * len(f.Mask) {
		if set := f.Mask[bit/8]&(0x80>>(bit%8)) != 0; !set {
			bits = min(bits, bit)
		} else if bit > bits {
			ok = false
		}
	}
	return netip.PrefixFrom(addr, bits).Masked(), ok
}

// Stray reports whether the value has a bit that the mask leaves out.
func (f Field) Stray() bool {
	for i, v := range f.Value {
		if v&^f.mask(i) != 0 {
			return true
		}
	}
	return false
}

// mask returns the bits that count in one byte of the value.
func (f Field) mask(i int) byte {
	if i < len(f.Mask) {
		return f.Mask[i]
	}
	return 0xff
}

// agrees reports whether f and g are equal in the bits that count in both.
func (f Field) agrees(g Field) bool {
	if len(f.Value) != len(g.Value) {
		return false
	}
	for i := range f.Value {
		if (f.Value[i]^g.Value[i])&f.mask(i)&g.mask(i) != 0 {
			return false
		}
	}
	return true
}

func (f Field) code(c *coder) Field {
	header := uint32(f.ID)<<9 | uint32(len(f.Value)+len(f.Mask))&0xff
	if f.Mask != nil {
		header |= 1 << 8
	}
	numbers(c, &header)
	if c.reading {
		f.ID = FieldID(header >> 9)
		length, mask := int(header&0xff), 0
		if header&(1<<8) != 0 {
			if mask = length / 2; header>>16 == 0xffff {
				mask -= 2
			}
			if mask <= 0 || length%2 != 0 {
				c.fail(c.badLength)
				return f
			}
		}
		both := make([]byte, length)
		if f.Value = both[: length-mask : length-mask]; mask > 0 {
			f.Mask = both[length-mask:]
		}
	}
	if size := f.ID.Size(); size != 0 && (len(f.Value) != size || f.Mask != nil && len(f.Mask) != size) {
		c.fail(MatchBadLength)
	}
	c.fixed(f.Value)
	c.fixed(f.Mask)
	return f
}
