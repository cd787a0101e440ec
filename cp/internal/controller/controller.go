// Package controller is the core of the OpenFlow 1.3 controller: sessions, switches,
// peer discovery and the link database. All else is an [App]: the package channel
// keeps the control paths, and routing writes the flows for IP.
//
// A [Controller] has no sockets, clocks or goroutines. Its caller passes a batch of
// events in, calls Step, and sends what that returns.
package controller

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// DefaultInterval is the default of Config.Interval.
const DefaultInterval = time.Second

// forgetAfter is how long a switch that has no session stays in the view.
const forgetAfter = time.Hour

// Config is what a Controller needs to know.
type Config struct {
	// Address is where the controller listens.
	Address netip.AddrPort
	// Interval is the time between heartbeats, of which all other timers are multiples.
	Interval time.Duration
	// Secret authenticates discovery frames. It need not outlive the process.
	Secret [32]byte
	Log    *slog.Logger
}

// A ConnID names a connection. The caller never uses one twice.
type ConnID uint64

// An Output is what to do with one connection: send Data, then close it if Close is set.
type Output struct {
	Conn  ConnID
	Data  []byte
	Close bool
}

// Counters only rise.
type Counters struct {
	Sent, Received, Bytes uint64
	FlowMods, PacketIns   uint64
	// Refusals counts the errors that switches have sent.
	Refusals uint64
	// Sessions counts completed handshakes.
	Sessions, LinkChanges uint64
}

// A Controller is the state machine.
type Controller struct {
	Config
	Counters Counters

	now, deadline time.Time
	apps          []App
	catalogue     *catalogue.Catalogue
	sessions      map[ConnID]*session
	// queued holds the sessions that have something to send, or to close.
	queued   []*session
	switches []*Switch
	links    []*Link
	lastLink LinkID
}

// New returns a controller that knows no switch and has no application.
func New(config Config, now time.Time) *Controller {
	config.Interval = cmp.Or(config.Interval, DefaultInterval)
	return &Controller{Config: config, now: now, catalogue: new(catalogue.Catalogue), sessions: map[ConnID]*session{}}
}

// Add adds an application. Applications get their turns in the order in which they were added.
func (c *Controller) Add(app App) { c.apps = append(c.apps, app) }

// Now returns the time of the event or step in hand.
func (c *Controller) Now() time.Time { return c.now }

// Due reports whether t has come, and otherwise asks for a Step at that time. The
// request lasts until the next Step. The zero time never comes.
func (c *Controller) Due(t time.Time) bool {
	if t.After(c.now) && (c.deadline.IsZero() || t.Before(c.deadline)) {
		c.deadline = t
	}
	return !t.IsZero() && !t.After(c.now)
}

// Switches returns the known switches, with or without a session, in the order of
// their ids. The caller only reads the slice, and does not keep it.
func (c *Controller) Switches() []*Switch { return c.switches }

// Switch returns the switch with that id, or nil.
func (c *Controller) Switch(id openflow.DatapathID) *Switch {
	if i, found := c.position(id); found {
		return c.switches[i]
	}
	return nil
}

func (c *Controller) position(id openflow.DatapathID) (int, bool) {
	return slices.BinarySearchFunc(c.switches, id, func(s *Switch, id openflow.DatapathID) int { return cmp.Compare(s.ID, id) })
}

// Catalogue returns the catalogue, which is empty if there is none.
func (c *Controller) Catalogue() *catalogue.Catalogue { return c.catalogue }

// SetCatalogue replaces the catalogue.
func (c *Controller) SetCatalogue(now time.Time, cat *catalogue.Catalogue) {
	c.now, c.catalogue = now, cat
	for _, sw := range c.switches {
		sw.describe()
	}
	for _, sw := range c.switches {
		c.emit(Described{sw})
	}
	c.emit(CatalogueChanged{})
}

// Step ends a batch of events, and runs the timers. It returns what to send, and when
// it must next be called if nothing else happens.
func (c *Controller) Step(now time.Time) ([]Output, time.Time) {
	c.now, c.deadline = now, now.Add(time.Minute)
	c.expire()
	for _, sw := range c.switches {
		sw.beat()
	}
	for _, app := range c.apps {
		app.Step()
	}
	var outputs []Output
	c.queued = slices.DeleteFunc(c.queued, func(s *session) bool {
		out, ok := s.flush()
		if ok {
			outputs = append(outputs, out)
		}
		return ok
	})
	return outputs, c.deadline
}

// expire ends the sessions that have long been silent, and forgets the switches that
// have long had none.
func (c *Controller) expire() {
	var silent []ConnID
	for id, s := range c.sessions {
		if !s.owed.IsZero() && c.Due(s.owed.Add(max(sessionPatience*c.Interval, minSessionPatience))) {
			silent = append(silent, id)
		}
	}
	slices.Sort(silent)
	for _, id := range silent {
		c.sessions[id].end("it does not answer")
	}
	for i := len(c.switches) - 1; i >= 0; i-- {
		if sw := c.switches[i]; sw.session == nil && c.Due(sw.heard.Add(forgetAfter)) {
			c.forget(sw)
		}
	}
}

func (c *Controller) forget(sw *Switch) {
	for _, p := range sw.ports {
		c.unplug(p)
	}
	i, _ := c.position(sw.ID)
	c.switches = slices.Delete(c.switches, i, i+1)
	c.emit(Forgotten{sw})
}

func (c *Controller) emit(e Event) {
	for _, app := range c.apps {
		app.Handle(e)
	}
}
