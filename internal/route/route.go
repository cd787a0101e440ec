// Package route describes the forwarding state that the composer wants and the
// kernel holds.
//
// A packet takes the entry with the longest destination among those of the
// highest tier that match it. A packet that matches none, or whose entry is
// Local, is left to the system's own routes.
package route

import (
	"net/netip"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

// A Hop is a neighbour on one link, as the kernel addresses it. The gateway has
// no zone, need not be in a connected subnet, and may be IPv6 for an IPv4
// destination. The zero Hop is no hop.
type Hop struct {
	IfIndex ident.IfIndex
	Gateway netip.Addr
}

// IsValid reports whether h is a hop at all.
func (h Hop) IsValid() bool { return h.IfIndex != 0 }

// A Kind is what an entry does with a packet.
type Kind uint8

// The kinds of entry.
const (
	// Absent is no entry: a Change to it removes one.
	Absent Kind = iota
	// Forward uses Via while its link has carrier, then Standby, and then drops.
	Forward
	// Drop discards the packet, and never lets a shorter prefix have it.
	Drop
	// Local leaves the packet to the system's own routes. Only a match with the
	// zero selector can be Local.
	Local
)

// An Entry is the treatment of one match.
type Entry struct {
	Kind         Kind
	Via, Standby Hop
}

// A Change gives a match its entry. The port ranges of a match lie within
// 1-65534, which is all that a kernel rule can name.
type Change struct {
	Match headerspace.Match
	Entry Entry
}
