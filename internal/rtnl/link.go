package rtnl

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/ident"
)

// A Link is a network interface.
type Link struct {
	Index    ident.IfIndex
	Name     string
	Ethernet bool
	MAC      [6]byte
	MTU      int
	// Up is the administrative state. Carrier implies it.
	Up, Carrier bool
}

// ParseLink reads the body of RTM_NEWLINK or RTM_DELLINK.
func ParseLink(b []byte) (Link, error) {
	if len(b) < unix.SizeofIfInfomsg {
		return Link{}, errMalformed
	}
	// A bridge announces the loss of a port as an RTM_DELLINK of its own family.
	if b[0] != unix.AF_UNSPEC {
		return Link{}, ErrFamily
	}
	flags := native.Uint32(b[8:])
	l := Link{
		Index:    ident.IfIndex(native.Uint32(b[4:])),
		Ethernet: native.Uint16(b[2:]) == unix.ARPHRD_ETHER,
		Up:       flags&unix.IFF_UP != 0,
	}
	l.Carrier = l.Up && flags&unix.IFF_LOWER_UP != 0
	var d decoder
	for kind, v := range d.attrs(b[unix.SizeofIfInfomsg:]) {
		switch kind {
		case unix.IFLA_IFNAME:
			l.Name = unix.ByteSliceToString(v)
		case unix.IFLA_MTU:
			l.MTU = int(d.uint32(v))
		case unix.IFLA_ADDRESS:
			if l.Ethernet {
				copy(l.MAC[:], v)
			}
		case unix.IFLA_WIRELESS:
			// A wireless event, such as a finished scan, describes no link.
			return Link{}, ErrFamily
		}
	}
	return l, d.err
}

// An Addr is an address of an interface.
type Addr struct {
	Index ident.IfIndex
	// Prefix keeps its host bits.
	Prefix netip.Prefix
	// Peer tells apart IPv4 addresses that are otherwise equal.
	Peer netip.Addr
	// Tentative is set until duplicate address detection has succeeded.
	Tentative bool
}

// ParseAddr reads the body of RTM_NEWADDR or RTM_DELADDR.
func ParseAddr(b []byte) (Addr, error) {
	if len(b) < unix.SizeofIfAddrmsg {
		return Addr{}, errMalformed
	}
	family := Family(b[0])
	if !family.isIP() {
		return Addr{}, ErrFamily
	}
	var (
		d            decoder
		local, other netip.Addr
	)
	for kind, v := range d.attrs(b[unix.SizeofIfAddrmsg:]) {
		switch kind {
		case unix.IFA_LOCAL:
			local = d.addr(family, v)
		case unix.IFA_ADDRESS:
			other = d.addr(family, v)
		}
	}
	if !local.IsValid() {
		local = other
	}
	a := Addr{
		Index:     ident.IfIndex(native.Uint32(b[4:])),
		Prefix:    d.prefix(local, b[1]),
		Tentative: b[2]&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0,
	}
	if family == IPv4 && other != local {
		a.Peer = other
	}
	return a, d.err
}
