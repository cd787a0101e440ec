package controller

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/ident"
)

// A Report is the controller's state at one moment. It shares no changing memory with
// the controller, so another goroutine may read it.
type Report struct {
	// Views has a document for each HTTP path, such as "/topology", to be served as JSON.
	Views    map[string]any
	Metrics  []Metric
	Problems []string
}

// A Metric is one sample. Its name lacks the prefix "magnalium_controller_", and is a
// counter's if it ends in "_total".
type Metric struct {
	Name, Help string
	Value      float64
	// Labels holds names and values in turn.
	Labels []string
}

// Measure adds a metric.
func (r *Report) Measure(name, help string, value float64, labels ...string) {
	r.Metrics = append(r.Metrics, Metric{name, help, value, labels})
}

// Complain adds a problem, which makes the controller unhealthy.
func (r *Report) Complain(format string, args ...any) {
	r.Problems = append(r.Problems, fmt.Sprintf(format, args...))
}

// Topology is the view at /topology.
type Topology struct {
	Switches []SwitchView `json:"switches"`
	Links    []LinkView   `json:"links"`
}

// A SwitchView describes a switch that has connected.
type SwitchView struct {
	Name      ident.Router `json:"name"`
	Datapath  string       `json:"datapath"`
	Address   netip.Addr   `json:"address"`
	Connected bool         `json:"connected"`
	Prefixes  int          `json:"prefixes"`
	Ports     []PortView   `json:"ports"`
}

// A PortView describes a port.
type PortView struct {
	Number   openflow.PortNo `json:"number"`
	Name     string          `json:"name"`
	Up       bool            `json:"up"`
	Weight   uint32          `json:"weight"`
	Capacity uint64          `json:"capacity_bps"`
}

// A LinkView describes a link.
type LinkView struct {
	A     ident.Router `json:"a"`
	APort string       `json:"a_if"`
	B     ident.Router `json:"b"`
	BPort string       `json:"b_if"`
	Up    bool         `json:"up"`
	Since time.Time    `json:"since"`
}

// complaintMemory is how long a passing fault is reported.
const complaintMemory = time.Minute

// Report describes the controller and its applications.
func (c *Controller) Report(now time.Time) *Report {
	c.now = now
	topology := Topology{[]SwitchView{}, []LinkView{}}
	r := &Report{Views: map[string]any{"/topology": &topology}}
	names := map[ident.Router]*Switch{}
	for _, sw := range c.switches {
		view := SwitchView{sw.Name, sw.ID.String(), sw.Address, sw.Ready(), len(sw.Prefixes), []PortView{}}
		for _, p := range sw.ports {
			view.Ports = append(view.Ports, PortView{p.No, p.Name, p.Up(), p.Weight, p.Capacity})
			if p.peers() > 1 {
				r.Complain("%s is on a shared medium, which carries no data flows", p)
			}
		}
		topology.Switches = append(topology.Switches, view)
		if other := names[sw.Name]; other != nil {
			r.Complain("datapaths %s and %s are both named %s", other.ID, sw.ID, sw.Name)
		}
		names[sw.Name] = sw
		if now.Sub(sw.rivalSeen) < complaintMemory {
			r.Complain("%s and %s have both connected as datapath %s, from %s", sw.rival, sw.Name, sw.ID, sw.Address)
		}
		if now.Sub(sw.refusedAt) < complaintMemory {
			r.Complain("%s has refused a message: %v", sw.Name, sw.refusal)
		}
	}
	up := 0
	for _, l := range c.links {
		a, b := l.Ends[0], l.Ends[1]
		if b.Switch.Name < a.Switch.Name {
			a, b = b, a
		}
		topology.Links = append(topology.Links, LinkView{a.Switch.Name, a.Name, b.Switch.Name, b.Name, l.Up, l.Since})
		if l.Up {
			up++
		}
	}
	const linksHelp, messagesHelp = "Links in the database.", "OpenFlow messages."
	r.Measure("links", linksHelp, float64(up), "state", "up")
	r.Measure("links", linksHelp, float64(len(c.links)-up), "state", "down")
	r.Measure("link_changes_total", "Times that a link went up or down.", float64(c.Counters.LinkChanges))
	r.Measure("sessions_total", "Handshakes completed.", float64(c.Counters.Sessions))
	r.Measure("messages_total", messagesHelp, float64(c.Counters.Sent), "direction", "sent")
	r.Measure("messages_total", messagesHelp, float64(c.Counters.Received), "direction", "received")
	r.Measure("flow_mods_total", "Flow-mods sent.", float64(c.Counters.FlowMods))
	r.Measure("packet_ins_total", "Packet-ins received.", float64(c.Counters.PacketIns))
	r.Measure("refusals_total", "Errors received from switches.", float64(c.Counters.Refusals))
	for _, app := range c.apps {
		app.Report(r)
	}
	return r
}
