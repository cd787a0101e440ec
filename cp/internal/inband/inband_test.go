package inband

import (
	"bytes"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

var (
	controller = netip.MustParseAddrPort("10.255.0.1:6653")
	leaf       = netip.MustParseAddrPort("240.0.0.2:40000")
)

func TestControlTrafficIsOnlyThisControllers(t *testing.T) {
	port := func(a netip.AddrPort, port uint16) netip.AddrPort { return netip.AddrPortFrom(a.Addr(), port) }
	for _, c := range []struct {
		packet Packet
		want   bool
	}{
		{Packet{Proto: openflow.ProtoTCP, From: leaf, To: controller, Flags: SYN, Seq: 5}, true},
		{Packet{Proto: openflow.ProtoTCP, From: controller, To: leaf, Payload: []byte("odd")}, true},
		{Packet{Proto: openflow.ProtoUDP, From: port(controller, 9), To: port(leaf, PortDiscoveryPort)}, true},
		{Packet{EtherType: openflow.EtherARP, ARPOp: ARPRequest, From: port(leaf, 0), To: port(controller, 0)}, true},
		{Packet{Proto: openflow.ProtoTCP, From: leaf, To: port(controller, 22)}, false},
		{Packet{Proto: openflow.ProtoUDP, From: leaf, To: controller}, false},
	} {
		if c.packet.EtherType == 0 {
			c.packet.EtherType = openflow.EtherIPv4
		}
		frame := c.packet.Marshal()
		// Links pad short frames.
		got, ok := ParsePacket(append(frame, 0, 0, 0))
		if !ok || !bytes.Equal(got.Marshal(), frame) || got.From != c.packet.From || got.To != c.packet.To {
			t.Errorf("%+v came back as %+v", c.packet, got)
		}
		if other, control := got.Switch(controller); control != c.want || control && other != leaf.Addr() {
			t.Errorf("%+v: got %v, %v", c.packet, other, control)
		}
	}
}

func TestLargestIdentityComesBackWhole(t *testing.T) {
	want := Identity{Name: "a", Address: leaf.Addr(), Weights: map[openflow.PortNo]uint32{1: 5, 2: 1 << 31}}
	for i := range MaxPrefixes - 1 {
		want.Prefixes = append(want.Prefixes, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, byte(i >> 16), byte(i >> 8), byte(i)}), 48))
	}
	want.Prefixes = append(want.Prefixes, netip.MustParsePrefix("0.0.0.0/0"))
	var got Identity
	parts := want.Replies(TypeIdentity)
	for i, part := range parts {
		if _, err := openflow.Append(nil, 1, part); err != nil || got.Merge(part) != nil || part.More != (i < len(parts)-1) {
			t.Fatalf("part %d of %d is bad: %v", i, len(parts), err)
		}
	}
	if !reflect.DeepEqual(got, want) {
		t.Error("the identity has changed")
	}
	if got.Merge(parts[1]) == nil {
		t.Error("more prefixes than the limit were taken")
	}
	if brief := want.Replies(TypeBrief); len(brief) != 1 {
		t.Errorf("the brief form has %d parts", len(brief))
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Packet{EtherType: openflow.EtherIPv4, Proto: openflow.ProtoTCP, From: leaf, To: controller}.Marshal())
	f.Add(Frame{Kind: KindKeepAlive, Controller: controller, Payload: KeepAlive{time.Second, true}.Marshal()}.Marshal())
	f.Add(Identity{Name: "a", Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}.Replies(TypeIdentity)[0].Data)
	f.Fuzz(func(t *testing.T, b []byte) {
		if p, ok := ParsePacket(b); ok && len(p.Payload) >= len(b) {
			t.Errorf("a payload of %d bytes", len(p.Payload))
		}
		if frame, ok := ParseFrame(b); ok {
			if !bytes.HasPrefix(b[6:], frame.Marshal()[6:]) {
				t.Errorf("%+v does not encode back", frame)
			}
			if k, ok := ParseKeepAlive(frame.Payload); ok && k.Interval < MinHello {
				t.Errorf("an interval of %v", k.Interval)
			}
		}
		var id Identity
		_ = id.Merge(openflow.ExperimenterReply{Experimenter: Experimenter, Data: b})
		for _, p := range id.Prefixes {
			if !p.IsValid() || p != p.Masked() {
				t.Errorf("the prefix %v", p)
			}
		}
	})
}
