package report

import (
	"encoding/json"
	"errors"
	"io"
	"net/netip"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
)

type netHeader struct {
	Type     string     `json:"type"`
	Protocol string     `json:"protocol"`
	Version  string     `json:"version"`
	Metric   string     `json:"metric"`
	RouterID netip.Addr `json:"router_id,omitzero"`
}

type netGraph struct {
	netHeader
	Nodes []netNode `json:"nodes"`
	Links []netLink `json:"links"`
}

type netNode struct {
	ID         netip.Addr `json:"id"`
	Properties struct {
		Networks []netip.Prefix `json:"attached_networks,omitempty"`
	} `json:"properties,omitzero"`
}

type netLink struct {
	Source netip.Addr  `json:"source"`
	Target netip.Addr  `json:"target"`
	Cost   metric.Link `json:"cost"`
}

type netRoutes struct {
	netHeader
	Routes []netRoute `json:"routes"`
}

type netRoute struct {
	Destination netip.Prefix `json:"destination"`
	Next        netip.Addr   `json:"next"`
	Device      string       `json:"device"`
	Cost        metric.Path  `json:"cost"`
}

// WriteNetJSON writes routes as NetworkRoutes, and neighbours or topology as a
// NetworkGraph of directed links, in which each family is a part of its own.
func (d *Document) WriteNetJSON(w io.Writer) error {
	header := netHeader{Type: "NetworkGraph", Protocol: "OLSRv2", Version: "RFC 7181", Metric: "dat"}
	if len(d.Originators) > 0 {
		header.RouterID = d.Originators[0]
	}
	switch {
	case d.Status != nil:
		return errors.New("NetJSON has no form for a router's status")
	case d.Routes == nil:
		return json.NewEncoder(w).Encode(d.graph(header))
	}
	header.Type = "NetworkRoutes"
	doc := netRoutes{header, make([]netRoute, len(d.Routes))}
	for i, r := range d.Routes {
		doc.Routes[i] = netRoute{r.Destination, r.NextHop, r.Interface, r.Metric}
	}
	return json.NewEncoder(w).Encode(doc)
}

func (d *Document) graph(header netHeader) netGraph {
	g := netGraph{header, []netNode{}, []netLink{}}
	index := map[netip.Addr]int{}
	node := func(id netip.Addr) *netNode {
		if _, known := index[id]; !known {
			index[id], g.Nodes = len(g.Nodes), append(g.Nodes, netNode{ID: id})
		}
		return &g.Nodes[index[id]]
	}
	link := func(from, to netip.Addr, cost metric.Link) {
		g.Links = append(g.Links, netLink{node(from).ID, node(to).ID, cost})
	}
	for _, self := range d.Originators {
		node(self)
		for _, l := range d.Neighbors {
			if l.Status == message.Symmetric.String() && l.Originator.BitLen() == self.BitLen() {
				link(self, l.Originator, l.Out)
				link(l.Originator, self, l.In)
			}
		}
	}
	for _, e := range d.Topology {
		switch e.Kind {
		case kindRouter:
			link(e.From, e.To.Addr(), e.Metric)
		case kindNetwork:
			p := &node(e.From).Properties
			p.Networks = append(p.Networks, e.To)
		}
	}
	return g
}
