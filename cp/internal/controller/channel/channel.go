// Package channel is the application that keeps every switch's control channel, in band.
//
// Fongen's two bootstraps (sections VI and VII of "Dynamic Path Discovery for In-band
// Control Plane Communication in a Tactical SDN Network") share all but their evidence.
// Each switch has ways to the controller, which are the ports of its neighbours that
// lead to it: reactive learns them from trapped packets, and proactive from the
// catalogue. Peer discovery confirms them. A plan picks one way for each switch, and a
// move turns the resulting path into flows. ConForm forms its tree in the switches.
// CTIB lays a second path over any of the three.
package channel

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/conform"
	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/ctib"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// DefaultCycle is the CTIB paper's.
const DefaultCycle = 3 * time.Second

// The timers, in the controller's intervals.
const (
	// optimiseAfter is the time from a change to the search for a shorter tree.
	optimiseAfter = 5
	// sweepAfter is how long the relays that are found on a switch are left to others who
	// may connect through them. Those that lead nowhere hide attempts from the traps.
	sweepAfter = 2
	// A switch that is not in the catalogue and has no session is given up after forgetAfter.
	forgetAfter = 60
	// relayIdle is the idle timeout of the flows that relay another switch's traffic.
	relayIdle = 60
)

// Config chooses the bootstrap and CTIB.
type Config struct {
	Bootstrap inband.Bootstrap
	// ConForm needs only its keys.
	ConForm conform.Config
	// CTIB is empty to leave the bootstrap's paths in use. Cycle defaults to DefaultCycle.
	CTIB  ctib.Algorithm
	Cycle time.Duration
	// Capacity, in bits a second, is taken for each port that claims more or does not say.
	Capacity uint64
}

// Counters only rise.
type Counters struct {
	// Attempts counts trapped packets, and Suppressed those that were duplicates.
	Attempts, Suppressed uint64
	// Moves counts the paths installed, and Missed the deadlines that have passed.
	Moves, Missed uint64
}

// An App is the application. It must be the controller's first, so that it can hold
// back what the others send into a broken path.
type App struct {
	Counters Counters

	c      *controller.Controller
	config Config
	// root is on the controller's host. It is not among the nodes.
	root      *node
	nodes     []*node
	byAddress map[netip.Addr]*node
	bySwitch  map[*controller.Switch]*node

	unplanned  bool
	optimiseAt time.Time
	unswept    []sweep
	conform    *conform.Controller
	// refusedAt is when a ConForm frame was last refused, with refusal.
	refusal   error
	refusedAt time.Time
	trust     *trust
}

// A sweep is due for each new session's table.
type sweep struct {
	at    time.Time
	node  *node
	table *controller.Table
}

// New returns the application for a controller.
func New(c *controller.Controller, config Config) *App {
	a := &App{
		c: c, config: config, root: &node{address: c.Address.Addr()},
		byAddress: map[netip.Addr]*node{}, bySwitch: map[*controller.Switch]*node{},
	}
	if config.Bootstrap == inband.ConForm {
		a.startConForm()
	}
	if config.CTIB != "" {
		a.trust = newTrust(config)
	}
	return a
}

// fongen reports whether the controller builds the bootstrap's tree itself.
func (a *App) fongen() bool {
	return a.config.Bootstrap == inband.Reactive || a.config.Bootstrap == inband.Proactive
}

func (a *App) intervals(n int) time.Duration { return time.Duration(n) * a.c.Interval }

// Handle takes an event.
func (a *App) Handle(e controller.Event) {
	if a.config.Bootstrap == inband.None {
		return
	}
	switch e := e.(type) {
	case controller.Ready:
		a.ready(e)
	case controller.Gone:
		if n := a.bySwitch[e.Switch]; n != nil {
			a.gone(n)
		}
	case controller.Forgotten:
		if n := a.bySwitch[e.Switch]; n != nil {
			a.unbind(n)
		}
	case controller.CatalogueChanged:
		a.recatalogue()
	case controller.PortChanged:
		if n := a.bySwitch[e.Port.Switch]; n != nil {
			a.portChanged(n, e.Port)
		}
	case controller.LinkChanged:
		a.linkChanged(e.Link)
	case controller.Beat:
		if n := a.bySwitch[e.Switch]; n != nil && !n.broken {
			a.beat(n)
		}
	case controller.PacketIn:
		if n := a.bySwitch[e.Switch]; n != nil {
			a.packetIn(n, e.PacketIn)
		}
	case controller.FlowRemoved:
		if n := a.bySwitch[e.Switch]; n != nil && e.Cookie == controller.CookieChannel {
			n.table.Restore(e.FlowRemoved)
		}
	}
}

// Step runs the timers, and then plans if anything has changed.
func (a *App) Step() {
	for _, n := range slices.Backward(a.nodes) {
		if a.watch(n); n.ready() || !a.c.Due(n.seen.Add(a.intervals(forgetAfter))) {
			continue
		}
		if n.seen = a.c.Now(); a.c.Catalogue().Find(0, n.address) == nil {
			a.forget(n)
		}
	}
	if a.conform != nil {
		a.stepConForm()
	}
	if a.fongen() {
		a.stepTree()
	}
	if a.trust != nil {
		a.stepTrust()
	}
	for _, n := range a.nodes {
		if n.unmoved && (n.attached || !a.fongen()) {
			a.move(n)
			a.c.Due(a.deadline(n))
		}
	}
	for len(a.unswept) > 0 && a.c.Due(a.unswept[0].at) {
		if n := a.unswept[0].node; n.table == a.unswept[0].table && n.ready() {
			n.table.Sweep(0)
		}
		a.unswept = a.unswept[1:]
	}
}

func (a *App) stepTree() {
	if a.c.Due(a.optimiseAt) {
		a.optimiseAt = time.Time{}
		a.optimise()
	}
	if a.unplanned {
		a.unplanned, a.optimiseAt = false, cmp.Or(a.optimiseAt, a.c.Now().Add(a.intervals(optimiseAfter)))
		a.c.Due(a.optimiseAt)
		a.plan()
	}
}

// node returns the node with that control address, which it adds if there is room.
func (a *App) node(address netip.Addr) *node {
	n := a.byAddress[address]
	if n == nil && address.Is4() && address.IsGlobalUnicast() && address != a.root.address && len(a.nodes) < catalogue.MaxSwitches {
		n = &node{address: address, seen: a.c.Now(), foreign: true}
		a.byAddress[address], a.nodes = n, append(a.nodes, n)
	}
	return n
}

func (a *App) ready(e controller.Ready) {
	sw, n := e.Switch, a.root
	if !sw.Local {
		n = a.node(sw.Address)
	}
	if former := a.bySwitch[sw]; former != nil && former != n {
		a.unbind(former)
	}
	if n == nil || n.sw != sw && n.ready() {
		return // Another switch has this place, which Report says.
	}
	if n.sw != nil && n.sw != sw {
		a.unbind(n)
	}
	n.sw, a.bySwitch[sw] = sw, n
	n.table, n.foreign = controller.NewTable(e, controller.CookieChannel), !sw.Native
	n.lost, n.own, n.since, n.strangers = time.Time{}, own{}, a.c.Now(), 0
	n.mending = false
	n.unmoved, a.unplanned = true, true
	// What an earlier controller left may be all that carries the others for now, but
	// its CTIB flows would override the paths that are about to be laid.
	n.table.Sweep(priorityTrusted)
	a.unswept = append(a.unswept, sweep{a.c.Now().Add(a.intervals(sweepAfter)), n, n.table})
	for _, f := range e.Flows {
		if f.Cookie == controller.CookieChannel && f.Priority == priorityTrusted && f.HardTimeout != 0 {
			sw.Send(controller.Deletion(controller.FlowOf(f)))
		}
	}
	for _, f := range a.standingFlows(n) {
		sw.Send(f)
	}
	if n != a.root && a.config.Bootstrap == inband.Reactive {
		n.table.Set(a.portDiscoveryTrap(n))
	}
	for _, p := range sw.Ports() {
		for _, l := range p.Links() {
			if l.Up {
				a.linkChanged(l)
			}
		}
	}
	if a.consult(n); n == a.root {
		a.consultAll()
		a.renew(n)
	}
}

// gone takes the end of a session as the loss of every flow that the switch had.
func (a *App) gone(n *node) {
	n.seen, n.since = a.c.Now(), a.c.Now()
	a.distrust(n)
	a.disrupt(func(h hop) bool { return h.node == n })
	if n == a.root && a.conform != nil {
		a.enact(a.conform.Disconnected())
	}
}

// unbind parts a node from its switch, which has no session.
func (a *App) unbind(n *node) {
	delete(a.bySwitch, n.sw)
	n.sw = nil
	for _, m := range a.nodes {
		m.ways = slices.DeleteFunc(m.ways, func(w *way) bool { return w.parent == n })
	}
	a.unplanned = true
}

func (a *App) forget(n *node) {
	n.path, n.trusted = path{}, path{}
	a.move(n)
	a.unbind(n)
	delete(a.byAddress, n.address)
	i := slices.Index(a.nodes, n)
	a.nodes = slices.Delete(a.nodes, i, i+1)
}

func (a *App) portChanged(n *node, p *controller.Port) {
	a.unplanned = true
	if !p.Up() {
		a.cut(n, p.No)
		return
	}
	a.consult(n)
	for _, m := range a.nodes {
		if w := m.way(n, p.No); w != nil {
			w.failed = time.Time{}
		}
	}
}

// cut disrupts the paths that cross a port.
func (a *App) cut(n *node, port openflow.PortNo) {
	a.disrupt(func(h hop) bool { return h.node == n && h.down == port })
}

func (a *App) linkChanged(l *controller.Link) {
	for _, end := range l.Ends {
		far := l.Far(end)
		parent, child := a.bySwitch[end.Switch], a.bySwitch[far.Switch]
		if parent == nil || child == nil || child == a.root {
			continue
		}
		a.unplanned = true
		if w := child.addWay(parent, end.No); w == nil {
			continue
		} else if w.proven = l.Up; l.Up {
			w.in, w.failed = far.No, time.Time{}
		} else if !child.mending || w != child.uplink { // Or else its own silence explains the link's.
			w.failed = a.c.Now()
			a.cut(parent, end.No)
		}
	}
}

func (a *App) packetIn(n *node, m openflow.PacketIn) {
	switch {
	case a.conform != nil && n == a.root && m.Match.InPort() == openflow.PortController && conform.IsFrame(m.Data):
		a.receiveConForm(m.Data)
	case a.config.Bootstrap == inband.Reactive && m.Cookie == controller.CookieChannel:
		a.trapped(n, m)
	}
}
