package datapath

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	of "github.com/magnalium/magnalium/cp/internal/openflow"
)

type ports = []of.PortNo

func keepAlive(plane netip.AddrPort, deaf bool) []byte {
	return inband.Frame{Kind: inband.KindKeepAlive, Controller: plane, Payload: inband.KeepAlive{Interval: hello, Deaf: deaf}.Marshal()}.Marshal()
}

// portNews returns whether each port-status since the last call was of a port that is up.
func (r *rig) portNews() (up []bool) {
	for _, m := range r.news(1) {
		up = append(up, m.(of.PortStatus).Port.Up())
	}
	return up
}

func TestBootstrapFloodsOnlyItsOwnAndNoDataFlowCutsIt(t *testing.T) {
	r := newRig(t, inband.Reactive)
	r.must(add(0, nil, to(of.PortController)), add(9, nil), add(9, of.Match{ipv4}), add(9, of.Match{ipv4, toController}))
	r.expect("its own", r.pass(of.PortLocal, segment(self, controller, inband.ACK)), ports{1, 2, 3})
	sent, _ := inband.ParsePacket(r.frames[0].Data)
	r.expect("addresses", []of.MAC{sent.Src, sent.Dst}, []of.MAC{inband.MAC(self.Addr()), inband.MAC(controller.Addr())})
	r.expect("for it", r.pass(2, segment(controller, self, inband.ACK)), ports{of.PortLocal})
	r.expect("another's", r.pass(2, segment(below, controller, inband.SYN)), ports{})
	r.expect("for another", r.pass(2, segment(controller, below, inband.SYN)), ports{})
	r.expect("no control traffic", r.pass(2, segment(below, self, inband.SYN)), ports{})
	r.expect("nor from the stack", r.pass(of.PortLocal, segment(self, below, inband.SYN)), ports{})
	r.expect("packet-ins", r.news(1), []of.Message{})
}

func TestOwnSegmentsCannotBeMerged(t *testing.T) {
	r := newRig(t, inband.Reactive)
	p := inband.Packet{EtherType: of.EtherIPv4, Proto: of.ProtoTCP, From: self, To: controller, Flags: inband.ACK, Payload: []byte("part")}
	r.pass(of.PortLocal, p.Marshal())
	p.Flags |= inband.PSH
	r.expect("segment", r.frames[0].Data[ipAt+20:], p.Marshal()[ipAt+20:])
}

func TestConFormNeverFloods(t *testing.T) {
	r := newRig(t, inband.ConForm)
	r.expect("its own", r.pass(of.PortLocal, segment(self, controller, inband.SYN)), ports{})
}

func TestSilentPortGivesWayToFlooding(t *testing.T) {
	r := newRig(t, inband.Reactive)
	own := segment(self, controller, inband.ACK)
	r.must(add(5, of.Match{of.InPort(of.PortLocal), ipv4, toController}, to(1)))
	r.pass(1, keepAlive(controller, false))
	r.wait(3 * hello)
	r.expect("by the flow", r.pass(of.PortLocal, own), ports{1})
	r.expect("a SYN", r.pass(of.PortLocal, segment(self, controller, inband.SYN)), ports{1, 2, 3})
	r.pass(1, keepAlive(below, false))
	r.wait(hello / 2)
	r.expect("three missed, though another plane is heard", r.portNews(), []bool{false})
	r.expect("it tells the neighbour", bytes.HasSuffix(r.frames[0].Data, []byte{1}), true)
	r.expect("in the silence", r.pass(of.PortLocal, own), ports{1, 2, 3})

	r.pass(1, keepAlive(controller, true))
	r.expect("while the neighbour is deaf", r.portNews(), []bool{})
	r.pass(1, keepAlive(controller, false))
	r.expect("once both hear", r.portNews(), []bool{true})
	r.expect("by the flow again", r.pass(of.PortLocal, own), ports{1})

	lost := threePorts()
	lost[0].Carrier = false
	r.SetPorts(r.now, lost)
	r.expect("with no carrier", r.pass(of.PortLocal, own), ports{2, 3})
	r.expect("status", r.portNews(), []bool{false})
	r.wait(time.Minute)
	r.expect("ports that never heard a switch", r.portNews(), []bool{})
}

func TestOwnPacketsFollowTheController(t *testing.T) {
	r := newRig(t, inband.Proactive)
	r.must(add(5, of.Match{of.InPort(of.PortLocal), ipv4, toController}, to(1)))
	for in, want := range map[of.PortNo]ports{1: {1}, 3: {1, 3}} {
		r.pass(in, segment(controller, self, inband.ACK))
		r.expect("its own", r.pass(of.PortLocal, segment(self, controller, inband.ACK)), want)
	}
}

func TestLoopOfControlFlowsEnds(t *testing.T) {
	r := newRig(t, inband.Reactive)
	r.must(add(5, of.Match{of.InPort(1), ipv4, toController}, to(2)))
	frame, laps := segment(below, controller, inband.ACK), 0
	for ; len(r.pass(1, frame)) > 0 && laps < 1000; laps++ {
		frame = r.frames[0].Data
		var sum int
		for i, b := range frame[ipAt:][:20] {
			sum += int(b) << (8 * (1 - i%2))
		}
		r.expect("checksum", sum%0xffff, 0)
	}
	r.expect("laps", laps, 63)
	r.expect("its own, come back", r.pass(1, segment(self, controller, inband.ACK)), ports{})
}

func TestPacketInsAreLimitedApartFromThoseOfControl(t *testing.T) {
	r := newRig(t, inband.Reactive)
	trap := add(5, of.Match{ipv4, tcp, toController}, to(of.PortController))
	trap.Cookie = 77
	r.must(add(0, nil, to(of.PortController)), trap)
	lldp := inband.Packet{EtherType: of.EtherLLDP, Payload: []byte("hello")}.Marshal()
	for range 3000 {
		r.pass(2, lldp)
	}
	news := r.news(1)
	r.expect("packet-ins", len(news), 1000)
	r.expect("the first", news[0], of.PacketIn{Buffer: of.NoBuffer, TotalLength: 19, Reason: of.ReasonNoMatch, Match: of.Match{of.InPort(2)}, Data: lldp})
	r.pass(3, segment(below, controller, inband.SYN))
	in := r.news(1)[0].(of.PacketIn)
	r.expect("a trapped SYN", []any{in.Reason, in.Cookie, in.Match.InPort()}, []any{of.ReasonAction, 77, 3})

	r.wait(time.Second)
	for plane, want := range map[netip.AddrPort]int{controller: 1, below: 0} {
		r.pass(1, inband.Frame{Kind: inband.KindDiscovery, Controller: plane}.Marshal())
		r.expect("discovery by "+plane.String(), len(r.news(1)), want)
	}
	r.must(of.PortMod{Port: 2, Config: of.PortNoPacketIn, Mask: of.PortNoPacketIn})
	r.pass(2, lldp)
	r.expect("with no-packet-in", r.news(1), []of.Message{})
}

func TestPacketOut(t *testing.T) {
	r := newRig(t, inband.Reactive)
	r.must(add(1, of.Match{of.EthType(of.EtherLLDP)}, to(3)))
	for out, want := range map[of.PortNo]ports{2: {2}, 1: {}, of.PortIn: {1}, of.PortFlood: {2, 3}, of.PortTable: {3}, of.PortLocal: {}} {
		r.frames = nil
		r.must(of.PacketOut{Buffer: of.NoBuffer, InPort: 1, Actions: []of.Action{to(out)}, Data: inband.Packet{EtherType: of.EtherLLDP}.Marshal()})
		var got ports
		for _, f := range r.frames {
			got = append(got, f.Port)
		}
		r.expect("outputs", got, want)
	}
}
