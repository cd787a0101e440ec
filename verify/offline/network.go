package offline

import (
	"net/netip"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/verify"
)

// A network is one LEC table for each router, with updates handed from table to
// table in memory.
type network struct {
	*script
	tables  []*verify.Table
	queue   []int
	waiting []bool
}

func newNetwork(s *script) *network {
	n := &network{script: s, waiting: make([]bool, len(s.routers))}
	// A table counts a link only if the kernel could use it, so each gets addresses.
	near, far := netip.MustParsePrefix("fe80::1/64"), netip.MustParseAddr("fe80::2")
	for i, name := range s.routers {
		var (
			interfaces []netif.Interface
			peers      []adjacency.Peer
		)
		for _, j := range s.links[i] {
			index := ident.IfIndex(j + 1)
			interfaces = append(interfaces, netif.Interface{Index: index, Up: true, Addrs: []netip.Prefix{near}})
			peers = append(peers, adjacency.Peer{Neighbor: s.routers[j], IfIndex: index, Addrs: []netip.Addr{far}, Heard: true})
		}
		t := verify.NewTable(name, nil)
		t.SetNeighbors(adjacency.New(interfaces, peers))
		n.tables = append(n.tables, t)
	}
	return n
}

// apply makes one update, and returns when no table has anything left to say.
func (n *network) apply(u update) error {
	key := fib.Key{Match: headerspace.Match{Dst: u.prefix}}
	change := fib.Update{Delete: []fib.Key{key}}
	if u.action != nil {
		change = fib.Update{Set: []fib.Rule{{Key: key, Action: *u.action}}}
	}
	if err := n.tables[u.router].Apply(change); err != nil {
		return err
	}
	n.queue = append(n.queue[:0], u.router)
	for next := 0; next < len(n.queue); next++ {
		i := n.queue[next]
		n.waiting[i] = false
		for changed := range n.tables[i].Settle() {
			for _, j := range n.links[i] {
				if err := n.tables[j].Receive(n.routers[i], changed); err != nil {
					return err
				}
				if !n.waiting[j] {
					n.waiting[j], n.queue = true, append(n.queue, j)
				}
			}
		}
	}
	return nil
}
