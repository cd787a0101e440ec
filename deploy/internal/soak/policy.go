package soak

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/ident"
)

// A class is the UDP packets for one range of the sink's ports.
type class struct {
	name string
	port uint16
}

// classPorts is the size of each range.
const classPorts = 100

var (
	denied    = class{"deny", 5000}
	inspected = class{"via", 5100}
	diverted  = class{"avoid", 5200}
	free      = class{"free", 5300}

	classes = []class{denied, inspected, diverted, free}
)

// A policy is laid against the shortest path from a source to a sink: that path
// passes the avoided router and misses the waypoint, and a detour does neither.
type policy struct {
	source, sink      lab.Router
	waypoint, avoided ident.Router
	shortest          lab.Path
}

// choosePolicy takes the longest of the first few paths that have a detour.
func choosePolicy(g *topology.Graph, plan *lab.Plan, random *rand.Rand) (best policy, err error) {
	const enough = 4
	n, found := len(g.Routers), 0
	for _, pair := range random.Perm(n * n) {
		src, dst := pair/n, pair%n
		shortest := route(g, src, dst)
		if len(shortest) < 3 {
			continue
		}
		avoided := shortest[1+random.IntN(len(shortest)-2)]
		without := topology.Graph{Routers: g.Routers, Links: slices.DeleteFunc(slices.Clone(g.Links), func(l topology.Link) bool {
			return l.A == avoided || l.B == avoided
		})}
		aside := slices.DeleteFunc(route(&without, src, dst), func(r int) bool { return slices.Contains(shortest, r) })
		if len(aside) == 0 {
			continue
		}
		if len(shortest) > len(best.shortest) {
			best = policy{source: plan.Routers[src], sink: plan.Routers[dst], waypoint: g.Routers[pick(random, aside)].Name, avoided: g.Routers[avoided].Name}
			for _, r := range shortest {
				best.shortest = append(best.shortest, g.Routers[r].Name)
			}
		}
		if found++; found == enough {
			break
		}
	}
	if found == 0 {
		return best, errors.New("a soak needs a topology with a loop of four routers or more, so that its policy can be both kept and broken")
	}
	return best, nil
}

// route returns the routers of the shortest path, or nil if there is none.
func route(g *topology.Graph, src, dst int) []int {
	tree, path := g.Shortest(dst), []int{src}
	for here := src; here != dst; path = append(path, here) {
		if tree[here] == topology.NoLink {
			return nil
		}
		link := g.Links[tree[here]]
		here = link.A + link.B - here
	}
	return path
}

func (p policy) requirements() []lab.Requirement {
	return []lab.Requirement{
		{Name: denied.name, Match: p.match(denied), Deny: true},
		{Name: inspected.name, Match: p.match(inspected), From: []ident.Router{p.source.Name}, Via: []ident.Router{p.waypoint}},
		{Name: diverted.name, Match: p.match(diverted), Avoid: []ident.Router{p.avoided}},
	}
}

func (p policy) match(c class) lab.Match {
	return lab.Match{
		Dst:   []netip.Prefix{p.sink.Prefix(lab.IPv4), p.sink.Prefix(lab.IPv6)},
		Proto: []string{"udp"}, DPort: []string{fmt.Sprintf("%d-%d", c.port, c.port+classPorts-1)},
	}
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }
