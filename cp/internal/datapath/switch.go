// Package datapath is an OpenFlow 1.3 switch, as a state machine without sockets,
// clocks or goroutines. It forwards control traffic and frames that are not IP. Its
// other flows, the data flows, it turns into the rules of a FIB.
//
// After each call that takes the time, the owner carries out Drain's effects in
// order, and calls Tick at the Deadline.
package datapath

import (
	"iter"
	"log/slog"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/conform"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// Config is what a Switch never changes.
type Config struct {
	Name       string
	Controller netip.AddrPort
	// Address is the IPv4 control address, which also gives the datapath id. The root
	// switch has the controller's.
	Address   netip.Addr
	Bootstrap inband.Bootstrap
	// Hello is the time between keep-alives. There are none with inband.None.
	Hello time.Duration
	// Keys and Rand are as in conform.Config.
	Keys [][]byte
	Rand func() uint64
	// Counters, which may be nil, reads the counters of interfaces, by name.
	Counters func() map[string]openflow.PortStats
	// Log may be nil.
	Log *slog.Logger
}

// InBand reports whether the control channel crosses the switch's own ports.
func (c Config) InBand() bool { return c.Bootstrap != inband.None }

// Root reports whether the controller is on this switch's router.
func (c Config) Root() bool { return c.Address == c.Controller.Addr() }

// Output is what a Switch wants done.
type Output struct {
	// Changes are to the FIB that Rules last gave, and are applied as one.
	Changes []Change
	// Frames may share their data, which nobody may change.
	Frames []Frame
	Sent   []Sent
	// Close lists connections to end once their messages are written. The switch has
	// already forgotten them.
	Close []ConnID
	// Redial says that a way to the controller has just opened.
	Redial bool
}

// A Frame is to be sent by a port, or to the router's own stack by openflow.PortLocal.
type Frame struct {
	Port openflow.PortNo
	Data []byte
}

// A Sent is one message for a connection, or all parts of a multipart reply. Long
// replies are put together as they are read, which may be later and in another goroutine.
type Sent struct {
	Conn     ConnID
	XID      openflow.XID
	Messages iter.Seq[openflow.Message]
	// Expendable is set for a packet-in, which a peer that is behind can do without.
	Expendable bool
}

// A Switch is one router's switch.
type Switch struct {
	config   Config
	mac      openflow.MAC
	prefixes []netip.Prefix
	started  time.Time
	// now is the time of the call under way.
	now time.Time
	out Output

	ports     []*port // in order of number
	nextHello time.Time
	conns     []*conn // in order of arrival
	// generation is that of the last election among controllers, if elected.
	generation uint64
	elected    bool

	table            table
	lookups, matched uint64
	settling         settling
	seen             sightings
	nextSample       time.Time

	// follow is the port by which the controller was last heard.
	follow  openflow.PortNo
	conform *conform.Switch
	// conformState is the state that was last logged.
	conformState conform.State

	// Control traffic has its own limit, so that other frames cannot crowd it out.
	controlIns, otherIns, otherFrames bucket
	complained                        time.Time
}

// New returns a switch that has no ports, flows or connections.
func New(c Config, now time.Time) *Switch {
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	s := &Switch{config: c, mac: inband.MAC(c.Address), started: now, now: now, nextHello: now, nextSample: now, table: newTable()}
	s.settling = newSettling(c, now)
	if c.Bootstrap == inband.ConForm {
		s.conform = conform.NewSwitch(conform.Config{ID: conform.ID(s.mac), Plane: c.Controller, Keys: c.Keys, Rand: c.Rand})
	}
	return s
}

// SetPrefixes sets those that the router delivers, keeps the slice, and tells controllers.
func (s *Switch) SetPrefixes(prefixes []netip.Prefix) {
	s.prefixes = prefixes
	for _, c := range s.conns {
		if c.curious {
			s.send(c, 0, openflow.Experimenter{Experimenter: inband.Experimenter, Type: inband.TypeChanged})
		}
	}
}

// Drain returns what is to be done since the last call.
func (s *Switch) Drain() Output {
	out := s.out
	s.out = Output{}
	return out
}

// Tick does whatever is due. It may be called at any time.
func (s *Switch) Tick(now time.Time) {
	s.now = now
	s.tickPorts()
	s.tickConns()
	s.expire()
	s.nextSample = now.Add(sampleEvery)
	s.settling.tick(now)
	if s.conform != nil && !now.Before(s.conform.Deadline()) {
		s.fromConForm(s.conform.Tick(now))
	}
}

// Deadline returns when Tick is next due, which is within an hour.
func (s *Switch) Deadline() time.Time {
	next := s.now.Add(time.Hour)
	consider := func(t time.Time) {
		if !t.IsZero() && t.Before(next) {
			next = t
		}
	}
	if s.config.InBand() {
		consider(s.nextHello)
	}
	for _, p := range s.ports {
		consider(p.hearUntil)
		consider(p.liveUntil)
	}
	for _, c := range s.conns {
		consider(c.deadline)
	}
	if s.Sampling() {
		consider(s.nextSample)
	}
	consider(s.table.deadline())
	consider(s.settling.at)
	if s.conform != nil {
		consider(s.conform.Deadline())
	}
	return next
}

// complain logs a fault that a peer can repeat at will, at most every ten seconds.
func (s *Switch) complain(message string, err error) {
	if s.complained.IsZero() || s.now.Sub(s.complained) >= 10*time.Second {
		s.complained = s.now
		s.config.Log.Warn(message, "error", err)
	}
}

// A bucket allows a thousand events a second, and as many at once.
type bucket struct{ empty time.Time }

func (b *bucket) allow(now time.Time) bool {
	if full := now.Add(-time.Second); b.empty.Before(full) {
		b.empty = full
	}
	if !b.empty.Before(now) {
		return false
	}
	b.empty = b.empty.Add(time.Millisecond)
	return true
}
