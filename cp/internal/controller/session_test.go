package controller_test

import (
	"bytes"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/internal/controller/routing"
	"github.com/magnalium/magnalium/cp/internal/ctib"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

var address = netip.MustParseAddrPort("10.255.0.1:6653")

// A bench plays switches that are not ours, by hand.
type bench struct {
	*controller.Controller
	t      testing.TB
	now    time.Time
	inbox  map[controller.ConnID][]sent
	closed map[controller.ConnID]bool
}

type sent struct {
	xid openflow.XID
	openflow.Message
}

func newBench(t testing.TB) *bench {
	b := &bench{t: t, now: time.Unix(1e9, 0), inbox: map[controller.ConnID][]sent{}, closed: map[controller.ConnID]bool{}}
	b.Controller = controller.New(controller.Config{Address: address, Log: slog.New(slog.DiscardHandler)}, b.now)
	return b
}

func (b *bench) step(d time.Duration) {
	b.now = b.now.Add(d)
	outputs, deadline := b.Step(b.now)
	if !deadline.After(b.now) {
		b.t.Fatal("the deadline has already passed")
	}
	for _, out := range outputs {
		for b.closed[out.Conn] = out.Close; len(out.Data) > 0; {
			n, raw, _ := openflow.Split(out.Data, true)
			xid, m, err := openflow.Decode(raw)
			if err != nil {
				b.t.Fatal(err)
			}
			b.inbox[out.Conn], out.Data = append(b.inbox[out.Conn], sent{xid, m}), out.Data[n:]
		}
	}
}

func encode(xid openflow.XID, m openflow.Message) []byte {
	raw, _ := openflow.Append(nil, xid, m)
	return raw
}

func (b *bench) say(id controller.ConnID, xid openflow.XID, m openflow.Message) {
	b.Receive(b.now, id, encode(xid, m))
	b.step(0)
}

// answer replies to all that a switch with two ports has been asked, and returns the
// frames that it was told to send by the first.
func (b *bench) answer(id controller.ConnID, datapath openflow.DatapathID) (frames [][]byte) {
	for len(b.inbox[id]) > 0 {
		s := b.inbox[id][0]
		b.inbox[id] = b.inbox[id][1:]
		switch m := s.Message.(type) {
		case openflow.Hello:
			b.say(id, 0, openflow.NewHello())
		case openflow.FeaturesRequest:
			b.say(id, s.xid, openflow.FeaturesReply{DatapathID: datapath})
		case openflow.PortDescRequest:
			b.say(id, s.xid, openflow.PortDescReply{More: true, Ports: []openflow.Port{{No: 1, Name: "eth1"}}})
			b.say(id, s.xid, openflow.PortDescReply{Ports: []openflow.Port{{No: 2, Name: "eth2"}, {No: openflow.PortLocal}}})
		case openflow.EchoRequest:
			b.say(id, s.xid, openflow.EchoReply{})
		case openflow.BarrierRequest:
			b.say(id, s.xid, openflow.BarrierReply{})
		case openflow.DescRequest, openflow.ExperimenterRequest, openflow.FlowStatsRequest:
			b.say(id, s.xid, openflow.Error{Code: openflow.BadMultipart})
		case openflow.PacketOut:
			if m.Actions[0].(openflow.Output).Port == 1 {
				frames = append(frames, m.Data)
			}
		}
	}
	return frames
}

func (b *bench) connect(id controller.ConnID, datapath openflow.DatapathID) [][]byte {
	b.Open(b.now, id, netip.AddrFrom4([4]byte{10, 255, 0, byte(datapath)}), datapath == 1)
	b.step(0)
	return b.answer(id, datapath)
}

func packetIn(frame []byte) openflow.PacketIn {
	return openflow.PacketIn{Buffer: openflow.NoBuffer, Cookie: controller.CookieChannel, Match: openflow.Match{openflow.InPort(1)}, Data: frame}
}

func TestAnotherVersionIsRefused(t *testing.T) {
	b := newBench(t)
	b.Open(b.now, 1, address.Addr(), true)
	b.say(1, 7, openflow.Hello{Version: 1})
	if refusal, _ := b.inbox[1][1].Message.(openflow.Error); refusal.Code != openflow.HelloIncompatible || len(refusal.Data) == 0 || !b.closed[1] {
		t.Errorf("it was sent %+v", b.inbox[1])
	}
}

func TestANewConnectionReplacesTheOld(t *testing.T) {
	b := newBench(t)
	b.connect(1, 9)
	b.connect(2, 9)
	if sw := b.Switches(); len(sw) != 1 || !sw[0].Ready() || len(sw[0].Ports()) != 2 || !b.closed[1] || b.closed[2] {
		t.Errorf("%+v, closed %v", sw, b.closed)
	}
}

func TestSilenceEndsASessionAndThenTheSwitch(t *testing.T) {
	b := newBench(t)
	b.connect(1, 9)
	b.Open(b.now, 2, address.Addr(), true)
	for range 29 {
		b.step(time.Second)
	}
	if b.closed[1] || b.closed[2] {
		t.Fatalf("closed too soon: %v", b.closed)
	}
	if b.step(2 * time.Second); !b.closed[1] || !b.closed[2] || b.Switch(9).Ready() {
		t.Fatalf("closed: %v", b.closed)
	}
	if b.step(time.Hour); b.Switch(9) != nil {
		t.Error("the switch is remembered")
	}
}

func TestALongReplyIsNotMetWithSilence(t *testing.T) {
	b := newBench(t)
	b.Open(b.now, 1, address.Addr(), true)
	b.say(1, 0, openflow.NewHello())
	asked := len(b.inbox[1])
	if b.say(1, b.inbox[1][asked-1].xid, openflow.FlowStatsReply{More: true}); len(b.inbox[1]) != asked+1 {
		t.Errorf("it was sent %+v", b.inbox[1][asked:])
	}
}

func TestAReplyThatCannotBeReadEndsTheSession(t *testing.T) {
	b := newBench(t)
	b.Open(b.now, 1, address.Addr(), true)
	b.say(1, 0, openflow.NewHello())
	short := encode(b.inbox[1][1].xid, openflow.FeaturesReply{})[:12]
	short[3] = 12
	b.Receive(b.now, 1, short)
	if b.step(0); !b.closed[1] {
		t.Error("the session goes on")
	}
}

func TestDiscovery(t *testing.T) {
	b := newBench(t)
	probes := [][]byte{b.connect(1, 1)[0], b.connect(2, 2)[0]}
	up := func() bool { return len(b.Links()) == 1 && b.Links()[0].Up }

	// This claims to come from the sender's other port.
	forged := bytes.Clone(probes[0])
	forged[inband.FrameHeader+11]++
	if b.say(2, 0, packetIn(forged)); len(b.Links()) > 0 {
		t.Fatal("a forged frame made a link")
	}
	if b.say(2, 0, packetIn(probes[0])); up() {
		t.Fatal("one direction made a link")
	}
	if b.say(1, 0, packetIn(probes[1])); !up() {
		t.Fatal("there is no link")
	}
	// Switches that do not answer have not been shown to send anything.
	if b.step(10 * time.Second); !up() {
		t.Fatal("silent switches took the link down")
	}
	rounds := 0
	for ; up() && rounds < 10; rounds++ {
		b.answer(1, 1)
		b.answer(2, 2)
		b.say(2, 0, packetIn(probes[0]))
		b.step(time.Second)
	}
	if rounds != 3 {
		t.Errorf("a link that had lost one direction went down after %d rounds", rounds)
	}
}

// FuzzSession has a switch that is ready, and one that has only said hello, say anything.
func FuzzSession(f *testing.F) {
	syn := inband.Packet{
		EtherType: openflow.EtherIPv4, Proto: openflow.ProtoTCP, Flags: inband.SYN,
		From: netip.MustParseAddrPort("10.255.0.2:1024"), To: address,
	}
	identity := inband.Identity{Name: "a", Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}.Replies(inband.TypeIdentity)[0]
	f.Add(slices.Concat(encode(0, packetIn(syn.Marshal())), encode(0, openflow.PortStatus{Reason: openflow.PortDeleted, Port: openflow.Port{No: 1}})))
	f.Add(slices.Concat(encode(2, openflow.FeaturesReply{DatapathID: 1}), encode(3, openflow.DescReply{}),
		encode(4, openflow.PortDescReply{}), encode(5, identity), encode(6, openflow.FlowStatsReply{})))
	f.Fuzz(func(t *testing.T, stream []byte) {
		b := newBench(t)
		b.Add(channel.New(b.Controller, channel.Config{Bootstrap: inband.Reactive, CTIB: ctib.UN}))
		b.Add(routing.New(b.Controller, inband.Reactive))
		b.connect(1, 1)
		b.Open(b.now, 2, syn.From.Addr(), false)
		b.say(2, 0, openflow.NewHello())
		for {
			n, raw, err := openflow.Split(stream, false)
			if stream = stream[n:]; n == 0 || err != nil {
				break
			}
			b.Receive(b.now, 1, raw)
			b.Receive(b.now, 2, raw)
			b.step(300 * time.Millisecond)
			b.Report(b.now)
		}
		for range 3 {
			b.step(time.Hour)
		}
		if left := b.Switches(); len(left) > 0 {
			t.Errorf("silent switches are remembered: %+v", left)
		}
	})
}
