package fabric

import (
	"slices"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// An arc is one direction of a usable link.
type arc struct {
	to        *node
	port, far openflow.PortNo
	// weight is the cost of this direction, and back that of the other.
	weight, back uint64
}

// plan gives each node its first link towards each other one. The paths to a node, taken
// backwards, are its tree.
//
// Among links that start equally short paths a node takes the one that it has used
// least, so that all of them carry traffic.
func (a *App) plan() {
	arcs, uses := map[*node][]arc{}, map[arc]int{}
	for _, n := range a.nodes {
		n.next = map[*node]arc{}
		for _, p := range n.ports {
			for _, l := range p.Links() {
				if far := l.Far(p.Port); l.Usable() && a.bySwitch[far.Switch] != nil {
					arcs[n] = append(arcs[n], arc{a.bySwitch[far.Switch], p.No, far.No, uint64(p.Weight), uint64(far.Weight)})
				}
			}
		}
	}
	for turn, egress := range a.nodes {
		cost := costsTo(egress, arcs)
		for n := range cost {
			shortest := slices.DeleteFunc(slices.Clone(arcs[n]), func(c arc) bool { return cost[c.to]+c.weight != cost[n] })
			if len(shortest) == 0 {
				continue
			}
			// Each egress starts from another link, or the two ends of parallel links would agree.
			first := turn % len(shortest)
			best := slices.MinFunc(slices.Concat(shortest[first:], shortest[:first]), func(c, d arc) int { return uses[c] - uses[d] })
			n.next[egress] = best
			uses[best]++
		}
	}
}

// costsTo returns the cost of the shortest path from each node that can reach the egress.
func costsTo(egress *node, arcs map[*node][]arc) map[*node]uint64 {
	cost, queued := map[*node]uint64{egress: 0}, map[*node]bool{}
	for queue := []*node{egress}; len(queue) > 0; queue = queue[1:] {
		n := queue[0]
		queued[n] = false
		for _, c := range arcs[n] {
			if old, reached := cost[c.to]; !reached || cost[n]+c.back < old {
				if cost[c.to] = cost[n] + c.back; !queued[c.to] {
					queue, queued[c.to] = append(queue, c.to), true
				}
			}
		}
	}
	return cost
}

// branches returns the actions that pass a frame of an origin's tree on from a node.
func (a *App) branches(n, origin *node) (actions []openflow.Action) {
	for _, p := range n.ports {
		for _, l := range p.Links() {
			child := a.bySwitch[l.Far(p.Port).Switch]
			if child != nil && child.next[origin].to == n && child.next[origin].far == p.No && l.Usable() {
				actions = append(actions, openflow.Output{Port: p.No})
			}
		}
	}
	return actions
}
