// Package netif describes a router's interfaces, and watches the kernel for
// changes to them.
package netif

import (
	"net/netip"

	"github.com/magnalium/magnalium/internal/ident"
)

// A MAC is an Ethernet address.
type MAC [6]byte

// An Interface is one network interface at one moment.
type Interface struct {
	Index ident.IfIndex
	Name  string
	// Ethernet is false for loopback, tunnels and whatever else cannot carry frames.
	Ethernet bool
	MAC      MAC
	MTU      int
	// Up means administratively up and with carrier.
	Up bool
	// Addrs holds the usable addresses with the lengths of their subnets, sorted.
	// Tentative IPv6 addresses are left out.
	Addrs []netip.Prefix
}

// ControlPrefix starts the name of each device that carries a bundled switch's
// control channel. Such a device is no link to another router.
const ControlPrefix = "mgl-"
