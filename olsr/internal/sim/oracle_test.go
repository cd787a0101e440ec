package sim

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/mpr"
	"github.com/magnalium/magnalium/olsr/internal/nhdp"
	"github.com/magnalium/magnalium/olsr/internal/router"
	"github.com/magnalium/magnalium/olsr/internal/routing"
)

const far = math.MaxInt32

// defaults are the RFCs' parameters.
func defaults() router.Config {
	return router.Config{
		Config:           nhdp.Config{HelloInterval: 2 * time.Second, Will: message.Will{Flooding: 7, Routing: 7}},
		HelloMinInterval: 500 * time.Millisecond, TCInterval: 5 * time.Second, TCMinInterval: 1250 * time.Millisecond,
		MaxAge: 10 * time.Second,
	}
}

// ring returns a ring of stopped routers, in which medium i follows node i.
func ring(seed uint64, size int, c router.Config) *Network {
	n := New(seed)
	for range size {
		n.Add(c)
	}
	for i, node := range n.Nodes {
		for _, e := range n.Join(node, n.Nodes[(i+1)%size]).Ends {
			e.Cost = 10
		}
	}
	return n
}

// settle runs until the routes are right, and returns how long that took.
func settle(t testing.TB, n *Network, limit time.Duration) time.Duration {
	t.Helper()
	took, err := n.Until(limit, limit/50, func() error { return survey(n).checkRoutes() })
	if err != nil {
		t.Fatalf("after %v: %v", limit, err)
	}
	return took
}

// peers returns the ends with which e has a link in both directions.
func peers(e *End) []*End {
	m := e.Medium
	return slices.DeleteFunc(slices.Clone(m.Ends), func(o *End) bool {
		return o == e || m.Down || o.Node.Router == nil || e.Node.Router == nil || m.Loss != nil && max(m.Loss(e, o), m.Loss(o, e)) == 1
	})
}

// truth is the network as it is, worked out without any router's help.
type truth struct {
	*Network
	// cost is of the best link from one node to another, and distance of the best path.
	cost, distance [][]int
}

func survey(n *Network) truth {
	t := truth{Network: n}
	for _, node := range n.Nodes {
		cost := slices.Repeat([]int{far}, len(n.Nodes))
		for _, e := range node.Ends {
			for _, o := range peers(e) {
				cost[o.Node.ID] = min(cost[o.Node.ID], int(o.Cost))
			}
		}
		t.cost = append(t.cost, cost)
	}
	for from := range n.Nodes {
		t.distance = append(t.distance, t.dijkstra(from))
	}
	return t
}

func (t truth) relays(id int) bool { return t.Nodes[id].Config.Will.Routing != mpr.WillNever }

func (t truth) dijkstra(from int) []int {
	distance, done := slices.Repeat([]int{far}, len(t.Nodes)), make([]bool, len(t.Nodes))
	distance[from] = 0
	for at := from; at >= 0; {
		done[at] = true
		next := -1
		for to := range distance {
			if t.cost[at][to] < far && (at == from || t.relays(at)) {
				distance[to] = min(distance[to], distance[at]+t.cost[at][to])
			}
			if !done[to] && distance[to] < far && (next < 0 || distance[to] < distance[next]) {
				next = to
			}
		}
		at = next
	}
	return distance
}

// across returns the end that a next hop names, or nil.
func across(from *Node, hop routing.NextHop) *End {
	for _, o := range peers(from.Ends[hop.Index-1]) {
		if slices.Contains(o.Addrs, hop.Addr) || slices.Contains(o.Node.Originators, hop.Addr) {
			return o
		}
	}
	return nil
}

// checkRoutes wants a shortest path to each originator and attached network that
// can be reached, and no route to the others.
func (t truth) checkRoutes() error {
	for _, from := range t.Nodes {
		if from.Router == nil {
			continue
		}
		routes := from.Router.Routes()
		for _, to := range t.Nodes {
			for _, a := range to.Originators {
				if err := t.checkRoute(from, to, routes, message.Host(a), 0); err != nil {
					return err
				}
				for _, p := range to.Networks {
					if p.Addr().Is4() != a.Is4() {
						continue
					}
					if err := t.checkRoute(from, to, routes, p, 1); err != nil {
						return err
					}
				}
			}
		}
	}
	return nil
}

func (t truth) checkRoute(from, to *Node, routes routing.Set, dst netip.Prefix, extra int) error {
	r, found := routes[dst]
	want := t.distance[from.ID][to.ID]
	if found != (want < far && from != to) {
		return fmt.Errorf("router %d: route to %s of router %d at distance %d: found is %t", from.ID, dst, to.ID, want, found)
	}
	if !found {
		return nil
	}
	next := across(from, r.NextHop)
	if next == nil || int(r.Metric) != want+extra || int(next.Cost)+t.distance[next.Node.ID][to.ID] != want || next.Node != to && !t.relays(next.Node.ID) {
		return fmt.Errorf("router %d: route to %s is %+v, and no shortest path, which costs %d", from.ID, dst, r, want+extra)
	}
	return nil
}

// checkMPRs applies section 18.3 of RFC 7181 to every MPR set.
func (t truth) checkMPRs() error {
	for _, node := range t.Nodes {
		if node.Router == nil {
			continue
		}
		for _, v := range node.Router.Views() {
			roles := make([]message.Roles, len(t.Nodes))
			for _, n := range v.Neighborhood.Neighbors() {
				roles[slices.IndexFunc(t.Nodes, func(o *Node) bool { return slices.Contains(o.Originators, n.Originator) })] = n.MPR
			}
			if err := t.checkRoutingMPRs(node.ID, roles); err != nil {
				return err
			}
			for _, e := range node.Ends {
				if err := t.checkFloodingMPRs(e, roles); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (t truth) checkRoutingMPRs(self int, roles []message.Roles) error {
	for y, node := range t.Nodes {
		will, isMPR := node.Config.Will.Routing, roles[y]&message.Routing != 0
		if t.cost[y][self] < far && will == mpr.WillAlways && !isMPR || will == mpr.WillNever && isMPR {
			return fmt.Errorf("router %d ignores the willingness of %d", self, y)
		}
		best, chosen := t.cost[y][self], t.cost[y][self]
		for x := range t.Nodes {
			if t.cost[y][x] < far && t.cost[x][self] < far && t.relays(x) {
				best = min(best, t.cost[y][x]+t.cost[x][self])
				if roles[x]&message.Routing != 0 {
					chosen = min(chosen, t.cost[y][x]+t.cost[x][self])
				}
			}
		}
		// RFC 7187 excuses a two-hop path only where a longer one costs less.
		if y != self && chosen > best && best == t.distance[y][self] {
			return fmt.Errorf("router %d: its routing MPRs put %d at %d, not %d", self, y, chosen, best)
		}
	}
	return nil
}

func (t truth) checkFloodingMPRs(e *End, roles []message.Roles) error {
	near := peers(e)
	for y := range t.Nodes {
		reachable, covered := false, y == e.Node.ID
		for _, x := range near {
			will, isMPR := x.Node.Config.Will.Flooding, roles[x.Node.ID]&message.Flooding != 0
			if will == mpr.WillAlways && !isMPR || will == mpr.WillNever && isMPR {
				return fmt.Errorf("router %d ignores the willingness of %d", e.Node.ID, x.Node.ID)
			}
			leads := t.cost[x.Node.ID][y] < far && will != mpr.WillNever
			reachable, covered = reachable || leads, covered || x.Node.ID == y || leads && isMPR
		}
		if reachable && !covered {
			return fmt.Errorf("router %d: no flooding MPR on interface %d covers %d", e.Node.ID, e.Index, y)
		}
	}
	return nil
}

// checkAll also wants that no router has dropped anything.
func checkAll(t *testing.T, n *Network) {
	t.Helper()
	truth := survey(n)
	for _, err := range []error{truth.checkRoutes(), truth.checkMPRs()} {
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, node := range n.Nodes {
		if node.Router == nil {
			continue
		}
		if c := node.Router.Counters(); c != (router.Counters{Received: c.Received, Sent: c.Sent}) {
			t.Fatalf("router %d dropped messages: %+v", node.ID, c)
		}
	}
}
