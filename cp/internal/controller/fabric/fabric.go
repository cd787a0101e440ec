// Package fabric is the application that makes one Ethernet of Open vSwitch bridges with
// loops between them (Fongen VIII).
//
// A frame crosses the fabric under an MPLS label: that of its egress switch, or for a
// broadcast that of its origin's tree. Whatever has no flow yet comes to the controller,
// which learns the sender, delivers the frame itself, and writes the flows for the next.
package fabric

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// DefaultInterval suits a fabric's heartbeat, since only that finds a silent cut.
const DefaultInterval = 250 * time.Millisecond

// A Broadcast is a way to deal with frames that are for every host.
type Broadcast string

// The ways. Without trees the controller relays each broadcast that it cannot answer.
const (
	Both  Broadcast = "both"
	Proxy Broadcast = "proxy"
	Trees Broadcast = "trees"
)

// Config holds the fabric's settings. Zero stands for the default.
type Config struct {
	Broadcast Broadcast
	// Rate is the most packet-ins a second from one host port.
	Rate int
	// Age is how long a silent host is remembered.
	Age time.Duration
	// MTU is the hosts'.
	MTU int
}

func (c Config) withDefaults() Config {
	return Config{cmp.Or(c.Broadcast, Both), cmp.Or(c.Rate, 100), cmp.Or(c.Age, 5*time.Minute), cmp.Or(c.MTU, 1500)}
}

// Check says, in terms of the controller's flags, what is wrong with c.
func (c Config) Check() error {
	const maxRate, maxAge, minMTU, maxMTU = 100_000, 12 * time.Hour, 576, 16_000
	switch c = c.withDefaults(); {
	case !slices.Contains([]Broadcast{Both, Proxy, Trees}, c.Broadcast):
		return fmt.Errorf("--fabric-broadcast %q is not both, proxy or trees", c.Broadcast)
	case c.Rate < 1 || c.Rate > maxRate:
		return fmt.Errorf("--fabric-rate is %d, and must be from 1 to %d", c.Rate, maxRate)
	case c.Age < time.Second || c.Age > maxAge:
		return fmt.Errorf("--fabric-age is %v, and must be from 1s to %v", c.Age, maxAge)
	case c.MTU < minMTU || c.MTU > maxMTU:
		return fmt.Errorf("--fabric-mtu is %d, and must be from %d to %d", c.MTU, minMTU, maxMTU)
	}
	return nil
}

// counters only rise.
type counters struct {
	learned, moved, aged, refused uint64
	hits, misses                  uint64
	relayed, flooded, limited     uint64
}

// An App is the application.
type App struct {
	c      *controller.Controller
	config Config
	counts counters

	// nodes are in the order of their labels.
	nodes    []*node
	bySwitch map[*controller.Switch]*node
	hosts    map[openflow.MAC]*host
	bindings map[netip.Addr]*binding
	// wanted holds the egress labels that some ingress has needed.
	wanted map[label]bool

	// unplanned is whether the paths lag behind the links.
	unplanned bool
	// Until it has settled, the application leaves alone the flows that it has found.
	settled     bool
	settleLimit time.Time
	refusedAt   time.Time
}

// A node is a switch of the fabric.
type node struct {
	sw    *controller.Switch
	label label
	// ports are in the order of their numbers.
	ports []*port
	// next has the first link of the path to each other node that can be reached.
	next map[*node]arc
	// routes holds the hosts to which this switch sends frames by itself.
	routes map[openflow.MAC]bool

	table *controller.Table
	// written holds the flows that the next write removes unless it wants them.
	written []controller.FlowKey
	// synced is whether the table has been written in this session, and stale whether
	// it must be written again.
	synced, stale bool
}

// New returns the application for a controller. The settings have passed Check.
func New(c *controller.Controller, config Config) *App {
	return &App{
		c: c, config: config.withDefaults(), bySwitch: map[*controller.Switch]*node{},
		hosts: map[openflow.MAC]*host{}, bindings: map[netip.Addr]*binding{}, wanted: map[label]bool{},
	}
}

// Handle takes an event.
func (a *App) Handle(e controller.Event) {
	on := func(sw *controller.Switch, f func(*node)) {
		if n := a.bySwitch[sw]; n != nil {
			f(n)
		}
	}
	switch e := e.(type) {
	case controller.Ready:
		if !e.Switch.Native {
			a.ready(e)
		}
	case controller.Forgotten:
		on(e.Switch, a.remove)
	case controller.Described:
		a.unplanned = true
		on(e.Switch, a.survey)
	case controller.PortChanged:
		on(e.Port.Switch, a.survey)
	case controller.LinkChanged:
		a.unplanned = true
		for _, end := range e.Link.Ends {
			on(end.Switch, func(n *node) { a.linkChanged(n, end) })
		}
	case controller.Beat:
		on(e.Switch, a.beat)
	case controller.PacketIn:
		if e.Cookie == controller.CookieFabric {
			on(e.Switch, func(n *node) { a.packetIn(n, e.PacketIn) })
		}
	case controller.FlowRemoved:
		if e.Cookie == controller.CookieFabric && e.Reason == openflow.RemovedIdle {
			on(e.Switch, func(n *node) { a.idle(n, e.Match) })
		}
	}
}

func (a *App) ready(e controller.Ready) {
	n, known := a.bySwitch[e.Switch]
	if !known {
		n = a.add(e.Switch)
	}
	n.table, n.written = controller.NewTable(e, controller.CookieFabric), nil
	n.synced, a.unplanned = false, true
	for _, p := range n.ports {
		p.meters = nil
	}
	a.survey(n)
	for _, f := range e.Flows {
		if f.Cookie == controller.CookieFabric {
			n.written = append(n.written, controller.KeyOf(controller.FlowOf(f)))
		}
	}
	if !known {
		a.adopt(n, e.Flows)
	}
	if a.settleLimit.IsZero() {
		a.settleLimit = a.c.Now().Add(settlePatience)
	}
}

// add gives a switch its label. That follows from its datapath id, so it outlasts the
// controller, unless another switch has taken it.
func (a *App) add(sw *controller.Switch) *node {
	for offset := uint64(sw.ID) % labels; ; offset = (offset + 1) % labels {
		l := firstLabel + label(offset)
		i, taken := slices.BinarySearchFunc(a.nodes, l, func(n *node, l label) int { return cmp.Compare(n.label, l) })
		if !taken {
			n := &node{sw: sw, label: l, routes: map[openflow.MAC]bool{}}
			a.nodes, a.bySwitch[sw] = slices.Insert(a.nodes, i, n), n
			return n
		}
	}
}

func (a *App) remove(n *node) {
	for _, p := range n.ports {
		a.vacate(p)
	}
	a.nodes = slices.DeleteFunc(a.nodes, func(m *node) bool { return m == n })
	delete(a.bySwitch, n.sw)
	delete(a.wanted, n.label)
	a.unplanned = true
}

// Step finds paths if the links have changed, and brings the switches into line.
func (a *App) Step() {
	a.settled = a.settled || a.hasSettled()
	if a.settled && a.unplanned {
		a.unplanned = false
		a.plan()
		a.rewrite()
	}
	for _, n := range a.nodes {
		switch {
		case !n.sw.Ready():
			a.ageAbsent(n)
		case a.settled && n.stale:
			a.write(n)
		}
	}
}

// rewrite has every switch written at the next step.
func (a *App) rewrite() {
	for _, n := range a.nodes {
		n.stale = true
	}
}

// write sends a switch what differs. Removals go first, so that it never takes one
// tree's frames from two ports.
func (a *App) write(n *node) {
	flows := a.structure(n)
	structure := len(flows)
	if !n.synced {
		flows = append(flows, a.hostFlows(n)...)
	}
	keys, kept := make([]controller.FlowKey, len(flows)), make(map[controller.FlowKey]bool, len(flows))
	for i, f := range flows {
		keys[i] = controller.KeyOf(f)
		kept[keys[i]] = true
	}
	for _, key := range n.written {
		if !kept[key] {
			n.table.Delete(key)
		}
	}
	n.written, n.synced, n.stale = keys[:structure], true, false
	n.set(flows)
}

// set and unset change a host's flows. A switch that is not synced gets them when it is.
func (n *node) set(flows []openflow.FlowMod) {
	for _, f := range flows {
		if n.synced {
			n.table.Set(f)
		}
	}
}

func (n *node) unset(flows []openflow.FlowMod) {
	for _, f := range flows {
		if n.synced {
			n.table.Delete(controller.KeyOf(f))
		}
	}
}
