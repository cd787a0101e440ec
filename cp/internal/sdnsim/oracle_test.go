package sdnsim

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

const far = math.MaxInt32

// distances returns the cost from each router to each other, over the links that work.
func (n *network) distances(cost func(*port) int) [][]int {
	d := make([][]int, len(n.routers))
	for i, r := range n.routers {
		d[i] = slices.Repeat([]int{far}, len(n.routers))
		d[i][i] = 0
		for _, p := range r.ports {
			if j := p.far.router.index; p.link.works() {
				d[i][j] = min(d[i][j], cost(p))
			}
		}
	}
	for k := range d {
		for i := range d {
			for j := range d {
				if d[i][k] < far && d[k][j] < far {
					d[i][j] = min(d[i][j], d[i][k]+d[k][j])
				}
			}
		}
	}
	return d
}

func weight(p *port) int { return int(p.weight) }
func hop(*port) int      { return 1 }

// reachable returns the routers that a path joins to the controller.
func (n *network) reachable() []*router {
	found := []*router{n.routers[0]}
	for i := 0; i < len(found); i++ {
		for _, p := range found[i].ports {
			if p.link.works() && !slices.Contains(found, p.far.router) {
				found = append(found, p.far.router)
			}
		}
	}
	return found
}

func (n *network) paths() map[ident.Router]channel.Path {
	paths := map[ident.Router]channel.Path{}
	if n.host != nil {
		for _, p := range n.host.channel.Paths() {
			paths[p.Name] = p
		}
	}
	return paths
}

// operating checks the controller's own word for every router that it could reach.
func (n *network) operating() error {
	paths := n.paths()
	for _, r := range n.reachable() {
		if p := paths[r.name]; p.State != channel.Operating {
			return fmt.Errorf("%s is %s", r.name, cmp.Or(p.State, "unknown"))
		}
	}
	return nil
}

// answering returns a check that passes once every such router has answered a request
// made from now on.
func (n *network) answering() func() error {
	type session struct {
		host  *host
		count uint64
	}
	answered, asked := map[*router]bool{}, map[*router]session{}
	return func() (err error) {
		for _, r := range n.reachable() {
			if answered[r] {
				continue
			}
			// A request ends with its session, so any new one is reason to ask again.
			if err = fmt.Errorf("%s does not answer", r.name); n.host != nil && asked[r] != (session{n.host, n.host.core.Counters.Sessions}) {
				h := n.host
				asked[r] = session{h, h.core.Counters.Sessions}
				h.post(func() {
					if sw := h.core.Switch(inband.DatapathID(r.address)); sw != nil {
						sw.Request(openflow.EchoRequest{}, func(openflow.Message) { answered[r] = true })
					}
				})
			}
		}
		return err
	}
}

func covers(m headerspace.Match, p headerspace.Packet) bool {
	within := func(r headerspace.Ports, port uint16) bool {
		return r == headerspace.Ports{} || r.First <= port && port <= r.Last
	}
	return m.Dst.Contains(p.Dst) && (!m.Src.IsValid() || m.Src.Contains(p.Src)) && (m.Proto == 0 || m.Proto == p.Proto) &&
		within(m.DPort, p.DPort) && within(m.SPort, p.SPort)
}

var errDropped = errors.New("dropped")

// trace follows a packet through the switches' FIBs, and returns the ports that it leaves
// by and the router that delivers it.
func (n *network) trace(r *router, packet headerspace.Packet) (path []*port, end *router, err error) {
	for len(path) <= len(n.routers) {
		var action fib.Action
		best := -1
		for key, a := range r.fib {
			if int(key.Priority) >= best && covers(key.Match, packet) {
				if int(key.Priority) == best && fmt.Sprint(a) != fmt.Sprint(action) {
					return path, r, fmt.Errorf("%s has two flows of one priority for %v", r.name, packet)
				}
				action, best = a, int(key.Priority)
			}
		}
		switch action.Kind {
		case fib.Deliver:
			return path, r, nil
		case fib.Forward:
		default:
			return path, r, errDropped
		}
		p := r.ports[slices.IndexFunc(r.ports, func(p *port) bool { return p.name() == action.NextHops[0].IfName })]
		if !p.link.works() {
			return path, r, fmt.Errorf("%s sends by %s, which is dead", r.name, p.name())
		}
		path, r = append(path, p), p.far.router
	}
	return path, r, errors.New("a loop")
}

func costOf(path []*port) (cost int) {
	for _, p := range path {
		cost += weight(p)
	}
	return cost
}

func hostIn(p netip.Prefix) netip.Addr { return p.Addr().Next() }

// routed checks that every pair of those routers has a shortest path, in both families.
func (n *network) routed() error {
	d, routers := n.distances(weight), n.reachable()
	for _, from := range routers {
		for _, to := range routers {
			for _, prefix := range to.prefixes[:2] {
				path, end, err := n.trace(from, headerspace.Packet{Dst: hostIn(prefix)})
				if want := d[from.index][to.index]; err != nil || end != to || costOf(path) != want {
					return fmt.Errorf("from %s, %s ends at %s (%w) at a cost of %d, not %d", from.name, prefix, end.name, err, costOf(path), want)
				}
			}
		}
	}
	return nil
}

// recover waits for every channel and then every route.
func (n *network) recover(limit time.Duration) {
	n.t.Helper()
	n.await(limit, n.answering())
	n.await(limit, n.operating)
	n.await(limit, n.routed)
}

// up starts the network, and lets it come to rest.
func (n *network) up() *network {
	n.t.Helper()
	n.start().recover(10 * time.Second)
	n.run(6*time.Second + n.within(5*time.Second))
	return n
}

// treeLinks returns the links by which a router's control traffic may leave it.
func (n *network) treeLinks(r *router) (links []*link) {
	path := n.paths()[r.name]
	for _, p := range r.ports {
		if p.far.router.name == path.Path[len(path.Path)-2] && (path.Port == "" || path.Port == p.name()) {
			links = append(links, p.link)
		}
	}
	return links
}

// transit returns a router, other than the root, that relays for another, if there is one.
func (n *network) transit() *router {
	paths := n.paths()
	for _, i := range n.rand.Perm(len(n.routers)) {
		if path := paths[n.routers[i].name].Path; len(path) > 2 {
			name := path[1+n.rand.IntN(len(path)-2)]
			return n.routers[slices.IndexFunc(n.routers, func(r *router) bool { return r.name == name })]
		}
	}
	return n.routers[1]
}
