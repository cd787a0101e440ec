// Package inband holds what the switch and the controller agree on beyond OpenFlow:
// control addresses, the frames that switches exchange, how a switch names itself, and
// the channel's TCP options.
package inband

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/netif"
)

// A Bootstrap is how switches come to reach their controller.
type Bootstrap string

// The bootstraps.
const (
	Reactive  Bootstrap = "reactive"
	Proactive Bootstrap = "proactive"
	ConForm   Bootstrap = "conform"
	// None is plain TCP, over whatever routes there are.
	None Bootstrap = "none"
)

// ParseBootstrap reads a bootstrap's name. The empty one is Reactive.
func ParseBootstrap(name string) (Bootstrap, error) {
	switch b := Bootstrap(name); b {
	case "":
		return Reactive, nil
	case Reactive, Proactive, ConForm, None:
		return b, nil
	}
	return "", fmt.Errorf("bootstrap %q is not reactive, proactive, conform or none", name)
}

// Device names the TAP device of the plane that has this controller.
func Device(controller netip.AddrPort) string {
	sum := sha256.Sum256([]byte(controller.String()))
	return fmt.Sprintf("%s%x", netif.ControlPrefix, sum[:4])
}

// DefaultAddress derives a switch's control address, in 240.0.0.0/4, from its name.
// The addresses of one router in two planes differ.
func DefaultAddress(name string, controller netip.AddrPort) netip.Addr {
	sum := sha256.Sum256([]byte(controller.String() + " " + name))
	// 255.0.0.0/8 holds the broadcast address, and is left out.
	return netip.AddrFrom4([4]byte{240 + sum[0]%15, sum[1], sum[2], sum[3]})
}

// MAC is the Ethernet address that goes with an IPv4 control address.
func MAC(address netip.Addr) openflow.MAC {
	a := address.As4()
	return openflow.MAC{0x02, 0x4d, a[0], a[1], a[2], a[3]}
}

// AddressOf is the inverse of MAC.
func AddressOf(mac openflow.MAC) netip.Addr { return netip.AddrFrom4([4]byte(mac[2:])) }

// DatapathID is the default for the switch with this control address: its MAC.
func DatapathID(address netip.Addr) openflow.DatapathID {
	mac := MAC(address)
	return openflow.DatapathID(binary.BigEndian.Uint64(append([]byte{0, 0}, mac[:]...)))
}

// PortDiscoveryPort is the UDP port to which the controller sends Fongen's port
// discovery packet. Like the connection, it counts as control traffic.
const PortDiscoveryPort = 6653
