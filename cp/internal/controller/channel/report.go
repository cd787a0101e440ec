package channel

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/conform"
	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/internal/ident"
)

// A State is one of Fongen's three (VI), which serve for every bootstrap.
type State string

// The states.
const (
	// Disconnected has no session, or has missed its deadline.
	Disconnected State = "disconnected"
	// Connected has a session, but no settled path, and relays for nobody new.
	Connected State = "connected"
	Operating State = "operating"
)

func (a *App) state(n *node) State {
	switch {
	case !n.ready() || !n.lost.IsZero():
		return Disconnected
	case n == a.root:
		return Operating
	case n.broken, a.fongen() && (!n.attached || n.own.bootstrap == 0):
		return Connected
	case a.conform != nil && a.registration(n).State != conform.Active:
		return Connected
	}
	return Operating
}

// A Status is an entry of the view at /switches.
type Status struct {
	Name     ident.Router `json:"name"`
	Address  netip.Addr   `json:"address"`
	Datapath string       `json:"datapath,omitempty"`
	State    State        `json:"state"`
	// ConForm is the state of that automaton.
	ConForm string  `json:"conform,omitempty"`
	RTT     float64 `json:"rtt_ms"`
}

// A Path is an entry of the view at /paths.
type Path struct {
	Status
	// Path runs from the root to the switch, as its traffic does now. Bootstrap is the fall-back.
	Path      []ident.Router `json:"path"`
	Bootstrap []ident.Router `json:"bootstrap"`
	// Port is the c-port of the path in use, where the controller has chosen it.
	Port string `json:"c_port,omitempty"`
	// CTIB is whether that path is CTIB's, and Trust is then its remaining bandwidth.
	CTIB  bool   `json:"ctib"`
	Trust uint64 `json:"trust_bps,omitempty"`
}

func (a *App) name(n *node) ident.Router {
	if n.sw != nil {
		return n.sw.Name
	}
	return a.nameAt(n.address)
}

func (a *App) nameAt(address netip.Addr) ident.Router {
	n := a.byAddress[address]
	if a.isRoot(address) {
		n = a.root
	}
	if n != nil && n.sw != nil {
		return n.sw.Name
	}
	if entry := a.c.Catalogue().Find(0, address); entry != nil {
		return entry.Name
	}
	return ident.Router(address.String())
}

// Paths describes every switch that is known or expected, in the order of their names.
func (a *App) Paths() []Path {
	all := []Path{}
	addresses, names := map[netip.Addr]bool{}, map[ident.Router]bool{}
	add := func(p Path) {
		addresses[p.Address], names[p.Name] = true, true
		all = append(all, p)
	}
	for _, sw := range a.c.Switches() {
		p := Path{Status: Status{State: Disconnected}}
		if n := a.bySwitch[sw]; n != nil {
			p = a.describe(n)
		} else if sw.Ready() && a.config.Bootstrap == inband.None {
			p.State = Operating
		} else if sw.Ready() {
			p.State = Connected
		}
		p.Name, p.Address, p.Datapath, p.RTT = sw.Name, sw.Address, sw.ID.String(), sw.RTT().Seconds()*1000
		add(p)
	}
	expect := func(address netip.Addr) {
		if name := a.nameAt(address); !addresses[address] && !names[name] {
			p := a.describe(cmp.Or(a.byAddress[address], &node{address: address}))
			p.Name, p.Address = name, address
			add(p)
		}
	}
	for _, entry := range a.c.Catalogue().Switches {
		expect(entry.Address)
	}
	for _, n := range a.nodes {
		expect(n.address)
	}
	if a.conform != nil {
		for _, s := range a.conform.Switches() {
			expect(addressOf(s.ID))
		}
	}
	slices.SortStableFunc(all, func(p, q Path) int { return cmp.Compare(p.Name, q.Name) })
	return all
}

func (a *App) describe(n *node) Path {
	p := Path{Status: Status{State: a.state(n)}}
	names := func(route path) (names []ident.Router) {
		for _, h := range route.hops {
			names = append(names, a.name(h.node))
		}
		return append(names, a.name(n))
	}
	if n == a.root || n.attached {
		p.Bootstrap = names(n.path)
	} else if a.conform != nil {
		s := a.registration(n)
		for _, h := range s.Route {
			p.Bootstrap = append(p.Bootstrap, a.nameAt(addressOf(h.Switch)))
		}
		if p.ConForm = s.State.String(); s.State == conform.Active {
			p.Bootstrap = append(p.Bootstrap, a.name(n))
		}
	}
	if p.Path, p.CTIB = p.Bootstrap, len(n.trusted.hops) > 0; p.CTIB {
		p.Path, p.Trust = names(n.trusted), n.pathTrust
	}
	if n.sw != nil && p.Path != nil {
		if port := n.sw.Port(n.inUse().port); port != nil {
			p.Port = port.Name
		}
	}
	return p
}

// Report adds /switches and /paths.
func (a *App) Report(r *controller.Report) {
	paths := a.Paths()
	switches := make([]Status, len(paths))
	count, measured := map[State]int{}, map[ident.Router]bool{}
	for i, p := range paths {
		switches[i] = p.Status
		if count[p.State]++; p.State != Operating {
			r.Complain("%s is %s", p.Name, cmp.Or(p.ConForm, string(p.State)))
		} else if !measured[p.Name] {
			measured[p.Name] = true
			r.Measure("rtt_seconds", "The latest round-trip time of a switch's channel.", p.RTT/1000, "switch", string(p.Name))
		}
	}
	r.Views["/switches"], r.Views["/paths"] = switches, paths
	for _, state := range []State{Disconnected, Connected, Operating} {
		r.Measure("switches", "Switches that are known or expected.", float64(count[state]), "state", string(state))
	}
	r.Measure("attempts_total", "Flooded packets that the reactive bootstrap has trapped.", float64(a.Counters.Attempts))
	r.Measure("attempts_suppressed_total", "Trapped packets that were duplicates.", float64(a.Counters.Suppressed))
	r.Measure("path_moves_total", "Control paths installed.", float64(a.Counters.Moves))
	r.Measure("deadlines_missed_total", "Times that a switch did not connect or answer in time.", float64(a.Counters.Missed))
	if a.conform != nil {
		r.Measure("conform_topology_version", "Rises each time that ConForm forms the network anew.", float64(a.conform.Version()))
	}
	if a.config.Bootstrap != inband.None {
		a.complain(r)
	}
}

func (a *App) complain(r *controller.Report) {
	if !a.root.ready() {
		r.Complain("no switch has connected from the controller's own host")
	} else if a.config.Bootstrap == inband.Proactive && a.root.sw.Entry == nil {
		r.Complain("the root switch, %s, is not in the catalogue", a.root.sw.Name)
	}
	for _, sw := range a.c.Switches() {
		holder := a.byAddress[sw.Address]
		if sw.Local {
			holder = a.root
		}
		if sw.Ready() && holder != nil && holder.sw != sw {
			r.Complain("%s and %s both connect from %s", a.name(holder), sw.Name, sw.Address)
		}
	}
	for _, n := range a.nodes {
		if n.strangers >= patience && a.c.Now().Sub(n.seen) < a.intervals(patience) {
			r.Complain("a neighbour of %s dials from %s, which is the address of %s", a.name(n.stranger.parent), n.address, a.name(n))
		}
	}
	if a.c.Now().Sub(a.refusedAt) < 2*refusalMemory {
		r.Complain("a ConForm frame was refused: %v", a.refusal)
	}
	if a.trust != nil && a.trust.failure != nil {
		r.Complain("CTIB cannot choose paths: %v", a.trust.failure)
	}
}
