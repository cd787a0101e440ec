package datapath

import (
	"net/netip"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	of "github.com/magnalium/magnalium/cp/internal/openflow"
)

func masked(id of.FieldID, value, mask uint64) of.Field {
	return of.Field{ID: id, Value: of.Number(id, value).Value, Mask: of.Number(id, mask).Value}
}

func TestDataFlowsBecomeRules(t *testing.T) {
	r := newRig(t, inband.Reactive)
	written := add(6, of.Match{ipv4, dst("10.6.0.0/16")})
	written.Instructions = []of.Instruction{of.ClearActions{}, of.WriteActions{Actions: []of.Action{to(1), to(3)}}}
	r.must(
		add(0, nil, to(of.PortController)),
		add(1, of.Match{ipv4, dst("10.0.0.0/8")}, of.DecIPTTL{}, to(1)),
		add(2, of.Match{ipv6, of.Prefix(of.FieldIPv6Dst, netip.MustParsePrefix("fd00::/64"))}, to(of.PortLocal)),
		add(3, of.Match{ipv4, tcp, masked(of.FieldIPv4Src, 0x0a010000, 0xffff0000), dst("10.0.0.8/32"), of.Number(of.FieldTCPSrc, 9), of.Number(of.FieldTCPDst, 22)}),
		add(4, of.Match{ipv6, of.Number(of.FieldIPProto, of.ProtoSCTP), masked(of.FieldSCTPDst, 5000, 0xfff8), masked(of.FieldSCTPSrc, 0, 0xfc00)}, to(2)),
		add(5, of.Match{ipv4, toController}, to(2)),
		add(7, of.Match{ipv4, tcp, toController, of.Number(of.FieldTCPDst, 22)}),
		written,
		add(9, of.Match{of.InPort(of.PortLocal), ipv4, toController}, to(1)),
		add(9, of.Match{of.EthType(of.EtherLLDP)}, to(of.PortController)),
	)
	r.expect("rules", r.fib(), []string{
		"1 10.0.0.0/8 eth1",
		"2 fd00::/64 deliver",
		"3 10.0.0.8/32 src 10.1.0.0/16 proto tcp dport 22 sport 9 drop",
		"4 ::/0 proto sctp dport 5000-5007 sport 1-1023 eth2",
		"5 10.255.0.1/32 eth2",
		"6 10.6.0.0/16 eth3",
		"7 10.255.0.1/32 proto tcp dport 22 drop",
	})
	r.must(of.NewFlowMod(of.FlowDelete, 0, of.Match{ipv6}), of.NewFlowMod(of.FlowModify, 0, of.Match{ipv4, dst("10.0.0.0/9")}, to(2)))
	r.expect("rules after changes", r.fib(), []string{
		"1 10.0.0.0/8 eth1", "3 10.0.0.8/32 src 10.1.0.0/16 proto tcp dport 22 sport 9 eth2", "5 10.255.0.1/32 eth2", "6 10.6.0.0/16 eth2",
		"7 10.255.0.1/32 proto tcp dport 22 drop",
	})
}

func TestTwoFlowsWithOneKey(t *testing.T) {
	r := newRig(t, inband.None)
	r.must(add(0, of.Match{ipv4}, to(1)), add(0, nil, to(2)))
	r.expect("both", r.fib(), []string{"0 0.0.0.0/0 eth1", "0 ::/0 eth2"})
	r.must(of.NewFlowMod(of.FlowDeleteStrict, 0, of.Match{ipv4, dst("0.0.0.0/0")}))
	r.expect("the wider", r.fib(), []string{"0 0.0.0.0/0 eth2", "0 ::/0 eth2"})
	r.must(add(0, nil, to(of.PortController)))
	r.expect("a table-miss flow", r.fib(), []string{})
}

func TestWhatCannotBeHonouredIsRefusedAndChangesNothing(t *testing.T) {
	r := newRig(t, inband.Reactive)
	net := of.Match{ipv4, dst("10.0.0.0/8")}
	r.must(add(1, net, to(1)), add(1, of.Match{of.InPort(1), ipv4, toController}, to(2)))
	edited := func(edit func(*of.FlowMod)) of.FlowMod {
		m := add(1, net, to(2))
		edit(&m)
		return m
	}
	instructed := func(i ...of.Instruction) of.FlowMod { return edited(func(m *of.FlowMod) { m.Instructions = i }) }
	for i, c := range []struct {
		request of.Message
		want    of.Code
	}{
		{add(1, of.Match{ipv4, of.InPort(1)}), of.MatchBadField},
		{add(1, of.Match{of.Address(of.FieldEthDst, of.MAC{2})}), of.MatchBadField},
		{add(1, of.Match{ipv4, of.Number(of.FieldIPDSCP, 4)}), of.MatchBadField},
		{add(1, of.Match{ipv4, ipv4}), of.MatchDuplicateField},
		{add(1, of.Match{ipv6, dst("10.0.0.0/8")}), of.MatchBadPrerequisite},
		{add(1, of.Match{ipv4, tcp, of.Number(of.FieldUDPDst, 1)}), of.MatchBadPrerequisite},
		{add(1, of.Match{ipv4, masked(of.FieldIPv4Dst, 0, 0xff0000ff)}), of.MatchBadAddressMask},
		{add(1, of.Match{ipv4, masked(of.FieldIPv4Dst, 1, 0xff000000)}), of.MatchBadWildcards},
		{add(1, of.Match{ipv4, masked(of.FieldIPProto, 0, 1)}), of.MatchBadMask},
		{add(1, of.Match{ipv4, tcp, masked(of.FieldTCPDst, 1, 1)}), of.MatchBadMask},
		{add(1, of.Match{ipv4, tcp, of.Number(of.FieldTCPDst, 0)}), of.MatchBadValue},
		{add(1, of.Match{ipv4, of.Number(of.FieldIPProto, 0)}), of.MatchBadValue},
		{add(1, net, to(9)), of.ActionBadOutPort},
		{add(1, net, to(of.PortNormal)), of.ActionBadOutPort},
		{add(1, net, to(of.PortFlood)), of.ActionBadOutPort},
		{add(1, net, to(of.PortController)), of.ActionBadOutPort},
		{add(1, nil, to(of.PortController)), of.ActionBadOutPort},
		{of.NewFlowMod(of.FlowModify, 0, nil, to(of.PortFlood)), of.ActionBadOutPort},
		{add(1, net, to(1), to(2)), of.ActionTooMany},
		{add(1, net, of.Group{}), of.ActionBadOutGroup},
		{add(1, net, of.SetField{Field: toController}, to(1)), of.ActionBadSetType},
		{add(1, net, of.PushMPLS{}, to(1)), of.ActionBadType},
		{instructed(of.GotoTable{Table: 1}), of.InstructionBadTable},
		{instructed(of.WriteMetadata{}), of.InstructionUnsupported},
		{instructed(of.Meter{Meter: 1}), of.MeterUnknown},
		{edited(func(m *of.FlowMod) { m.Table = 1 }), of.FlowBadTable},
		{edited(func(m *of.FlowMod) { m.Table = of.TableAll }), of.FlowBadTable},
		{edited(func(m *of.FlowMod) { m.Command = 5 }), of.FlowBadCommand},
		{edited(func(m *of.FlowMod) { m.Flags = 32 }), of.FlowBadFlags},
		{of.GroupMod{}, of.GroupOutOfGroups},
		{of.MeterMod{}, of.MeterOutOfMeters},
		{of.PortMod{Port: 1, Config: of.PortDown, Mask: of.PortDown}, of.PortModBadConfig},
		{of.PortMod{Port: 9}, of.PortModBadPort},
		{of.SetConfig{Flags: 1}, of.ConfigBadFlags},
		{of.PortStatsRequest{Port: 9}, of.BadPort},
		{of.PacketOut{Buffer: 1}, of.BufferUnknown},
		{of.PacketOut{Buffer: of.NoBuffer, InPort: 1}, of.BadPacket},
		{of.PacketOut{Buffer: of.NoBuffer, InPort: 1, Actions: []of.Action{to(of.PortLocal)}, Data: segment(below, self, 0)}, of.ActionBadOutPort},
		{of.Experimenter{Experimenter: 0x2320}, of.BadExperimenter},
		{inband.Request(99), of.BadExperimenterType},
		{of.BarrierReply{}, of.BadType},
	} {
		before := r.flows()
		if got := refusalIn(r.ask(c.request)); got != c.want { //nolint:errorlint // A code is never wrapped.
			t.Errorf("request %d: got %v, want %v", i, got, c.want)
		}
		r.expect("flows", r.flows(), before)
		r.expect("rules", r.fib(), []string{"1 10.0.0.0/8 eth1"})
	}
}

func TestDataFlowsOutliveTheControllerUntilTheyExpire(t *testing.T) {
	r := newRig(t, inband.Reactive)
	idle, hard := add(1, of.Match{ipv4}, to(1)), add(2, of.Match{ipv4}, to(2))
	idle.IdleTimeout, hard.HardTimeout = 2, 5
	r.must(idle, hard, add(3, of.Match{ipv4}, to(3)))
	r.wait(time.Second)
	r.must(idle)
	r.Disconnect(r.now, 1)
	for second, want := range []int{3, 2, 2, 1, 1} {
		r.wait(time.Second)
		if got := r.fib(); len(got) != want {
			t.Fatalf("after %d s: %v", second+2, got)
		}
	}
}

func TestOnlyItsOwnPacketsKeepAnIdleDataFlow(t *testing.T) {
	r := newRig(t, inband.Reactive)
	for _, port := range []uint16{80, controller.Port()} {
		m := add(1, of.Match{ipv4, tcp, of.Number(of.FieldTCPDst, uint64(port))}, to(1))
		m.IdleTimeout = 2
		r.must(m)
	}
	for range 5 {
		r.wait(time.Second)
		r.Sample(r.now, segment(self, netip.MustParseAddrPort("10.0.0.8:80"), 0))
		r.Sample(r.now, segment(self, controller, 0))
	}
	r.wait(2*time.Second - time.Millisecond)
	r.expect("in use", r.fib(), []string{"1 0.0.0.0/0 proto tcp dport 80 eth1"})
	r.wait(time.Millisecond)
	r.expect("rules, and sampling", []any{r.fib(), r.Sampling()}, []any{[]string{}, false})
}

func TestNewSwitchWaitsForItsFlowsBeforeItProposes(t *testing.T) {
	r := newRig(t, inband.Reactive)
	r.must(add(0, nil, to(of.PortController)), of.BarrierRequest{})
	r.wait(controllerWait - time.Millisecond)
	r.expect("with no rules", r.Settled(), false)
	r.wait(time.Millisecond)
	r.expect("with no controller", r.Settled(), true)

	for _, end := range []func(){func() { r.must(of.BarrierRequest{}) }, func() { r.wait(quietWait) }} {
		r = newRig(t, inband.Reactive)
		r.must(add(1, of.Match{ipv4}, to(1)))
		r.expect("amid the flows", r.Settled(), false)
		end()
		r.expect("after them", r.Settled(), true)
	}
}
