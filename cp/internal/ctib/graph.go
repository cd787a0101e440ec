package ctib

import (
	"fmt"
	"slices"
)

// Link joins two nodes. Links may be parallel.
type Link struct {
	// ID tells a [Chooser] which link this is from one cycle to the next.
	ID    uint64
	A, B  int
	Trust Trust
}

func (l Link) other(node int) int { return l.A + l.B - node }

// Graph has the nodes 0 to Nodes-1. Root is the paper's connection node.
type Graph struct {
	Nodes, Root int
	Links       []Link
}

// Tree gives each node's link towards the root, as an index into the graph's
// Links. It is [None] for the root and for nodes that cannot be reached.
type Tree []int

// None stands for no link in a [Tree].
const None = -1

func newTree(nodes int) Tree { return slices.Repeat(Tree{None}, nodes) }

// Path returns the indices of the links from the root to a node.
func (g Graph) Path(t Tree, node int) []int {
	links := make([]int, 0, 32) // on the stack, for all but the longest paths
	for ; t[node] != None; node = g.Links[t[node]].other(node) {
		links = append(links, t[node])
	}
	slices.Reverse(links)
	return append([]int(nil), links...)
}

// PathTrust returns the trust of the weakest link on a node's path, or zero
// if it has no path.
func (g Graph) PathTrust(t Tree, node int) Trust {
	trust := Unlimited
	for ; t[node] != None; node = g.Links[t[node]].other(node) {
		trust = min(trust, g.Links[t[node]].Trust)
	}
	if node != g.Root {
		return 0
	}
	return trust
}

// incident returns the indices of each node's links.
func (g Graph) incident() ([][]int, error) {
	if g.Root < 0 || g.Root >= g.Nodes {
		return nil, fmt.Errorf("root %d is not among %d nodes", g.Root, g.Nodes)
	}
	degree := make([]int, g.Nodes)
	for _, l := range g.Links {
		if min(l.A, l.B) < 0 || max(l.A, l.B) >= g.Nodes {
			return nil, fmt.Errorf("link from %d to %d is not among %d nodes", l.A, l.B, g.Nodes)
		}
		degree[l.A]++
		degree[l.B]++
	}
	links, store := make([][]int, g.Nodes), make([]int, 2*len(g.Links))
	for n, d := range degree {
		links[n], store = store[:0:d], store[d:]
	}
	for i, l := range g.Links {
		links[l.A] = append(links[l.A], i)
		links[l.B] = append(links[l.B], i)
	}
	return links, nil
}
