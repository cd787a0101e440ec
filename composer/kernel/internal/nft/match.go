package nft

import (
	"encoding/binary"
	"math"
	"net"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
)

const (
	// register is the first of the 32-bit registers, which hold a key side by side.
	register     = unix.NFT_REG32_00
	registerSize = 4

	offsetSPort, offsetDPort = 0, 2
)

// A shape is what the denials in one hash set have in common: all but the values
// that are compared for equality. Sets of intervals would be fewer, but cannot
// hold denials that overlap.
type shape struct {
	is4              bool
	dstBits, srcBits int
	proto            headerspace.Proto
	dport, sport     portShape
}

// A portShape is one port that is part of the key, or else a range, which may be zero.
type portShape struct {
	keyed bool
	span  headerspace.Ports
}

func shapeOf(m headerspace.Match) shape {
	return shape{m.Dst.Addr().Is4(), m.Dst.Bits(), max(m.Src.Bits(), 0), m.Proto, portShapeOf(m.DPort), portShapeOf(m.SPort)}
}

func portShapeOf(p headerspace.Ports) portShape {
	if p.First == p.Last && p.First != 0 && p.First != math.MaxUint16 {
		return portShape{keyed: true}
	}
	return portShape{span: p}
}

// conditions matches all of the shape but its key.
func (sh shape) conditions() []expr.Any {
	exprs := isFamily(sh.is4)
	if sh.proto != 0 {
		exprs = append(exprs, isProto(uint8(sh.proto))...)
	}
	exprs = append(exprs, inRange(offsetDPort, sh.dport.span)...)
	return append(exprs, inRange(offsetSPort, sh.sport.span)...)
}

// key returns the fields that tell m from the others of its shape.
func (sh shape) key(m headerspace.Match) []field {
	key := make([]field, 0, 4)
	if sh.dstBits > 0 {
		key = append(key, dstField(m.Dst))
	}
	if sh.srcBits > 0 {
		// The source lies just before the destination in both families.
		f := dstField(m.Src)
		f.offset -= uint32(len(f.value))
		key = append(key, f)
	}
	if sh.dport.keyed {
		key = append(key, portField(offsetDPort, m.DPort.First))
	}
	if sh.sport.keyed {
		key = append(key, portField(offsetSPort, m.SPort.First))
	}
	return key
}

// A field is a part of a header, and a value for it.
type field struct {
	kind   nftables.SetDatatype
	base   expr.PayloadBase
	offset uint32
	value  []byte
	// bits, unless zero, is how many leading bits count.
	bits int
}

func dstField(p netip.Prefix) field {
	f := field{nftables.TypeIP6Addr, expr.PayloadBaseNetworkHeader, 24, p.Addr().AsSlice(), p.Bits() % p.Addr().BitLen()}
	if p.Addr().Is4() {
		f.kind, f.offset = nftables.TypeIPAddr, 16
	}
	return f
}

func portField(offset uint32, port uint16) field {
	return field{kind: nftables.TypeInetService, base: expr.PayloadBaseTransportHeader, offset: offset, value: portBytes(port)}
}

func portBytes(port uint16) []byte { return binary.BigEndian.AppendUint16(nil, port) }

func (f field) load(to uint32) []expr.Any {
	size := len(f.value)
	exprs := []expr.Any{&expr.Payload{DestRegister: to, Base: f.base, Offset: f.offset, Len: uint32(size)}}
	if f.bits != 0 {
		exprs = append(exprs, &expr.Bitwise{SourceRegister: to, DestRegister: to, Len: uint32(size), Mask: net.CIDRMask(f.bits, 8*size), Xor: make([]byte, size)})
	}
	return exprs
}

func (f field) equals() []expr.Any {
	return append(f.load(register), &expr.Cmp{Register: register, Op: expr.CmpOpEq, Data: f.value})
}

func (f field) registers() int { return (len(f.value) + registerSize - 1) / registerSize }

// concatenate writes a key as a set's element.
func concatenate(key []field) []byte {
	if len(key) == 1 {
		return key[0].value
	}
	var b []byte
	for _, f := range key {
		b = append(append(b, f.value...), make([]byte, f.registers()*registerSize-len(f.value))...)
	}
	return b
}

func lookUp(key []field, set *nftables.Set) []expr.Any {
	var exprs []expr.Any
	to := uint32(register)
	for _, f := range key {
		exprs = append(exprs, f.load(to)...)
		to += uint32(f.registers())
	}
	return append(exprs, &expr.Lookup{SourceRegister: register, SetName: set.Name, SetID: set.ID})
}

// inRange matches a port, where a range that ends at 65535 holds port 0 too.
func inRange(offset uint32, p headerspace.Ports) []expr.Any {
	op := expr.CmpOpEq
	switch {
	case p == headerspace.Ports{}, p == headerspace.Ports{First: 1, Last: math.MaxUint16}:
		return nil
	case p.Last == math.MaxUint16:
		op, p = expr.CmpOpNeq, headerspace.Ports{First: 1, Last: p.First - 1}
	}
	return append(portField(offset, 0).load(register), &expr.Range{Register: register, Op: op, FromData: portBytes(p.First), ToData: portBytes(p.Last)})
}

func isMeta(key expr.MetaKey, value uint8) []expr.Any {
	return []expr.Any{&expr.Meta{Register: register, Key: key}, &expr.Cmp{Register: register, Op: expr.CmpOpEq, Data: []byte{value}}}
}

func isProto(proto uint8) []expr.Any { return isMeta(expr.MetaKeyL4PROTO, proto) }

func isFamily(is4 bool) []expr.Any {
	if is4 {
		return isMeta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV4)
	}
	return isMeta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV6)
}

func accept() []expr.Any { return []expr.Any{&expr.Verdict{Kind: expr.VerdictAccept}} }
