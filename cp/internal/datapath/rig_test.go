package datapath

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	of "github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/fib"
)

const hello = 50 * time.Millisecond

var (
	controller = netip.MustParseAddrPort("10.255.0.1:6653")
	self       = netip.MustParseAddrPort("240.0.0.2:40000")
	below      = netip.MustParseAddrPort("240.0.0.3:40000")

	ipv4, ipv6   = of.EthType(of.EtherIPv4), of.EthType(of.EtherIPv6)
	tcp          = of.Number(of.FieldIPProto, of.ProtoTCP)
	toController = of.Host(of.FieldIPv4Dst, controller.Addr())
)

func to(port of.PortNo) of.Action { return of.Output{Port: port} }

func dst(prefix string) of.Field { return of.Prefix(of.FieldIPv4Dst, netip.MustParsePrefix(prefix)) }

func add(priority uint16, match of.Match, actions ...of.Action) of.FlowMod {
	return of.NewFlowMod(of.FlowAdd, priority, match, actions...)
}

// failer is what a rig needs of a test, or of a property.
type failer interface {
	Helper()
	Fatalf(string, ...any)
}

// A rig is a switch with the ports eth1 to eth3 and one accepted connection, and a
// record of what it has done.
type rig struct {
	*Switch
	t      failer
	now    time.Time
	rules  map[fib.Key]fib.Action
	heard  map[ConnID][]of.Message
	frames []Frame
	closed []ConnID
}

func threePorts() []Port {
	return []Port{{No: 1, Name: "eth1", Carrier: true}, {No: 2, Name: "eth2", Carrier: true}, {No: 3, Name: "eth3", Carrier: true}}
}

func newRig(t failer, bootstrap inband.Bootstrap) *rig {
	r := &rig{t: t, now: time.Unix(1e9, 0), rules: map[fib.Key]fib.Action{}, heard: map[ConnID][]of.Message{}}
	r.Switch = New(Config{Name: "b", Controller: controller, Address: self.Addr(), Bootstrap: bootstrap, Hello: hello}, r.now)
	r.SetPorts(r.now, threePorts())
	r.connect(1, false)
	r.frames = nil
	return r
}

func (r *rig) connect(id ConnID, dialled bool) {
	r.Connect(r.now, id, dialled)
	r.askBy(id, of.NewHello())
}

func (r *rig) collect() {
	out := r.Drain()
	for _, c := range out.Changes {
		if r.rules[c.Key] = c.Action; c.Remove {
			delete(r.rules, c.Key)
		}
	}
	for _, sent := range out.Sent {
		for m := range sent.Messages {
			// All that is sent must survive the wire.
			raw, err := of.Append(nil, sent.XID, m)
			if err == nil {
				_, m, err = of.Decode(raw)
			}
			if err != nil {
				r.t.Fatalf("sent a bad message: %v", err)
			}
			r.heard[sent.Conn] = append(r.heard[sent.Conn], m)
		}
	}
	r.frames, r.closed = append(r.frames, out.Frames...), append(r.closed, out.Close...)
}

// news takes what a connection has been sent.
func (r *rig) news(id ConnID) []of.Message {
	r.collect()
	defer delete(r.heard, id)
	return r.heard[id]
}

func (r *rig) askBy(id ConnID, m of.Message) []of.Message {
	raw, err := of.Append(nil, 7, m)
	if err != nil {
		r.t.Fatalf("%v", err)
	}
	r.Message(r.now, id, raw)
	return r.news(id)
}

func (r *rig) ask(m of.Message) []of.Message { return r.askBy(1, m) }

// refusalIn returns the code of an answer that is one error, or nil.
func refusalIn(answer []of.Message) error {
	if len(answer) == 1 {
		if e, ok := answer[0].(of.Error); ok {
			return e.Code
		}
	}
	return nil
}

func (r *rig) must(requests ...of.Message) {
	r.t.Helper()
	for _, m := range requests {
		if err := refusalIn(r.ask(m)); err != nil {
			r.t.Fatalf("%+v: %v", m, err)
		}
	}
}

// wait lets time pass, and ticks only at the switch's deadlines.
func (r *rig) wait(d time.Duration) {
	end := r.now.Add(d)
	for at := r.Deadline(); !at.After(end); at = r.Deadline() {
		if at.After(r.now) {
			r.now = at
		}
		r.Tick(r.now)
		r.collect()
	}
	r.now = end
}

// pass returns the ports by which a frame leaves.
func (r *rig) pass(in of.PortNo, frame []byte) (ports []of.PortNo) {
	r.collect()
	r.frames = nil
	r.Receive(r.now, in, frame)
	r.collect()
	for _, f := range r.frames {
		ports = append(ports, f.Port)
	}
	return ports
}

func segment(from, to netip.AddrPort, flags inband.TCPFlags) []byte {
	return inband.Packet{EtherType: of.EtherIPv4, Proto: of.ProtoTCP, From: from, To: to, Flags: flags}.Marshal()
}

func (r *rig) expect(what string, got, want any) {
	r.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

// fib returns the rules that the changes have built, which must equal those given whole.
func (r *rig) fib() (lines []string) {
	r.t.Helper()
	whole := map[fib.Key]fib.Action{}
	for rule := range r.Rules() {
		whole[rule.Key] = rule.Action
	}
	if !reflect.DeepEqual(whole, r.rules) {
		r.t.Fatalf("the changes give %v, but the whole is %v", r.rules, whole)
	}
	for key := range maps.Keys(whole) {
		action := [...]string{fib.Drop: "drop", fib.Deliver: "deliver"}[whole[key].Kind]
		for _, hop := range whole[key].NextHops {
			action += hop.IfName
		}
		lines = append(lines, fmt.Sprint(key.Priority, " ", key.Match, " ", action))
	}
	slices.Sort(lines)
	return lines
}

func (r *rig) flows() (flows []of.FlowStats) {
	for _, part := range r.ask(of.AllFlows()) {
		flows = append(flows, part.(of.FlowStatsReply).Flows...)
	}
	return flows
}

func FuzzSwitch(f *testing.F) {
	for _, m := range []of.Message{
		add(1, of.Match{ipv4, tcp, dst("10.0.0.0/8"), of.Number(of.FieldTCPDst, 22)}, to(1)),
		add(1, of.Match{of.InPort(1), ipv4, toController}, to(of.PortFlood), to(of.PortController)),
		add(0, nil, to(of.PortController)), of.AllFlows(), of.RoleRequest{Role: of.RoleSlave}, of.PortMod{Port: 1},
		of.PacketOut{Buffer: of.NoBuffer, InPort: 1, Actions: []of.Action{to(of.PortTable)}, Data: segment(below, controller, 0)},
	} {
		raw, _ := of.Append(nil, 1, m)
		f.Add(raw, segment(below, controller, inband.SYN))
		f.Add(raw, segment(self, controller, inband.ACK))
	}
	f.Fuzz(func(t *testing.T, message, frame []byte) {
		for _, bootstrap := range []inband.Bootstrap{inband.Reactive, inband.ConForm, inband.None} {
			r := newRig(t, bootstrap)
			r.Message(r.now, 1, message)
			for _, in := range []of.PortNo{1, of.PortLocal} {
				r.pass(in, frame)
				for _, f := range r.frames {
					p, _ := inband.ParsePacket(f.Data)
					if _, control := p.Switch(controller); f.Port == of.PortLocal && !control {
						t.Fatalf("%+v reached the router's stack", p)
					}
				}
			}
			r.Sample(r.now, frame)
			r.news(1)
			r.flows()
			r.fib()
		}
	})
}
