package ctib

import (
	"container/heap"
	"errors"
	"fmt"
)

// Algorithm is one of the paper's three.
type Algorithm string

const (
	// U tries every simple path, and so suits only small graphs.
	U Algorithm = "u"
	// DC takes the most trusted path with no more hops than the node's layer,
	// which is its distance from the root.
	DC Algorithm = "dc"
	// UN follows a maximum spanning tree.
	UN Algorithm = "un"
)

// maxSteps is how many links U looks at before it gives up.
const maxSteps = 2_000_000

// ErrTooLarge is U's refusal of a graph with too many paths.
var ErrTooLarge = errors.New("too many paths for U-CTIB; un finds paths of the same trust")

// Check returns an error unless the algorithm is known.
func (a Algorithm) Check() error {
	if a != U && a != DC && a != UN {
		return fmt.Errorf("unknown CTIB algorithm %q: want u, dc or un", string(a))
	}
	return nil
}

// Tree returns every node's most trusted path. The paths form a tree because
// a switch has one way to the controller, for its own traffic and others'.
func (a Algorithm) Tree(g Graph) (Tree, error) {
	if err := a.Check(); err != nil {
		return nil, err
	}
	incident, err := g.incident()
	switch {
	case err != nil:
		return nil, err
	case a == U:
		return exhaustive(g, incident)
	case a == DC:
		return layered(g, incident), nil
	}
	return spanning(g, incident), nil
}

// exhaustive walks every simple path from the root to learn each node's best
// trust, and then joins the nodes by the fewest hops that keep that trust.
func exhaustive(g Graph, incident [][]int) (Tree, error) {
	best, onPath, steps := make([]Trust, g.Nodes), make([]bool, g.Nodes), 0
	var walk func(node int, trust Trust)
	walk = func(node int, trust Trust) {
		best[node], onPath[node] = max(best[node], trust), true
		for _, i := range incident[node] {
			if steps++; steps > maxSteps {
				return
			}
			if l := g.Links[i]; !onPath[l.other(node)] {
				walk(l.other(node), min(trust, l.Trust))
			}
		}
		onPath[node] = false
	}
	if walk(g.Root, Unlimited); steps > maxSteps {
		return nil, fmt.Errorf("%w (%d nodes, %d links)", ErrTooLarge, g.Nodes, len(g.Links))
	}
	tree := newTree(g.Nodes)
	for queue := []int{g.Root}; len(queue) > 0; queue = queue[1:] {
		for _, i := range incident[queue[0]] {
			l := g.Links[i]
			if next := l.other(queue[0]); next != g.Root && tree[next] == None && min(best[queue[0]], l.Trust) == best[next] {
				tree[next] = i
				queue = append(queue, next)
			}
		}
	}
	return tree, nil
}

// layered goes breadth first. A path within the hop limit descends one layer
// at each hop, so a node's best path extends the best of one in the layer above.
func layered(g Graph, incident [][]int) Tree {
	tree, best, layer := newTree(g.Nodes), make([]Trust, g.Nodes), make([]int, g.Nodes)
	best[g.Root], layer[g.Root] = Unlimited, 1 // zero is for nodes not yet seen
	for queue := append(make([]int, 0, g.Nodes), g.Root); len(queue) > 0; queue = queue[1:] {
		node := queue[0]
		for _, i := range incident[node] {
			next, trust := g.Links[i].other(node), min(best[node], g.Links[i].Trust)
			if layer[next] == 0 {
				queue = append(queue, next)
			} else if layer[next] != layer[node]+1 || trust <= best[next] {
				continue
			}
			tree[next], best[next], layer[next] = i, trust, layer[node]+1
		}
	}
	return tree
}

// spanning is Prim's algorithm. Among equal links it takes the one nearest to
// the root, so that an idle network of like links gets shortest paths.
func spanning(g Graph, incident [][]int) Tree {
	tree, joined := newTree(g.Nodes), make([]bool, g.Nodes)
	offers := make([]offer, g.Nodes)
	offers[g.Root].node = g.Root
	queue := append(make(frontier, 0, g.Nodes), &offers[g.Root])
	for len(queue) > 0 {
		o := heap.Pop(&queue).(*offer)
		joined[o.node] = true
		for _, i := range incident[o.node] {
			next := g.Links[i].other(o.node)
			fresh, known := offer{next, o.depth + 1, offers[next].index, g.Links[i].Trust}, tree[next] != None
			if joined[next] || known && !fresh.beats(&offers[next]) {
				continue
			}
			offers[next], tree[next] = fresh, i
			if known {
				heap.Fix(&queue, fresh.index)
			} else {
				heap.Push(&queue, &offers[next])
			}
		}
	}
	return tree
}

// offer is the best link so far from the tree to a node outside it.
type offer struct {
	node, depth, index int
	trust              Trust
}

func (o *offer) beats(p *offer) bool {
	return o.trust > p.trust || o.trust == p.trust && o.depth < p.depth
}

// frontier is a heap with the best offer first.
type frontier []*offer

func (f frontier) Len() int           { return len(f) }
func (f frontier) Less(i, j int) bool { return f[i].beats(f[j]) }

func (f frontier) Swap(i, j int) {
	f[i], f[j] = f[j], f[i]
	f[i].index, f[j].index = i, j
}

func (f *frontier) Push(x any) {
	x.(*offer).index = len(*f)
	*f = append(*f, x.(*offer))
}

func (f *frontier) Pop() any {
	last := (*f)[len(*f)-1]
	*f = (*f)[:len(*f)-1]
	return last
}
