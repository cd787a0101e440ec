package datapath

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/magnalium/magnalium/cp/internal/inband"
	of "github.com/magnalium/magnalium/cp/internal/openflow"
)

// The model's world is 32 ARP packets: two ports, and 16 target addresses. It keeps a
// match as the set of those that have it, and knows nothing of masks.
const worldSize = 32

type modelFlow struct {
	packets     uint32
	priority    uint16
	cookie      uint64
	out         of.PortNo
	idle, hard  of.Seconds
	added, used time.Time
	count       uint64
}

func (f modelFlow) String() string {
	return fmt.Sprintf("%08x %d cookie %d to %d, %d packets", f.packets, f.priority, f.cookie, f.out, f.count)
}

func arpPacket(i int) (of.PortNo, []byte) {
	target := netip.AddrPortFrom(netip.AddrFrom4([4]byte{0, 0, 0, byte(i % 16)}), 0)
	return of.PortNo(1 + i/16), inband.Packet{EtherType: of.EtherARP, From: target, To: target}.Marshal()
}

func packetsOf(m of.Match) (set uint32) {
	target, named := m.Get(of.FieldARPTargetIP)
	for i := range worldSize {
		mask := byte(0xff)
		if target.Mask != nil {
			mask = target.Mask[3]
		}
		if (m.InPort() == 0 || int(m.InPort()) == 1+i/16) && (!named || byte(i%16)&mask == target.Value[3]) {
			set |= 1 << i
		}
	}
	return set
}

func drawMatch(t *rapid.T) of.Match {
	mask := rapid.SampledFrom([]byte{0, 1, 8, 9, 12, 15}).Draw(t, "mask")
	m := of.Match{of.EthType(of.EtherARP), {ID: of.FieldARPTargetIP, Value: []byte{0, 0, 0, rapid.Byte().Draw(t, "value") & mask}, Mask: []byte{0, 0, 0, mask}}}
	if mask == 0 && rapid.Bool().Draw(t, "left out") {
		m = m[:1]
	}
	if port := rapid.IntRange(0, 2).Draw(t, "port"); port > 0 {
		m = append(m, of.InPort(of.PortNo(port)))
	}
	return rapid.Permutation(m).Draw(t, "order")
}

type model struct {
	*rig
	table []*modelFlow
}

// remove checks that the switch has reported the same removals.
func (m *model) remove(news []of.Message, reason func(*modelFlow) (of.RemovedReason, bool)) {
	var want, got []string
	m.table = slices.DeleteFunc(m.table, func(f *modelFlow) bool {
		why, gone := reason(f)
		if gone {
			want = append(want, fmt.Sprint(f.packets, f.priority, f.cookie, f.count, why))
		}
		return gone
	})
	for _, message := range news {
		r := message.(of.FlowRemoved)
		got = append(got, fmt.Sprint(packetsOf(r.Match), r.Priority, r.Cookie, r.Packets, r.Reason))
	}
	m.expect("removed", slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want)))
}

func (m *model) flowMod(t *rapid.T) {
	small := func(label string, n int) int { return rapid.IntRange(0, n).Draw(t, label) }
	out := of.PortNo(1 + small("out", 2))
	mod := of.NewFlowMod(of.FlowCommand(max(small("command", 8)-4, 0)), uint16(small("priority", 2)), drawMatch(t), to(out))
	mod.Cookie, mod.CookieMask = uint64(small("cookie", 3)), uint64(small("cookie mask", 3))
	mod.IdleTimeout, mod.HardTimeout = of.Seconds(2*small("idle", 2)), of.Seconds(3*small("hard", 2))
	mod.Flags = of.FlowFlags(small("flags", 7)) | of.SendFlowRemoved
	mod.OutPort = rapid.SampledFrom([]of.PortNo{of.PortAny, 1}).Draw(t, "out port")
	answer, set := m.ask(mod), packetsOf(mod.Match)

	same := func(f *modelFlow) bool { return f.packets == set && f.priority == mod.Priority }
	selected := func(f *modelFlow) bool {
		strict := mod.Command == of.FlowModifyStrict || mod.Command == of.FlowDeleteStrict
		return f.cookie&mod.CookieMask == mod.Cookie&mod.CookieMask && (same(f) || !strict && f.packets&^set == 0)
	}
	switch mod.Command {
	case of.FlowDelete, of.FlowDeleteStrict:
		m.remove(answer, func(f *modelFlow) (of.RemovedReason, bool) {
			return of.RemovedDelete, selected(f) && (mod.OutPort == of.PortAny || mod.OutPort == f.out)
		})
		return
	case of.FlowAdd:
		if mod.Flags&of.CheckOverlap != 0 && slices.ContainsFunc(m.table, func(f *modelFlow) bool { return f.priority == mod.Priority && f.packets&set != 0 }) {
			m.expect("overlap", refusalIn(answer), of.FlowOverlap)
			return
		}
		f := &modelFlow{set, mod.Priority, mod.Cookie, out, mod.IdleTimeout, mod.HardTimeout, m.now, m.now, 0}
		if i := slices.IndexFunc(m.table, same); i >= 0 && mod.Flags&of.ResetCounts == 0 {
			f.count = m.table[i].count
		}
		m.table = append(slices.DeleteFunc(m.table, same), f)
	default:
		for _, f := range m.table {
			if selected(f) {
				if f.out = out; mod.Flags&of.ResetCounts != 0 {
					f.count = 0
				}
			}
		}
	}
	m.expect("answers", len(answer), 0)
}

func (m *model) packet(t *rapid.T) {
	i := rapid.IntRange(0, worldSize-1).Draw(t, "packet")
	var best []*modelFlow
	for _, f := range m.table {
		if f.packets>>i&1 == 0 || len(best) > 0 && f.priority < best[0].priority {
			continue
		} else if len(best) > 0 && f.priority > best[0].priority {
			best = nil
		}
		best = append(best, f)
	}
	if len(best) > 1 {
		t.Skip("OpenFlow leaves a tie open")
	}
	in, frame := arpPacket(i)
	var want []of.PortNo
	for _, f := range best {
		if f.count, f.used = f.count+1, m.now; f.out != in {
			want = append(want, f.out)
		}
	}
	m.expect("outputs", m.pass(in, frame), want)
}

func (m *model) second(*rapid.T) {
	m.wait(time.Second)
	m.remove(m.news(1), func(f *modelFlow) (of.RemovedReason, bool) {
		if f.hard != 0 && m.now.Sub(f.added) >= f.hard.Duration() {
			return of.RemovedHard, true
		}
		return of.RemovedIdle, f.idle != 0 && m.now.Sub(f.used) >= f.idle.Duration()
	})
}

func (m *model) check(*rapid.T) {
	var got, want []string
	for _, f := range m.flows() {
		out := f.Instructions[0].(of.ApplyActions).Actions[0].(of.Output).Port
		got = append(got, modelFlow{packets: packetsOf(f.Match), priority: f.Priority, cookie: f.Cookie, out: out, count: f.Packets}.String())
	}
	for _, f := range m.table {
		want = append(want, f.String())
	}
	m.expect("flows", slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want)))
}

func TestTableAgreesWithAnObviousOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &model{rig: newRig(t, inband.None)}
		t.Repeat(map[string]func(*rapid.T){"flow-mod": m.flowMod, "another": m.flowMod, "packet": m.packet, "second": m.second, "": m.check})
	})
}

func TestLargeTableIsReportedInPartsAsItWas(t *testing.T) {
	r := newRig(t, inband.None)
	for i := range 2000 {
		r.must(add(1, of.Match{ipv4, dst(fmt.Sprintf("10.%d.%d.0/24", i/256, i%256))}, to(1)))
	}
	raw, _ := of.Append(nil, 1, of.AllFlows())
	r.Message(r.now, 1, raw)
	parts, flows := r.ask(of.NewFlowMod(of.FlowDelete, 0, nil)), 0
	for i, m := range parts {
		flows += len(m.(of.FlowStatsReply).Flows)
		r.expect("more", m.(of.FlowStatsReply).More, i < len(parts)-1)
	}
	r.expect("parts, flows, and flows left", []int{len(parts), flows, len(r.flows())}, []int{3, 2000, 0})
}

func TestTableOfRunningFlowsFills(t *testing.T) {
	r := newRig(t, inband.None)
	arp := of.Match{of.EthType(of.EtherARP)}
	for i := range maxRunning {
		r.must(add(uint16(maxRunning-i), arp))
	}
	r.expect("one more", refusalIn(r.ask(add(0, arp))), of.FlowTableFull)
	r.must(add(1, arp, to(1)), add(0, of.Match{ipv4}))
}
