package report

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/verify"
)

// A Graph is the document at /paths: every path that a router knows, laid over one
// another. It counts packet sets as a Census does.
type Graph struct {
	Router  ident.Router `json:"router"`
	Routers []Node       `json:"routers"`
	Hops    []Hop        `json:"hops"`
}

// A Node is a router that owns a prefix or is on a path.
type Node struct {
	Name ident.Router `json:"name"`
	// Address is the lowest that it owns.
	Address netip.Addr `json:"address,omitzero"`
	// Dropped counts its sets that have no route from here.
	Dropped int `json:"dropped"`
}

// A Hop is one plane's use of a link in one direction.
type Hop struct {
	Plane ident.Plane  `json:"plane"`
	From  ident.Router `json:"from"`
	To    ident.Router `json:"to"`
	// Right and Wrong count the sets whose path in the plane has the hop. Carries
	// counts those that really take it, and that this router assigned to the plane.
	Right   int `json:"right"`
	Wrong   int `json:"wrong"`
	Carries int `json:"carries"`
	// Stale counts those that await verification, which Right and Wrong leave out.
	Stale int `json:"stale,omitempty"`
	// Down means that a path ends here, for want of carrier or of an answer.
	Down bool `json:"down,omitempty"`
}

// A drawing is a graph in the making.
type drawing struct {
	nodes map[ident.Router]*Node
	hops  map[Hop]*Hop
}

func (d drawing) node(name ident.Router) *Node {
	if d.nodes[name] == nil {
		d.nodes[name] = &Node{Name: name}
	}
	return d.nodes[name]
}

// along calls count for each hop of a path.
func (d drawing) along(plane ident.Plane, path paths.Path, count func(*Hop)) {
	routers := path.Routers()
	for i := 1; i < len(routers); i++ {
		key := Hop{Plane: plane, From: d.node(routers[i-1]).Name, To: d.node(routers[i]).Name}
		if d.hops[key] == nil {
			d.hops[key] = new(key)
		}
		hop := d.hops[key]
		hop.Down = hop.Down || i == len(routers)-1 && verify.Judge(path, ident.Group{}) == verify.LinkDown
		count(hop)
	}
}

// GraphOf draws the paths of a snapshot.
func GraphOf(s *router.Snapshot) Graph {
	s = undenied(s)
	d := drawing{map[ident.Router]*Node{}, map[Hop]*Hop{}}
	d.node(s.Name)
	for name := range s.Policies {
		d.node(name)
	}
	proposed, carried := map[class]int{}, map[class]int{}
	for _, c := range (Query{}).classes(s) {
		proposed[c]++
	}
	for p, owners := range (Query{}).pieces(s) {
		a := assignment(s, p, owners)
		if a.Via.IsValid() {
			carried[class{plane: a.plane(), path: a.Path}]++
		}
		for name := range owners.All() {
			n := d.node(name)
			if n.Address = cmp.Or(n.Address, p.First()); a.Step == composer.Drop {
				n.Dropped++
			}
		}
	}
	for c, sets := range proposed {
		d.along(c.plane, c.path, func(h *Hop) {
			switch {
			case c.Stale:
				h.Stale += sets
			case c.Verdict == verify.OK:
				h.Right += sets
			default:
				h.Wrong += sets
			}
		})
	}
	for c, sets := range carried {
		d.along(c.plane, c.path, func(h *Hop) { h.Carries += sets })
	}

	g := Graph{Router: s.Name, Hops: []Hop{}}
	for _, name := range slices.Sorted(maps.Keys(d.nodes)) {
		g.Routers = append(g.Routers, *d.nodes[name])
	}
	for _, h := range d.hops {
		g.Hops = append(g.Hops, *h)
	}
	slices.SortFunc(g.Hops, func(a, b Hop) int {
		return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To), cmp.Compare(a.Plane, b.Plane))
	})
	return g
}
