package routing

import (
	"container/heap"
	"math"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/ident"
)

// A graph is the usable links at one moment. Its nodes are in the order of datapath ids
// and its arcs in that of ports, so ties fall the same way after a restart.
type graph struct {
	arcs  [][]arc
	names []ident.Router
	index map[*controller.Switch]int
}

// An arc is one direction of a link. Far and back are the port and weight at its other end.
type arc struct {
	from, to     int
	port, far    openflow.PortNo
	weight, back uint64
}

func newGraph(switches []*controller.Switch) *graph {
	g := &graph{arcs: make([][]arc, len(switches)), index: make(map[*controller.Switch]int, len(switches))}
	for i, sw := range switches {
		g.index[sw], g.names = i, append(g.names, sw.Name)
	}
	for i, sw := range switches {
		for _, p := range sw.Ports() {
			for _, l := range p.Links() {
				if far := l.Far(p); l.Usable() {
					g.arcs[i] = append(g.arcs[i], arc{i, g.index[far.Switch], p.No, far.No, uint64(p.Weight), uint64(far.Weight)})
				}
			}
		}
	}
	return g
}

// members marks the nodes of a group.
func (g *graph) members(group ident.Group) []bool {
	marks := make([]bool, len(g.names))
	if !group.IsEmpty() {
		for i, name := range g.names {
			marks[i] = group.Has(name)
		}
	}
	return marks
}

// tree returns each node's first step on its shortest path to the nearest owner, by no
// node that is to be avoided.
func (g *graph) tree(t treatment) []action {
	actions, cost, avoided := make([]action, len(g.arcs)), make([]uint64, len(g.arcs)), g.members(t.avoid)
	var q queue
	for i, owns := range g.members(t.owners) {
		if actions[i], cost[i] = drop, math.MaxUint64; owns {
			if actions[i], cost[i] = deliver, 0; !avoided[i] {
				q.push(0, i)
			}
		}
	}
	for len(q) > 0 {
		at := q.pop()
		if at.cost > cost[at.item] {
			continue
		}
		for _, a := range g.arcs[at.item] {
			if through := at.cost + a.back; through < cost[a.to] && !avoided[a.to] {
				actions[a.to], cost[a.to] = a.far, through
				q.push(through, a.to)
			}
		}
	}
	return actions
}

// stands reports whether every action still leads over a link.
func (g *graph) stands(actions []action) bool {
next:
	for i, port := range actions {
		if port.Physical() {
			for _, a := range g.arcs[i] {
				if a.port == port {
					continue next
				}
			}
			return false
		}
	}
	return true
}

// A queue gives items in the order of their costs, and then of their numbers.
type queue []queued

type queued struct {
	cost uint64
	item int
}

func (q *queue) push(cost uint64, item int) {
	*q = append(*q, queued{cost, item})
	heap.Fix(q, len(*q)-1)
}

func (q *queue) pop() queued {
	first := (*q)[0]
	heap.Pop(q)
	return first
}

// Push and Pop pass no values, which would each be an allocation.

func (q *queue) Push(any)      {}
func (q *queue) Pop() any      { *q = (*q)[:len(*q)-1]; return nil }
func (q *queue) Len() int      { return len(*q) }
func (q *queue) Swap(i, j int) { (*q)[i], (*q)[j] = (*q)[j], (*q)[i] }
func (q *queue) Less(i, j int) bool {
	a, b := (*q)[i], (*q)[j]
	return a.cost < b.cost || a.cost == b.cost && a.item < b.item
}
