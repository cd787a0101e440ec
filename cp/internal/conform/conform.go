// Package conform forms an in-band control plane by ConForm (Freitas et al.,
// "ConForm: In-band Control Plane Formation Protocol to SDN-Based Networks").
//
// [Switch] and [Controller] are state machines without sockets, clocks or
// goroutines, and are not safe for concurrent use. The caller passes events
// and the time in, sends the frames that come out, in order, and calls Tick
// when Deadline has passed. docs/conform.md describes the protocol.
package conform

import (
	"net"
	"time"
)

// ID names a switch or a controller. It stands where Ethernet has a MAC address.
type ID [6]byte

func (id ID) String() string { return net.HardwareAddr(id[:]).String() }

// Port is a switch's OpenFlow port number.
type Port uint32

// Local is the root switch's connection to the controller (OFPP_CONTROLLER).
const Local Port = 0xfffffffd

// Hop is a switch on a route and its port away from the controller.
type Hop struct {
	Switch ID
	Port   Port
}

// Neighbor is a switch heard on a port.
type Neighbor = Hop

// State is a state of the paper's switch automaton, S0 to S5.
type State uint8

// The states, in the paper's order.
const (
	Unregistered State = iota
	AwaitingRegistration
	Suspended
	Registered
	AwaitingUpdate
	Active
)

func (s State) String() string {
	return [...]string{"unregistered", "awaiting-registration", "suspended", "registered", "awaiting-update", "active"}[s]
}

const (
	// MaxRank is the most switches that may lie between a switch and the
	// controller. It keeps every frame within an MTU of 1500.
	MaxRank = 100
	// MaxSwitches is the most switches that a controller remembers.
	MaxSwitches = 4096

	maxNeighbors = 32 // in one frame; a longer table is sent in parts

	advInterval     = 250 * time.Millisecond // the paper's nτ
	advHold         = 2 * time.Second        // the paper's mτ
	advReplies      = 8                      // answers on a port in each advInterval
	retryStep       = 100 * time.Millisecond // the nth attempt waits n of these
	maxRetry        = time.Second
	eagerJoins      = 4 // see Switch.joining
	maxUpdateTries  = 10
	refreshInterval = 5 * time.Second // between an active switch's upd_req
	refreshHold     = 6 * refreshInterval
)

// never is a deadline that does not come.
var never = time.Unix(1<<40, 0)
