package nhdp

import (
	"net/netip"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/mpr"
)

func (b *Base) selectMPRs() {
	for _, n := range b.neighbors {
		n.MPR = 0
	}
	for _, i := range b.interfaces {
		selectFloodingMPRs(i)
	}
	b.selectRoutingMPRs()
}

// selectFloodingMPRs is section 18.4 of RFC 7181, with every metric taken as 1.
func selectFloodingMPRs(i *Interface) {
	var (
		graph     []mpr.Candidate
		neighbors []*Neighbor
	)
	for _, l := range i.Links {
		if l.Status != message.Symmetric {
			continue
		}
		c := mpr.Candidate{Will: l.Neighbor.Will.Flooding, Addrs: l.Neighbor.Addrs, D1: 1, D2: make(map[netip.Addr]metric.Link, len(l.twoHops))}
		for a, t := range l.twoHops {
			if t.out != metric.Unknown {
				c.D2[a] = 1
			}
		}
		graph, neighbors = append(graph, c), append(neighbors, l.Neighbor)
	}
	assign(neighbors, mpr.Select(graph), message.Flooding)
}

// selectRoutingMPRs is section 18.5 of RFC 7181. Its d2 is N2_in_metric: the text
// says N2_out_metric, but the paths to be kept shortest lead towards this router.
func (b *Base) selectRoutingMPRs() {
	var (
		graph     []mpr.Candidate
		neighbors []*Neighbor
	)
	behind := map[*Neighbor]map[netip.Addr]metric.Link{}
	for _, n := range b.neighbors {
		if n.Symmetric {
			behind[n] = map[netip.Addr]metric.Link{}
			graph = append(graph, mpr.Candidate{Will: n.Will.Routing, Addrs: n.Addrs, D1: n.In, D2: behind[n]})
			neighbors = append(neighbors, n)
		}
	}
	for _, i := range b.interfaces {
		for _, l := range i.Links {
			for a, t := range l.twoHops {
				if d2 := behind[l.Neighbor]; l.Status == message.Symmetric && t.in != metric.Unknown {
					d2[a] = metric.Least(d2[a], t.in)
				}
			}
		}
	}
	selected := mpr.Select(graph)
	mpr.Prune(graph, selected)
	assign(neighbors, selected, message.Routing)
}

func assign(neighbors []*Neighbor, selected []bool, role message.Roles) {
	for x, n := range neighbors {
		if selected[x] {
			n.MPR |= role
		}
	}
}
