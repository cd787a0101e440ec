package rtnl

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/ident"
)

// rtaNextHopID is RTA_NH_ID, which package unix lacks.
const rtaNextHopID = 30

// A Hop is one next hop of a route.
type Hop struct {
	IfIndex ident.IfIndex
	// Gateway is invalid in a device-only route, and is written as onlink.
	Gateway netip.Addr
	// Down reports that the hop is dead or lacks carrier.
	Down bool
}

// A Route is a kernel route.
type Route struct {
	// Dst is valid and masked. Src is valid only in a source-specific route.
	Dst, Src netip.Prefix
	// Source is the preferred source address, if there is one.
	Source netip.Addr
	// Hops may be empty when Object is set. In an IPv6 route that rejects
	// packets, it names loopback.
	Hops          []Hop
	Table, Metric uint32
	// Object is the ID of the route's nexthop object, or zero.
	Object uint32
	// Type is one of unix.RTN_*.
	Type, Protocol, TOS uint8
	// Encap reports that some hop encapsulates packets.
	Encap bool
}

// Family returns the family of the route's destination.
func (r *Route) Family() Family { return FamilyOf(r.Dst.Addr()) }

// ParseRoute reads the body of RTM_NEWROUTE or RTM_DELROUTE. A cached exception,
// such as a learnt path MTU, is no route and gives ErrFamily.
func ParseRoute(b []byte) (Route, error) {
	if len(b) < unix.SizeofRtMsg {
		return Route{}, errMalformed
	}
	family, flags := Family(b[0]), native.Uint32(b[8:])
	if !family.isIP() || flags&unix.RTM_F_CLONED != 0 {
		return Route{}, ErrFamily
	}
	r := Route{TOS: b[3], Table: uint32(b[4]), Protocol: b[5], Type: b[7]}
	dst, src := family.Unspecified(), family.Unspecified()
	only := Hop{Down: isDown(uint8(flags))}
	var d decoder
	for kind, v := range d.attrs(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			dst = d.addr(family, v)
		case unix.RTA_SRC:
			src = d.addr(family, v)
		case unix.RTA_PREFSRC:
			r.Source = d.addr(family, v)
		case unix.RTA_TABLE:
			r.Table = d.uint32(v)
		case unix.RTA_PRIORITY:
			r.Metric = d.uint32(v)
		case rtaNextHopID:
			r.Object = d.uint32(v)
		case unix.RTA_OIF:
			only.IfIndex = ident.IfIndex(d.uint32(v))
		case unix.RTA_MULTIPATH:
			d.multipath(&r, family, v)
		default:
			d.hopAttr(&r, &only, family, kind, v)
		}
	}
	if only.IfIndex != 0 && r.Hops == nil {
		r.Hops = []Hop{only}
	}
	r.Dst = d.prefix(dst, b[1]).Masked()
	if b[2] != 0 {
		r.Src = d.prefix(src, b[2]).Masked()
	}
	return r, d.err
}

func isDown(flags uint8) bool { return flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) != 0 }

func (d *decoder) multipath(r *Route, family Family, b []byte) {
	for len(b) >= unix.SizeofRtNexthop {
		n := int(native.Uint16(b))
		if n < unix.SizeofRtNexthop || n > len(b) {
			break
		}
		h := Hop{IfIndex: ident.IfIndex(native.Uint32(b[4:])), Down: isDown(b[2])}
		for kind, v := range d.attrs(b[unix.SizeofRtNexthop:n]) {
			d.hopAttr(r, &h, family, kind, v)
		}
		r.Hops = append(r.Hops, h)
		b = b[min(align(n), len(b)):]
	}
	if len(b) > 0 {
		d.err = errMalformed
	}
}

func (d *decoder) hopAttr(r *Route, h *Hop, family Family, kind uint16, v []byte) {
	switch kind {
	case unix.RTA_GATEWAY:
		h.Gateway = d.addr(family, v)
	case unix.RTA_VIA:
		if len(v) < 2 {
			d.err = errMalformed
			return
		}
		h.Gateway = d.addr(Family(native.Uint16(v)), v[2:])
	case unix.RTA_ENCAP, unix.RTA_ENCAP_TYPE:
		r.Encap = true
	}
}

// appendRoute writes r with its hop if it has exactly one and no object.
func appendRoute(b []byte, r *Route, scope uint8) []byte {
	var (
		hop   Hop
		flags uint32
	)
	if len(r.Hops) == 1 && r.Object == 0 {
		hop = r.Hops[0]
	}
	if hop.Gateway.IsValid() {
		flags = unix.RTNH_F_ONLINK
	}
	b = append(b, byte(r.Family()), byte(r.Dst.Bits()), byte(max(r.Src.Bits(), 0)), r.TOS, unix.RT_TABLE_UNSPEC, r.Protocol, scope, r.Type)
	b = native.AppendUint32(b, flags)
	b = appendUint32(b, unix.RTA_TABLE, r.Table)
	b = appendAddr(b, unix.RTA_DST, r.Dst.Addr())
	b = appendAddr(b, unix.RTA_SRC, r.Src.Addr())
	b = appendAddr(b, unix.RTA_PREFSRC, r.Source)
	b = appendUint32(b, unix.RTA_PRIORITY, r.Metric)
	b = appendUint32(b, rtaNextHopID, r.Object)
	b = appendUint32(b, unix.RTA_OIF, uint32(hop.IfIndex))
	if !hop.Gateway.IsValid() || FamilyOf(hop.Gateway) == r.Family() {
		return appendAddr(b, unix.RTA_GATEWAY, hop.Gateway)
	}
	via := native.AppendUint16(make([]byte, 0, 18), uint16(FamilyOf(hop.Gateway)))
	return appendAttr(b, unix.RTA_VIA, append(via, hop.Gateway.AsSlice()...))
}
