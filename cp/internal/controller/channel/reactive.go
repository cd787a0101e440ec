package channel

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// trapped takes a packet that one of the reactive bootstrap's traps has caught at a node.
func (a *App) trapped(at *node, m openflow.PacketIn) {
	packet, ok := inband.ParsePacket(m.Data)
	address, control := packet.Switch(a.c.Address)
	port := m.Match.InPort()
	switch {
	case !ok || !control || !port.Physical():
	case packet.To.Addr() == a.root.address:
		if n := a.node(address); n != nil {
			a.attempted(n, n.addWay(at, port), packet, m.Data)
		}
	case address == at.address && at.uplink != nil && at.uplink.in == 0:
		// Port discovery has shown the c-port (Fongen VI-A).
		at.uplink.in, a.unplanned = port, true
	}
}

// attempted takes a packet that a node has flooded towards the controller (Fongen VI-B).
// The first way on which one arrives gets the path, and the others are kept in reserve.
func (a *App) attempted(n *node, w *way, packet inband.Packet, frame []byte) {
	a.Counters.Attempts++
	now := a.c.Now()
	if w == nil || now.Before(w.muted) {
		a.Counters.Suppressed++
		return
	}
	if n.uplink == nil && n.sw == nil {
		n.foreign = packet.EtherType == openflow.EtherARP || packet.Src != inband.MAC(n.address)
	}
	// A packet-in is control traffic too. Two neighbours that both flooded would trap
	// each other's without end, so the switch itself has to drop the duplicates.
	timeout := seconds(a.c.Interval)
	w.muted = now.Add(a.c.Interval / 2)
	for _, f := range a.muteFlows(n, w) {
		f.HardTimeout = timeout
		w.parent.sw.Send(f)
	}

	n.seen, w.failed, a.unplanned = now, time.Time{}, true
	switch {
	case !n.ready() && (!n.attached || n.broken):
		if packet.EtherType == openflow.EtherARP || packet.Flags == inband.SYN {
			n.attempt = frame
		}
	case a.state(n) != Operating:
		a.Counters.Suppressed++
	case packet.Flags == inband.SYN && !w.proven:
		// Its own SYN would end its session, so a run of these is another switch's.
		n.strangers, n.stranger = n.strangers+1, w
		fallthrough
	case !n.doubted:
		// It should not be flooding. Either its path has failed, or this packet is old.
		n.doubted, n.since = true, now
		n.sw.Ping()
	}
}

func (a *App) muteFlows(n *node, w *way) []openflow.FlowMod {
	return flows(priorityMute, matches(w.out, n.address, a.root.address, n.foreign))
}

// replay hands a node's trapped packet to our own host, now that it can be answered. That
// saves waiting for the node to try again.
func (a *App) replay(n *node) {
	if n.attempt != nil && a.root.ready() {
		a.root.sw.Emit(openflow.PortLocal, n.attempt)
	}
	n.attempt = nil
}

// renewReactive is the reactive bootstrap's part of renew.
func (a *App) renewReactive(n *node, was own) {
	if a.config.Bootstrap != inband.Reactive {
		return
	}
	if n.mending {
		// This may be read much later, when only flooding is sure to be right.
		for _, f := range a.ownFlows(n, priorityBootstrap, 0) {
			n.sw.Send(controller.Deletion(f))
		}
		return
	}
	if n != a.root {
		if n.own.bootstrap == 0 {
			a.discoverPort(n)
			return
		}
		a.expiring(n, a.ownFlows(n, priorityBootstrap, n.own.bootstrap)...)
		if was.bootstrap == 0 {
			n.await([]hop{{node: n}}, func() { a.unmute(n) })
		}
	}
	// The traps expire with the unicast flows, since only an Operating switch bridges.
	traps := matches(0, anyone, a.root.address, true)
	traps[0] = append(traps[0], openflow.Number(openflow.FieldIPProto, openflow.ProtoTCP), openflow.Number(openflow.FieldTCPDst, uint64(a.c.Address.Port())))
	a.expiring(n, flows(priorityTrap, traps, controller.ToController)...)
}

// unmute ends the suppression of a node's attempts, now that it is Operating.
func (a *App) unmute(n *node) {
	for _, w := range n.ways {
		if !w.muted.IsZero() && w.parent.ready() {
			for _, f := range a.muteFlows(n, w) {
				w.parent.sw.Send(controller.Deletion(f))
			}
		}
		w.muted = time.Time{}
	}
}

func (a *App) portDiscoveryTrap(n *node) openflow.FlowMod {
	match := append(matches(0, a.root.address, n.address, false)[0],
		openflow.Number(openflow.FieldIPProto, openflow.ProtoUDP), openflow.Number(openflow.FieldUDPDst, inband.PortDiscoveryPort))
	return openflow.NewFlowMod(openflow.FlowAdd, priorityPortDiscovery, match, controller.ToController)
}

// discoverPort sends a UDP packet down a node's path, once its trap is in place.
func (a *App) discoverPort(n *node) {
	n.await([]hop{{node: n}}, func() {
		if len(n.path.hops) == 0 || n.path.port != 0 || !a.root.ready() {
			return
		}
		packet := inband.Packet{
			Dst: inband.MAC(n.address), Src: inband.MAC(a.root.address), EtherType: openflow.EtherIPv4, Proto: openflow.ProtoUDP,
			From: a.c.Address, To: netip.AddrPortFrom(n.address, inband.PortDiscoveryPort),
		}
		a.root.sw.Emit(n.path.hops[0].down, packet.Marshal())
	})
}
