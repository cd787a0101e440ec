package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/olsr/internal/router"
)

// A Medium is a wire, a LAN or a radio channel.
type Medium struct {
	Ends []*End
	// Down means without carrier. SetCarrier changes it.
	Down bool
	// Loss, if set, gives the share of packets that are lost between two ends.
	Loss func(from, to *End) float64
	// Scatter is the most by which a packet is delayed, and so may be overtaken.
	Scatter time.Duration
}

// An End is a node's interface on a medium.
type End struct {
	router.Interface
	Node   *Node
	Medium *Medium
}

// Join returns a new medium between nodes, with an address of each family at each end.
func (n *Network) Join(nodes ...*Node) *Medium {
	m := new(Medium)
	n.Media = append(n.Media, m)
	high, low := byte(len(n.Media)>>8), byte(len(n.Media))
	for i, node := range nodes {
		e := &End{Node: node, Medium: m, Interface: router.Interface{
			Index: ident.IfIndex(len(node.Ends) + 1), MTU: 1500,
			Addrs: []netip.Addr{
				netip.AddrFrom4([4]byte{10, high, low, byte(i + 1)}),
				netip.AddrFrom16([16]byte{0xfe, 0x80, 13: high, 14: low, 15: byte(i + 1)}),
			},
		}}
		m.Ends, node.Ends = append(m.Ends, e), append(node.Ends, e)
	}
	return m
}

// SetCarrier tells every end at once.
func (m *Medium) SetCarrier(on bool) {
	m.Down = !on
	for _, e := range m.Ends {
		e.Node.Reconfigure()
	}
}

func (n *Network) transmit(from *End, p router.Packet) {
	p.Data = slices.Clone(p.Data)
	if n.Tap != nil {
		n.Tap(from, p)
	}
	m := from.Medium
	for _, to := range m.Ends {
		if to == from || m.Loss != nil && n.random.Float64() < m.Loss(from, to) {
			continue
		}
		n.schedule(n.Now.Add(latency+time.Duration(n.random.Int64N(int64(m.Scatter)+1))), func() {
			if !m.Down {
				_ = to.Node.Deliver(router.Packet{Index: to.Index, Source: p.Source, Data: p.Data}) // The router counts it.
			}
		})
	}
}
