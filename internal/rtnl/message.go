package rtnl

import (
	"encoding/binary"
	"errors"
	"iter"
	"net/netip"

	"golang.org/x/sys/unix"
)

var native = binary.NativeEndian

var (
	errMalformed = errors.New("malformed netlink message")
	// ErrFamily marks a well-formed message about bridge ports, MPLS or the like.
	ErrFamily = errors.New("netlink message of another family")
)

// A Family is an IP version, numbered as the kernel numbers it.
type Family uint8

// The families.
const (
	IPv4 Family = unix.AF_INET
	IPv6 Family = unix.AF_INET6
)

// FamilyOf returns the family of a valid address.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

// Unspecified returns the family's all-zero address.
func (f Family) Unspecified() netip.Addr {
	if f == IPv4 {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

func (f Family) String() string {
	if f == IPv4 {
		return "IPv4"
	}
	return "IPv6"
}

func (f Family) isIP() bool { return f == IPv4 || f == IPv6 }

// A Message is one netlink message. Body is valid only during the call that
// hands the message over.
type Message struct {
	Type, Flags uint16
	seq         uint32
	// From is the port whose request caused an event, where the kernel says, or else zero.
	From uint32
	Body []byte
}

func align(n int) int { return (n + 3) &^ 3 }

// split passes each message of a datagram to visit.
func split(b []byte, visit func(Message)) error {
	for len(b) > 0 {
		if len(b) < unix.SizeofNlMsghdr {
			return errMalformed
		}
		n := int(native.Uint32(b))
		if n < unix.SizeofNlMsghdr || n > len(b) {
			return errMalformed
		}
		visit(Message{native.Uint16(b[4:]), native.Uint16(b[6:]), native.Uint32(b[8:]), native.Uint32(b[12:]), b[unix.SizeofNlMsghdr:n]})
		b = b[min(align(n), len(b)):]
	}
	return nil
}

// A decoder reads attributes and remembers whether any was malformed, so that a
// parser checks once, at its end.
type decoder struct{ err error }

func (d *decoder) attrs(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			n := int(native.Uint16(b))
			if n < unix.SizeofRtAttr || n > len(b) {
				break
			}
			if !yield(native.Uint16(b[2:])&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER), b[unix.SizeofRtAttr:n]) {
				return
			}
			b = b[min(align(n), len(b)):]
		}
		if len(b) > 0 {
			d.err = errMalformed
		}
	}
}

// sized returns v if it has n bytes, and otherwise n zeros.
func (d *decoder) sized(v []byte, n int) []byte {
	if len(v) != n {
		d.err = errMalformed
		return make([]byte, n)
	}
	return v
}

func (d *decoder) uint32(v []byte) uint32 { return native.Uint32(d.sized(v, 4)) }

func (d *decoder) addr(f Family, v []byte) netip.Addr {
	if f == IPv4 {
		return netip.AddrFrom4([4]byte(d.sized(v, 4)))
	}
	return netip.AddrFrom16([16]byte(d.sized(v, 16)))
}

func (d *decoder) prefix(a netip.Addr, bits uint8) netip.Prefix {
	p := netip.PrefixFrom(a, int(bits))
	if !p.IsValid() {
		d.err = errMalformed
	}
	return p
}

// appendHeader starts a request. Its length is set by finish.
func appendHeader(b []byte, kind, flags uint16, seq uint32) []byte {
	b = native.AppendUint32(b, 0)
	b = native.AppendUint16(b, kind)
	b = native.AppendUint16(b, flags|unix.NLM_F_REQUEST)
	b = native.AppendUint32(b, seq)
	return native.AppendUint32(b, 0)
}

func finish(message []byte) { native.PutUint32(message, uint32(len(message))) }

func appendAttr(b []byte, kind uint16, value []byte) []byte {
	b = native.AppendUint16(b, uint16(unix.SizeofRtAttr+len(value)))
	b = native.AppendUint16(b, kind)
	b = append(b, value...)
	var padding [3]byte
	return append(b, padding[:align(len(value))-len(value)]...)
}

// appendUint32 leaves out a zero, which the kernel takes as not given.
func appendUint32(b []byte, kind uint16, value uint32) []byte {
	if value == 0 {
		return b
	}
	var v [4]byte
	native.PutUint32(v[:], value)
	return appendAttr(b, kind, v[:])
}

// appendAddr leaves out an invalid address.
func appendAddr(b []byte, kind uint16, a netip.Addr) []byte {
	if !a.IsValid() {
		return b
	}
	return appendAttr(b, kind, a.AsSlice())
}
