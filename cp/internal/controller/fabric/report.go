package fabric

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/internal/ident"
)

// complaintMemory is how long a full table is reported after it has refused a host.
const complaintMemory = time.Minute

// A hostView is an entry of /hosts.
type hostView struct {
	MAC       string       `json:"mac"`
	Addresses []netip.Addr `json:"addresses"`
	Switch    ident.Router `json:"switch"`
	Port      string       `json:"port"`
	Since     time.Time    `json:"since"`
}

// A switchView is an entry of /fabric.
type switchView struct {
	Name  ident.Router `json:"name"`
	Label label        `json:"label"`
	Tree  label        `json:"tree_label"`
	Ports []portView   `json:"ports"`
	// Next has the port by which each other switch is reached.
	Next map[ident.Router]string `json:"next"`
}

type portView struct {
	Name    string `json:"name"`
	Role    role   `json:"role"`
	Hosts   int    `json:"hosts"`
	Metered bool   `json:"metered"`
}

// Report adds the views /hosts and /fabric, the metrics and the problems.
func (a *App) Report(r *controller.Report) {
	hosts, switches := []hostView{}, []switchView{}
	for _, n := range a.nodes {
		view := switchView{n.sw.Name, n.label, n.label.tree(), []portView{}, map[ident.Router]string{}}
		for egress, next := range n.next {
			if p := n.port(next.port); p != nil {
				view.Next[egress.sw.Name] = p.Name
			}
		}
		for _, p := range n.ports {
			view.Ports = append(view.Ports, portView{p.Name, p.role, len(p.hosts), p.role == edge && p.meters[meterPacketIns]})
			for _, h := range p.hosts {
				hosts = append(hosts, hostView{h.mac.String(), append([]netip.Addr{}, h.addresses...), n.sw.Name, p.Name, h.since})
			}
		}
		switches = append(switches, view)
	}
	r.Views["/hosts"], r.Views["/fabric"] = hosts, switches
	a.count(r)
	a.complain(r)
}

func (a *App) count(r *controller.Report) {
	r.Measure("fabric_hosts", "Hosts in the table.", float64(len(a.hosts)))
	series := func(name, help, key string) func(string, uint64) {
		return func(value string, n uint64) { r.Measure(name, help, float64(n), key, value) }
	}
	hosts := series("fabric_host_events_total", "Changes of the host table, and frames that it had no room for.", "event")
	hosts("learned", a.counts.learned)
	hosts("moved", a.counts.moved)
	hosts("aged", a.counts.aged)
	hosts("refused", a.counts.refused)
	arp := series("fabric_arp_requests_total", "Broadcast ARP requests that the proxy looked up.", "result")
	arp("hit", a.counts.hits)
	arp("miss", a.counts.misses)
	frames := series("fabric_frames_total", "Hosts' frames that the controller passed on, or dropped for their rate.", "action")
	frames("relayed", a.counts.relayed)
	frames("flooded", a.counts.flooded)
	frames("limited", a.counts.limited)
}

func (a *App) complain(r *controller.Report) {
	for _, sw := range a.c.Switches() {
		if sw.Native {
			r.Complain("%s is a magnalium switch, which has no MPLS and takes no part in the fabric", sw.Name)
		}
	}
	for _, n := range a.nodes {
		for _, p := range n.ports {
			if a.looped(p) {
				r.Complain("%s leads back to its own switch, and is closed", p)
			}
			if p.fit.narrow() {
				r.Complain("the link at %s loses full-size frames: give both ends an MTU of %d, or lower the hosts' MTU and --fabric-mtu by %d",
					p, a.config.MTU+labelLength, labelLength)
			}
		}
	}
	if a.c.Now().Sub(a.refusedAt) < complaintMemory {
		r.Complain("a host was refused: the table holds %d, and %d on one port", maxHosts, maxPortHosts)
	}
	if !a.settled && len(a.nodes) > 0 {
		r.Complain("the view is being rebuilt, and the flows that were found are left as they are")
	}
}
