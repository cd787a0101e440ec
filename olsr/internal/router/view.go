package router

import (
	"net/netip"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/nhdp"
	"github.com/magnalium/magnalium/olsr/internal/routing"
	"github.com/magnalium/magnalium/olsr/internal/topology"
)

// graph returns the family's Network Topology Graph (section 19.1).
func (f *family) graph(noInterfaces bool) routing.Graph {
	g := routing.Graph{
		Advertisers: f.topology.Advertisers(), NoInterfaces: noInterfaces,
		IsOwn: func(p netip.Prefix) bool {
			return f.advertisement.networks[p] || p.IsSingleIP() && f.neighborhood.Owns(p.Addr())
		},
	}
	for _, i := range f.neighborhood.Interfaces() {
		for _, l := range i.Links {
			if l.Status == message.Symmetric {
				g.FirstHops = append(g.FirstHops, routing.FirstHop{
					NextHop: routing.NextHop{Index: i.Index, Addr: l.Source}, Metric: l.Out,
					Originator: l.Neighbor.Originator, Addrs: l.Neighbor.Addrs,
				})
			}
		}
	}
	return g
}

// A View lends out one family's information bases, to be read before the router
// is next called.
type View struct {
	Neighborhood *nhdp.Base
	Topology     *topology.Base
}

// Views returns a view of each family that runs.
func (r *Router) Views() []View {
	var views []View
	for _, f := range r.families {
		if f.neighborhood.Originator().IsValid() {
			views = append(views, View{f.neighborhood, f.topology})
		}
	}
	return views
}

// Counters returns the counts since the router started.
func (r *Router) Counters() Counters { return r.counters }
