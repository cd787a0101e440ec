// Package switchd runs a [datapath.Switch] on Linux: packet sockets for its ports, a
// TAP device for LOCAL, TCP for OpenFlow, and a feed for its FIB.
package switchd

import (
	"net/netip"
	"path"

	"github.com/magnalium/magnalium/cp/internal/datapath"
	"github.com/magnalium/magnalium/cp/internal/secret"
)

// Config is all that a switch is started with. Run fills in the datapath's keys,
// counters and log.
type Config struct {
	datapath.Config
	Interfaces          []string
	Listen              netip.AddrPort
	Feed, AttachFile    string
	Weights, Capacities []Setting
	TLS                 secret.TLSFiles
	KeyFile             string
}

// A Setting gives a value to the interfaces that match its pattern and no earlier one.
type Setting struct {
	Pattern string
	Value   uint64
}

// setting returns an interface's value, or zero.
func setting(settings []Setting, name string) uint64 {
	for _, s := range settings {
		if matches(s.Pattern, name) {
			return s.Value
		}
	}
	return 0
}

func matches(pattern, name string) bool {
	ok, _ := path.Match(pattern, name)
	return ok
}
