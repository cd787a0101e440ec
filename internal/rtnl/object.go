package rtnl

import (
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/ident"
)

// An Object is a nexthop object: a group of others, a black hole, or one hop.
type Object struct {
	ID               uint32
	Group            []uint32
	Hop              Hop
	Blackhole, Encap bool
}

const (
	sizeofObjectHeader = 8
	sizeofGroupMember  = 8
)

// ParseObject reads the body of RTM_NEWNEXTHOP or RTM_DELNEXTHOP.
func ParseObject(b []byte) (Object, error) {
	if len(b) < sizeofObjectHeader {
		return Object{}, errMalformed
	}
	o := Object{Hop: Hop{Down: isDown(uint8(native.Uint32(b[4:])))}}
	var d decoder
	for kind, v := range d.attrs(b[sizeofObjectHeader:]) {
		switch kind {
		case unix.NHA_ID:
			o.ID = d.uint32(v)
		case unix.NHA_GROUP:
			for ; len(v) >= sizeofGroupMember; v = v[sizeofGroupMember:] {
				o.Group = append(o.Group, native.Uint32(v))
			}
		case unix.NHA_BLACKHOLE:
			o.Blackhole = true
		case unix.NHA_OIF:
			o.Hop.IfIndex = ident.IfIndex(d.uint32(v))
		case unix.NHA_GATEWAY:
			o.Hop.Gateway = d.addr(Family(b[0]), v)
		case unix.NHA_ENCAP, unix.NHA_ENCAP_TYPE:
			o.Encap = true
		}
	}
	return o, d.err
}
