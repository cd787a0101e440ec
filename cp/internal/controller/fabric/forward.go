package fabric

import (
	"bytes"
	"net/netip"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// linkLocal starts the groups that no bridge forwards, such as those of STP and LLDP.
var linkLocal = []byte{0x01, 0x80, 0xc2, 0, 0}

func isGroup(mac openflow.MAC) bool { return mac[0]&1 != 0 }

// packetIn does for one frame what the switches have no flow for.
func (a *App) packetIn(n *node, m openflow.PacketIn) {
	p := n.port(m.Match.InPort())
	if p != nil && p.role == trunk && m.Table == tableLabel {
		a.measured(p)
	}
	if p == nil || p.role != edge || m.Table != tableAsk || !a.allow(p) {
		return
	}
	// The Ethernet header is read even if what follows is not sound.
	packet, sound := inband.ParsePacket(m.Data)
	if isGroup(packet.Src) || packet.Src == (openflow.MAC{}) || packet.EtherType == inband.EtherType {
		return
	}
	from := a.see(p, packet.Src)
	if from == nil {
		return
	}
	if arp := packet.EtherType == openflow.EtherARP; sound && (!arp || packet.SenderMAC == from.mac) {
		a.bind(from, source(packet), arp)
		if arp && a.config.Broadcast != Trees && a.proxy(from, packet) {
			return
		}
	}
	switch to := a.hosts[packet.Dst]; {
	case bytes.HasPrefix(packet.Dst[:], linkLocal) && packet.Dst[5] < 0x10:
	case to == nil:
		a.flood(p, m.Data)
	case to.port != p:
		a.counts.relayed++
		to.port.Switch.Emit(to.port.No, m.Data)
		if packet.EtherType != openflow.EtherARP {
			a.route(n, to)
		}
	default:
		// The switch is to drop what two hosts on one port send each other.
		a.route(n, to)
	}
}

// source returns the address from which an ARP, IPv4 or IPv6 packet comes.
func source(p inband.Packet) netip.Addr {
	const ipv6Header, ipv6Source = 40, 8
	if p.EtherType != openflow.EtherIPv6 {
		return p.From.Addr()
	}
	if len(p.Payload) < ipv6Header {
		return netip.Addr{}
	}
	return netip.AddrFrom16([16]byte(p.Payload[ipv6Source:]))
}

// flood has each switch send a frame to its own hosts, and on no link (Fongen VIII-A).
func (a *App) flood(from *port, frame []byte) {
	a.counts.flooded++
	for _, n := range a.nodes {
		if actions := n.outputs(from); len(actions) > 0 {
			n.sw.Send(openflow.PacketOut{Buffer: openflow.NoBuffer, InPort: openflow.PortController, Actions: actions, Data: frame})
		}
	}
}

// route has a switch send a host's frames by itself (Fongen VIII-C). It starts to only
// when the rest of the path is known to be in place.
func (a *App) route(n *node, to *host) {
	if n.routes[to.mac] || !n.synced {
		return
	}
	place, egress := to.port, to.port.node
	if egress != n && !a.wanted[egress.label] {
		a.wanted[egress.label] = true
		a.rewrite()
	}
	left := 1
	done := func() {
		if left--; left == 0 && a.hosts[to.mac] == to && to.port == place {
			n.routes[to.mac] = true
			n.set(ingress(n, to))
		}
	}
	for at := n.next[egress].to; at != nil; at = at.next[egress].to {
		if at.sw.Ready() {
			left++
			at.sw.Barrier(done)
		}
	}
	done()
}
