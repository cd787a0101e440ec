package channel

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// maxWays bounds the ways that are remembered for one switch.
const maxWays = 256

// A node is a switch, known by its control address from before it connects.
type node struct {
	address netip.Addr
	// sw and table are nil until it has connected.
	sw    *controller.Switch
	table *controller.Table
	// foreign is whether it may not be one of ours, and so needs ARP.
	foreign bool
	// seen is when it last attempted to connect, or had a session.
	seen time.Time

	ways []*way
	// uplink is the way that path ends with. The node is attached while that leads to the root.
	uplink   *way
	attached bool
	// path is the bootstrap's, and trusted, if it has hops, is CTIB's.
	path, trusted path
	pathTrust     uint64

	// relays holds the flows that other switches have for this one.
	relays map[relayKey]bool
	own    own
	// unmoved is whether the flows lag behind the paths, and moving whether they are on
	// their way. A move that finds generation changed has been overtaken.
	unmoved, moving bool
	generation      int
	// broken is whether the path in use has failed, and no other is yet in place.
	broken bool
	// mending is whether a switch that is not ours has been unheard since its path broke.
	// It may go on sending by its old c-port until that flow expires.
	mending bool
	// attempt is the trapped packet with which it opened its connection.
	attempt []byte

	// strangers counts the SYNs in this session from ports that do not lead to it, the last by stranger.
	strangers int
	stranger  *way

	// since is when its deadline last started afresh, and doubted whether that is a short one.
	since   time.Time
	doubted bool
	// lost is when it missed a deadline, if it has not been heard since.
	lost time.Time
}

// A way is a neighbour's port that leads to a node.
type way struct {
	parent *node
	// out is the parent's port, and in is the node's, or zero if that is not yet known.
	out, in openflow.PortNo
	// proven is whether peer discovery has the link up.
	proven bool
	// failed is when the way last let the node down, unless there has been better news since.
	failed time.Time
	// muted is until when the parent drops the node's attempts on this port.
	muted time.Time
}

// A hop is a switch that relays another's traffic, between a port towards the controller
// and one away from it.
type hop struct {
	node     *node
	up, down openflow.PortNo
}

// A path runs from the root to a node. Port, the node's c-port, is zero while it is unknown.
type path struct {
	hops []hop
	port openflow.PortNo
}

// own holds the ports by which a node has been told to send its own traffic.
type own struct{ bootstrap, trusted openflow.PortNo }

// extend returns the path that goes on from p's end, which is n, over a link.
func (p path) extend(n *node, out, in openflow.PortNo) path {
	up := p.port
	if len(p.hops) == 0 {
		up = openflow.PortLocal
	}
	return path{append(slices.Clip(p.hops), hop{n, up, out}), in}
}

func (p path) equal(q path) bool { return p.port == q.port && slices.Equal(p.hops, q.hops) }

func (n *node) ready() bool { return n.sw != nil && n.sw.Ready() }

// inUse returns the path that the node's traffic takes.
func (n *node) inUse() path {
	if len(n.trusted.hops) > 0 {
		return n.trusted
	}
	return n.path
}

func (n *node) way(parent *node, out openflow.PortNo) *way {
	if i := slices.IndexFunc(n.ways, func(w *way) bool { return w.parent == parent && w.out == out }); i >= 0 {
		return n.ways[i]
	}
	return nil
}

// addWay is way, but adds one that is missing if there is room.
func (n *node) addWay(parent *node, out openflow.PortNo) *way {
	w := n.way(parent, out)
	if w == nil && len(n.ways) < maxWays && parent != n {
		w = &way{parent: parent, out: out}
		n.ways = append(n.ways, w)
	}
	return w
}
