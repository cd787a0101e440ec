package lab

import (
	"encoding/binary"
	"net"
	"net/netip"
)

var (
	routerNet4 = netip.MustParsePrefix("10.0.0.0/16")
	routerNet6 = netip.MustParsePrefix("fd00::/64")
	linkNet    = netip.MustParsePrefix("10.128.0.0/16")
	// controlNet has the switches' control addresses, in the order of their routers.
	// The controller shares the first.
	controlNet = netip.MustParsePrefix("10.255.0.0/16")
)

// A Family is a version of IP.
type Family int

// The families. Every plane carries both.
const (
	IPv4 Family = iota
	IPv6
)

var families = [...]Family{IPv4, IPv6}

func (f Family) String() string { return [...]string{"IPv4", "IPv6"}[f] }

func nth(p netip.Prefix, n int) netip.Addr {
	raw := p.Addr().AsSlice()
	binary.BigEndian.PutUint16(raw[len(raw)-2:], uint16(n))
	addr, _ := netip.AddrFromSlice(raw)
	return addr
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
