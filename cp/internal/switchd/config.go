// Package switchd runs a [datapath.Switch] on Linux: packet sockets for its ports, a
// TAP device for LOCAL, TCP for OpenFlow, and a feed for its FIB.
package switchd

import (
	"net/netip"

	"github.com/magnalium/magnalium/cp/internal/datapath"
	"github.com/magnalium/magnalium/cp/internal/secret"
	"github.com/magnalium/magnalium/internal/option"
)

// Config is all that a switch is started with. Run fills in the datapath's keys,
// counters and log.
type Config struct {
	datapath.Config
	Interfaces          []string
	Listen              netip.AddrPort
	Feed, AttachFile    string
	Weights, Capacities []option.Setting[uint64]
	TLS                 secret.TLSFiles
	KeyFile             string
}
