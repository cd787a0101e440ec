package controller

import "github.com/magnalium/magnalium/cp/internal/openflow"

// An App is an application of the controller. It is a state machine too: it reads the
// time from Controller.Now, sets timers with Controller.Due, and sends by a Switch.
type App interface {
	// Handle takes one event. Work that many events could share is best left to Step.
	Handle(Event)
	// Step is called after each batch of events, and when a time passed to Due has come.
	// It must ask Due about every timer that is running, and be cheap when idle.
	Step()
	// Report adds the application's views, metrics and problems.
	Report(*Report)
}

// An Event is a value of one of the types below.
type Event interface{ event() }

// Ready says that a switch has a new session. Flows is what its tables hold, which may
// be nothing, or what an earlier session or controller left.
type Ready struct {
	Switch *Switch
	Flows  []openflow.FlowStats
}

// Gone says that a switch's session has ended. Its flows may well go on forwarding, so
// its links stay up until there is evidence against them.
type Gone struct{ Switch *Switch }

// Forgotten says that a switch with no session has left the view for good.
type Forgotten struct{ Switch *Switch }

// Described says that a switch's name, prefixes, weights or capacities may have changed.
type Described struct{ Switch *Switch }

// CatalogueChanged says that there is a new catalogue.
type CatalogueChanged struct{}

// PortChanged says that a port of a ready switch has appeared, or gone up or down. One
// that was removed is down for good.
type PortChanged struct{ Port *Port }

// LinkChanged says that a link has gone up or down.
type LinkChanged struct{ Link *Link }

// Beat says that a switch is about to be sent its heartbeat, with which other messages
// can share a packet.
type Beat struct{ Switch *Switch }

// PacketIn is any packet-in but a discovery frame. Its cookie tells whose it is.
type PacketIn struct {
	Switch *Switch
	openflow.PacketIn
}

// FlowRemoved reports the end of a flow that asked for that.
type FlowRemoved struct {
	Switch *Switch
	openflow.FlowRemoved
}

func (Ready) event()            {}
func (Gone) event()             {}
func (Forgotten) event()        {}
func (Described) event()        {}
func (CatalogueChanged) event() {}
func (PortChanged) event()      {}
func (LinkChanged) event()      {}
func (Beat) event()             {}
func (PacketIn) event()         {}
func (FlowRemoved) event()      {}

// The cookies by which each part of the controller knows its flows.
const (
	CookieDiscovery = 0x4d47<<48 + iota
	CookieChannel
	CookieRouting
	CookieFabric
)

// The priorities of table 0. Data lies below all that keeps the control channel.
const (
	MaxDataPriority   = 0xcfff
	priorityDiscovery = 0xf000
)
