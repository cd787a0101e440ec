package sim

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/router"
)

// A Node is a host that runs a router.
type Node struct {
	// ID is its place in Network.Nodes.
	ID     int
	Config router.Config
	// Router is nil while the node is stopped.
	Router      *router.Router
	Originators []netip.Addr
	Networks    []netip.Prefix
	Ends        []*End
	// Skew is how far its clock is ahead. It may change only while it is stopped.
	Skew time.Duration

	network *Network
	// alarm is when it next wakes, by the network's clock.
	alarm time.Time
}

// Add returns a new node, stopped, with an originator and an attached network in
// each family.
func (n *Network) Add(c router.Config) *Node {
	id := len(n.Nodes)
	high, low := byte((id+1)>>8), byte(id+1)
	node := &Node{
		ID: id, Config: c, network: n,
		Originators: []netip.Addr{netip.AddrFrom4([4]byte{10, 255, high, low}), netip.AddrFrom16([16]byte{0xfd, 14: high, 15: low})},
		Networks: []netip.Prefix{
			netip.PrefixFrom(netip.AddrFrom4([4]byte{100, 64 + high, low, 0}), 24),
			netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, 1, 6: high, 7: low}), 64),
		},
	}
	n.Nodes = append(n.Nodes, node)
	return node
}

// Start starts every stopped node.
func (n *Network) Start() {
	for _, node := range n.Nodes {
		if node.Router == nil {
			node.Start()
		}
	}
}

// Now reads the node's clock.
func (n *Node) Now() time.Time { return n.network.Now.Add(n.Skew) }

// Start gives the node a new router, which remembers nothing.
func (n *Node) Start() {
	n.Config.Seed = n.network.random.Uint64()
	n.Router = router.New(n.Now(), n.Config)
	n.Reconfigure()
}

// Stop kills the router. Its links keep their carrier.
func (n *Node) Stop() { n.Router = nil }

// Reconfigure tells the router of changes to the node and its ends.
func (n *Node) Reconfigure() {
	if n.Router == nil {
		return
	}
	host := router.Host{Originators: n.Originators}
	for _, e := range n.Ends {
		if !e.Medium.Down {
			host.Interfaces = append(host.Interfaces, e.Interface)
		}
	}
	n.Router.SetNetworks(n.Now(), n.Networks)
	n.Router.SetHost(n.Now(), host)
	n.advance()
}

// Deliver hands the router a packet, and returns why it dropped anything.
func (n *Node) Deliver(p router.Packet) error {
	if n.Router == nil {
		return nil
	}
	defer n.advance()
	return n.Router.Receive(n.Now(), p)
}

func (n *Node) advance() {
	n.Router.Advance(n.Now(), func(p router.Packet) { n.network.transmit(n.Ends[p.Index-1], p) })
	alarm := n.Router.Deadline().Add(-n.Skew)
	if !alarm.After(n.network.Now) {
		panic("sim: a router wants to wake when it has just run, and a daemon would spin")
	}
	if n.alarm.After(n.network.Now) && !alarm.Before(n.alarm) {
		return
	}
	n.alarm = alarm
	n.network.schedule(alarm, func() {
		if n.Router != nil && n.alarm.Equal(alarm) {
			n.advance()
		}
	})
}
