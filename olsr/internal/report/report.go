// Package report is what a router tells of itself: as JSON, as tables and as NetJSON.
package report

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/mpr"
	"github.com/magnalium/magnalium/olsr/internal/nhdp"
	"github.com/magnalium/magnalium/olsr/internal/router"
	"github.com/magnalium/magnalium/olsr/internal/routing"
	"github.com/magnalium/magnalium/olsr/internal/topology"
)

// A Topic is what a router is asked about.
type Topic string

// The topics.
const (
	TopicStatus    Topic = "status"
	TopicNeighbors Topic = "neighbors"
	TopicTopology  Topic = "topology"
	TopicRoutes    Topic = "routes"
)

// IsKnown reports whether t is one of the topics.
func (t Topic) IsKnown() bool {
	return t == TopicStatus || t == TopicNeighbors || t == TopicTopology || t == TopicRoutes
}

// A Document has the originators, and the member for one topic.
type Document struct {
	Originators []netip.Addr `json:"originators"`
	Status      *Status      `json:"status,omitzero"`
	Neighbors   []Link       `json:"neighbors,omitzero"`
	Topology    []Edge       `json:"topology,omitzero"`
	Routes      []Route      `json:"routes,omitzero"`
}

// A Status sums up a router.
type Status struct {
	// Interfaces names those in use.
	Interfaces []string        `json:"interfaces"`
	Table      uint32          `json:"table"`
	Routes     int             `json:"routes"`
	Integrity  bool            `json:"integrity"`
	Counters   router.Counters `json:"counters"`
	// LastProblem is the latest that it has met, however long ago.
	LastProblem string `json:"last_problem,omitempty"`
}

// Roles has a value for flooding and one for routing.
type Roles[T bool | mpr.Willingness] struct {
	Flooding T `json:"flooding"`
	Routing  T `json:"routing"`
}

// A Link is one link to a neighbour. A metric of 0 is unknown.
type Link struct {
	Originator  netip.Addr             `json:"originator,omitzero"`
	Interface   string                 `json:"interface"`
	Address     netip.Addr             `json:"address"`
	Status      string                 `json:"status"`
	In          metric.Link            `json:"metric_in"`
	Out         metric.Link            `json:"metric_out"`
	Quality     float64                `json:"quality"`
	Willingness Roles[mpr.Willingness] `json:"willingness"`
	MPR         Roles[bool]            `json:"mpr"`
	MPRSelector Roles[bool]            `json:"mpr_selector"`
	Addresses   []netip.Addr           `json:"addresses,omitempty"`
	TwoHops     []netip.Addr           `json:"two_hop,omitempty"`
}

// The kinds of edge.
const (
	kindRouter  = "router"
	kindAddress = "address"
	kindNetwork = "network"
)

// An Edge leads from a router to another, to an interface address or to an
// attached network.
type Edge struct {
	From   netip.Addr   `json:"from"`
	To     netip.Prefix `json:"to"`
	Kind   string       `json:"kind"`
	Metric metric.Link  `json:"metric"`
}

// A Route is one route of the Routing Set.
type Route struct {
	Destination netip.Prefix `json:"destination"`
	NextHop     netip.Addr   `json:"next_hop"`
	Interface   string       `json:"interface"`
	Metric      metric.Path  `json:"metric"`
	Hops        int          `json:"hops"`
}

// Names gives the name of each interface.
type Names map[ident.IfIndex]string

// Originators lists the originator of each family.
func Originators(views []router.View) []netip.Addr {
	originators := []netip.Addr{}
	for _, v := range views {
		originators = append(originators, v.Neighborhood.Originator())
	}
	return originators
}

// Links lists every link.
func Links(views []router.View, names Names) []Link {
	links := []Link{}
	for _, v := range views {
		for _, i := range v.Neighborhood.Interfaces() {
			for _, l := range i.Links {
				links = append(links, linkOf(l, names[i.Index]))
			}
		}
	}
	slices.SortFunc(links, func(a, b Link) int {
		return cmp.Or(a.Originator.Compare(b.Originator), cmp.Compare(a.Interface, b.Interface), a.Address.Compare(b.Address))
	})
	return links
}

func linkOf(l *nhdp.Link, name string) Link {
	link := Link{Interface: name, Address: l.Source, Status: l.Status.String(), In: l.In, Out: l.Out, Quality: l.Loss.Quality(), TwoHops: l.TwoHops()}
	if n := l.Neighbor; n != nil {
		link.Originator, link.Addresses = n.Originator, slices.Clone(n.Addrs)
		link.Willingness = Roles[mpr.Willingness](n.Will)
		link.MPR = Roles[bool]{n.MPR&message.Flooding != 0, n.MPR&message.Routing != 0}
		link.MPRSelector = Roles[bool]{l.MPRSelector, n.MPRSelector}
	}
	return link
}

// Edges lists the router's own links to its neighbours, and what others advertise.
func Edges(views []router.View) []Edge {
	edges := []Edge{}
	for _, v := range views {
		for _, n := range v.Neighborhood.Neighbors() {
			if n.Symmetric && n.Originator.IsValid() {
				edges = append(edges, Edge{v.Neighborhood.Originator(), message.Host(n.Originator), kindRouter, n.Out})
			}
		}
		for from, a := range v.Topology.Advertisers() {
			for kind, tuples := range map[string]topology.Tuples{kindRouter: a.Routers, kindAddress: a.Addresses, kindNetwork: a.Networks} {
				for to, t := range tuples {
					if _, isRouter := a.Routers[to]; kind != kindAddress || !isRouter {
						edges = append(edges, Edge{from, to, kind, t.Metric})
					}
				}
			}
		}
	}
	slices.SortFunc(edges, func(a, b Edge) int {
		return cmp.Or(a.From.Compare(b.From), cmp.Compare(b.Kind, a.Kind), a.To.Compare(b.To))
	})
	return edges
}

// Routes lists a Routing Set.
func Routes(set routing.Set, names Names) []Route {
	routes := make([]Route, 0, len(set))
	for dst, r := range set {
		routes = append(routes, Route{dst, r.Addr, names[r.Index], r.Metric, r.Hops})
	}
	slices.SortFunc(routes, func(a, b Route) int { return a.Destination.Compare(b.Destination) })
	return routes
}
