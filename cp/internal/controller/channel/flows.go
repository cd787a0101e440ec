package channel

import (
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// The priorities, lowest first.
const (
	// priorityFloor drops control traffic that has no path, and keeps it from the data flows.
	priorityFloor = controller.MaxDataPriority + 1 + 0x100*iota
	priorityTrap
	priorityMute
	priorityPermanent
	priorityPortDiscovery
	priorityBootstrap
	priorityTrusted
)

// missedRenewals is how many heartbeats may fail before a switch's own flows expire.
const missedRenewals = 3

// matches returns those for the packets between two control addresses, in IPv4 and
// perhaps in ARP. A port or an address that is zero matches any.
func matches(in openflow.PortNo, from, to netip.Addr, arp bool) []openflow.Match {
	match := func(t openflow.EtherType, source, destination openflow.FieldID) (m openflow.Match) {
		if in != 0 {
			m = append(m, openflow.InPort(in))
		}
		m = append(m, openflow.EthType(t))
		if from.IsValid() {
			m = append(m, openflow.Host(source, from))
		}
		if to.IsValid() {
			m = append(m, openflow.Host(destination, to))
		}
		return m
	}
	all := []openflow.Match{match(openflow.EtherIPv4, openflow.FieldIPv4Src, openflow.FieldIPv4Dst)}
	if arp {
		all = append(all, match(openflow.EtherARP, openflow.FieldARPSenderIP, openflow.FieldARPTargetIP))
	}
	return all
}

// anyone matches every address.
var anyone netip.Addr

func flows(priority uint16, matches []openflow.Match, actions ...openflow.Action) []openflow.FlowMod {
	all := make([]openflow.FlowMod, len(matches))
	for i, m := range matches {
		all[i] = openflow.NewFlowMod(openflow.FlowAdd, priority, m, actions...)
	}
	return all
}

// permanentFlows flood a switch's own traffic, and take what is for it from any port.
func permanentFlows(controller, address netip.Addr, arp bool) []openflow.FlowMod {
	return append(
		flows(priorityPermanent, matches(openflow.PortLocal, anyone, controller, arp), openflow.Output{Port: openflow.PortAll}),
		flows(priorityPermanent, matches(0, controller, address, arp), openflow.Output{Port: openflow.PortLocal})...)
}

// PermanentFlows returns, in the syntax of ovs-ofctl, the flows with which a switch that
// is not ours must start. The root needs none.
func PermanentFlows(controller, address netip.Addr) string {
	return fmt.Sprintf(`priority=%[1]d,ip,in_port=LOCAL,nw_dst=%[2]s,actions=ALL
priority=%[1]d,arp,in_port=LOCAL,arp_tpa=%[2]s,actions=ALL
priority=%[1]d,ip,nw_src=%[2]s,nw_dst=%[3]s,actions=LOCAL
priority=%[1]d,arp,arp_spa=%[2]s,arp_tpa=%[3]s,actions=LOCAL
`, priorityPermanent, controller, address)
}

// standingFlows returns the flows that a node keeps whatever its path.
func (a *App) standingFlows(n *node) (all []openflow.FlowMod) {
	c := a.root.address
	if n.foreign {
		all = flows(priorityFloor, append(matches(0, c, anyone, true), matches(0, anyone, c, true)...))
	}
	if n == a.root || !a.fongen() {
		return all
	}
	return append(all, permanentFlows(c, n.address, n.foreign)...)
}

func (a *App) ownFlows(n *node, priority uint16, port openflow.PortNo) []openflow.FlowMod {
	return flows(priority, matches(openflow.PortLocal, anyone, a.root.address, n.foreign), openflow.Output{Port: port})
}

// expiring sends flows that last for a few of the switch's heartbeats.
func (a *App) expiring(n *node, all ...openflow.FlowMod) {
	for _, f := range all {
		f.Cookie, f.HardTimeout = controller.CookieChannel, seconds(missedRenewals*n.sw.Period())
		n.sw.Send(f)
	}
}

// relays returns the flows by which the switches of a path carry a node's traffic.
func (a *App) relays(n *node, p path, priority uint16) (all []relay) {
	for _, h := range p.hops {
		for _, f := range append(
			flows(priority, matches(h.up, a.root.address, n.address, n.foreign), openflow.Output{Port: h.down}),
			flows(priority, matches(h.down, n.address, a.root.address, n.foreign), openflow.Output{Port: h.up})...,
		) {
			f.IdleTimeout, f.Flags = seconds(a.intervals(relayIdle)), openflow.SendFlowRemoved
			all = append(all, relay{relayKey{h.node, controller.KeyOf(f)}, f})
		}
	}
	return all
}

// seconds rounds up.
func seconds(d time.Duration) openflow.Seconds {
	return openflow.Seconds(min(math.Ceil(d.Seconds()), math.MaxUint16))
}
