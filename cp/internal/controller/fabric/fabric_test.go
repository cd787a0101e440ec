package fabric

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

const ipv4 = openflow.EtherIPv4

func (s *station) ask(target netip.Addr) []byte { return s.arp(inband.ARPRequest, everyone, target) }

// Fongen VIII-A.
func TestProxyARP(t *testing.T) {
	for _, mode := range []Broadcast{Both, Proxy} {
		n := ring(t, Config{Broadcast: mode}, 4)
		a, c := n.stations[0], n.stations[2]
		n.expect(a, a.ask(c.address), 0, 0, 0, 0)
		want := inband.Packet{
			Dst: a.mac, Src: c.mac, EtherType: openflow.EtherARP, ARPOp: inband.ARPReply, SenderMAC: c.mac, TargetMAC: a.mac,
			From: netip.AddrPortFrom(c.address, 0), To: netip.AddrPortFrom(a.address, 0),
		}
		if len(a.heard) != 1 || !bytes.Equal(a.heard[0], want.Marshal()) {
			t.Fatalf("the answer is % x", a.heard)
		}

		// A miss crosses no link, and its answer is learned.
		c.address = netip.MustParseAddr("10.0.9.9")
		if n.expect(a, a.ask(c.address), 0, 1, 1, 1); n.hops != 0 {
			t.Errorf("a miss crossed %d links", n.hops)
		}
		n.expect(c, c.arp(inband.ARPReply, a.mac, a.address), 1, 0, 0, 0)
		n.expect(a, a.ask(c.address), 0, 0, 0, 0)

		// An announcement and a probe reach the hosts, although the address is known.
		n.expect(c, c.ask(c.address), 1, 1, 0, 1)
		a.address = netip.IPv4Unspecified()
		n.expect(a, a.ask(c.address), 0, 1, 1, 1)
	}
}

// Fongen VIII-D.
func TestTreesCarryARP(t *testing.T) {
	n := ring(t, Config{Broadcast: Trees}, 4)
	asked := n.packetIns[tableAsk]
	if n.expect(n.stations[0], n.stations[0].ask(n.stations[2].address), 0, 1, 1, 1); n.hops != 3 || n.packetIns[tableAsk] != asked {
		t.Errorf("it crossed %d links, with %d packet-ins", n.hops, n.packetIns[tableAsk]-asked)
	}
}

func TestAddressesAreLearnedFromEveryPacket(t *testing.T) {
	n := ring(t, Config{}, 3)
	a, b := n.stations[0], n.stations[1]
	router := n.addStation(a.socket)
	n.send(router, n.frame(router, b.mac, ipv4))
	six := netip.MustParseAddr("fd00::7")
	n.send(router, slices.Concat(n.frame(router, openflow.MAC{2, 9}, openflow.EtherIPv6), six.AsSlice(), make([]byte, 16)))
	// What it forwards for another host does not take that host's address.
	own := router.address
	router.address = b.address
	n.send(router, n.frame(router, openflow.MAC{2, 9}, ipv4))
	hosts := n.c.Report(n.now).Views["/hosts"].([]hostView)
	if got := hosts[1]; got.MAC != router.mac.String() || got.Port != "eth1" || !slices.Equal(got.Addresses, []netip.Addr{own, six}) {
		t.Errorf("got %+v", hosts)
	}
}

// Fongen VIII-C.
func TestLabelsAreInstalledOnDemand(t *testing.T) {
	n := ring(t, Config{Broadcast: Proxy}, 4)
	switched := func() (count int) {
		for _, f := range n.bridges[1].flows {
			if l := label(f.Match.Number(openflow.FieldMPLSLabel)); l >= firstLabel && l != 1002 {
				count++
			}
		}
		return count
	}
	before := switched()
	n.send(n.stations[0], n.frame(n.stations[0], n.stations[2].mac, ipv4))
	if before != 0 || switched() != 1 {
		t.Errorf("a switch on the way had flows for %d labels, and then %d", before, switched())
	}
}

func TestNoFrameIsLostWhileAPathIsInstalled(t *testing.T) {
	for seed := range uint64(10) {
		n := newNetwork(t, seed, Config{}, 4, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 3}).start()
		a, d := n.stations[0], n.stations[3]
		sent := 1
		n.between = func() {
			if sent < 100 {
				sent++
				n.inject(a, n.frame(a, d.mac, ipv4))
			}
		}
		if n.send(a, n.frame(a, d.mac, ipv4)); len(d.heard) != sent {
			t.Errorf("%d of %d frames arrived", len(d.heard), sent)
		}
	}
}

func TestRedundantLinksCarryTraffic(t *testing.T) {
	n := newNetwork(t, 0, Config{Broadcast: Proxy}, 4, [2]int{0, 1}, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 0}).start()
	n.check()
	for i, l := range n.links {
		if l.labelled+l.peer.labelled == 0 {
			t.Errorf("link %d has carried nothing", i)
		}
	}
}

func TestWeights(t *testing.T) {
	n := ring(t, Config{}, 3)
	cat, err := catalogue.Parse("c", "switch a datapath 1\nswitch b datapath 2\nlink a eth2 b eth2 weight 5,1", n.c.Address)
	if err != nil {
		t.Fatal(err)
	}
	n.c.SetCatalogue(n.now, cat)
	for from, want := range []int{2, 1} {
		for range 2 {
			n.send(n.stations[from], n.frame(n.stations[from], n.stations[1-from].mac, ipv4))
		}
		if n.hops != want {
			t.Errorf("a frame from station %d crossed %d links, not %d", from, n.hops, want)
		}
	}
}

func TestAHostMoves(t *testing.T) {
	n := ring(t, Config{}, 4)
	n.check()
	a, c := n.stations[0], n.stations[2]
	c.socket = n.stations[1].socket
	n.expect(c, c.ask(c.address), 0, 0, 0, 0)
	n.pass(probation * time.Second)
	n.expect(a, n.frame(a, c.mac, ipv4), 0, 1, 1, 0)

	// If it moves in silence, it is found once it has failed to answer.
	c.socket = n.stations[3].socket
	n.expect(a, a.arp(inband.ARPRequest, c.mac, c.address), 0, 1, 0, 0)
	n.pass(2 * time.Second)
	n.expect(a, a.arp(inband.ARPRequest, c.mac, c.address), 0, 1, 1, 1)
}

func TestHostsAge(t *testing.T) {
	n := ring(t, Config{Age: 10 * time.Second}, 4)
	a, b, c := n.stations[0], n.stations[1], n.stations[2]
	n.kill(n.bridges[3])
	for range 12 {
		n.send(a, n.frame(a, b.mac, ipv4))
		n.send(c, n.frame(c, everyone, ipv4))
		n.pass(time.Second)
	}
	if len(n.app.hosts) != 2 || n.app.hosts[a.mac] == nil || n.app.hosts[c.mac] == nil {
		t.Errorf("the hosts are %v, and should be the two that talk", n.app.hosts)
	}
	// The controller has not seen the address for as long, so it asks.
	n.expect(a, a.ask(c.address), 0, 1, 1, 0)
}

func TestTheTableIsBounded(t *testing.T) {
	n := ring(t, Config{Rate: 100_000}, 3)
	a, b := n.stations[0], n.stations[1]
	for i := range 2 * maxAddresses {
		b.address = netip.AddrFrom4([4]byte{10, 1, 0, byte(i)})
		n.send(b, b.ask(b.address))
	}
	if len(n.app.bindings) != maxAddresses+2 {
		t.Errorf("there are %d addresses", len(n.app.bindings))
	}
	for i := range maxPortHosts + 10 {
		n.inject(a, n.frame(&station{mac: openflow.MAC{2, 1, 0, 0, byte(i >> 8), byte(i)}}, b.mac, otherType))
	}
	if len(n.app.hosts) != maxPortHosts+2 || !strings.Contains(n.problems(), "refused") {
		t.Errorf("there are %d hosts, and the problems are %q", len(n.app.hosts), n.problems())
	}
	// So many ports are filled that the whole table is.
	for range maxHosts / maxPortHosts {
		n.bridges[2].addSocket()
	}
	n.pass(3 * time.Second)
	for _, p := range n.app.nodes[2].ports[3:] {
		for i := range maxPortHosts {
			n.app.see(p, openflow.MAC{2, 2, 0, byte(p.No), byte(i >> 8), byte(i)})
		}
	}
	if len(n.app.hosts) != maxHosts || n.app.hosts[a.mac] == nil {
		t.Errorf("there are %d hosts, or the first has been pushed out", len(n.app.hosts))
	}
}

func TestANoisyHostIsLimitedWithoutMeters(t *testing.T) {
	n := newNetwork(t, 1, Config{Rate: 10}, 3, [2]int{0, 1}, [2]int{1, 2}).start()
	a, b := n.stations[0], n.stations[1]
	asked, nobody := n.packetIns[tableAsk], netip.MustParseAddr("10.9.9.9")
	for range 1000 {
		n.send(a, a.ask(nobody))
	}
	if asked = n.packetIns[tableAsk] - asked; asked > 2*burstSeconds*10+1 || n.app.counts.limited == 0 {
		t.Errorf("there were %d packet-ins, of which %d were dropped", asked, n.app.counts.limited)
	}
	n.expect(b, b.ask(nobody), 1, 0, 1)
	n.pass(2 * time.Second)
	n.expect(a, a.ask(nobody), 0, 1, 1)
}

// Both ends of a link that was silent from the start pass for host ports.
func TestALinkAppearsBetweenHostPorts(t *testing.T) {
	n := ring(t, Config{}, 3)
	end := n.bridges[0].addSocket()
	n.join(end, n.bridges[2].addSocket())
	end.setSilent(true)
	n.pass(5 * time.Second)
	end.setSilent(false)
	for range 8 {
		n.expect(n.stations[1], n.frame(n.stations[1], everyone, ipv4), 1, 0, 1)
		n.pass(time.Second / 2)
	}
	if n.check(); n.app.counts.moved != 0 {
		t.Error("a host was taken to have moved")
	}
}

func TestACableBetweenTwoPortsOfOneSwitch(t *testing.T) {
	n := ring(t, Config{}, 3)
	n.join(n.bridges[0].addSocket(), n.bridges[0].addSocket())
	for range 12 {
		n.expect(n.stations[1], n.frame(n.stations[1], everyone, ipv4), 1, 0, 1)
		n.pass(time.Second / 2)
	}
	if !strings.Contains(n.problems(), "eth4 leads back") {
		t.Errorf("the problems are %q", n.problems())
	}
}

func TestATrunkIsPluggedIntoAHost(t *testing.T) {
	n := ring(t, Config{}, 3)
	end := n.links[0]
	end.setCarrier(false)
	n.pass(time.Second)
	end.peer.peer, end.peer = nil, nil
	n.addStation(end)
	end.setCarrier(true)
	n.pass(3 * time.Second)
	n.check()
}

func TestWhatIsNotForwarded(t *testing.T) {
	n := ring(t, Config{}, 3)
	a := n.stations[0]
	n.expect(a, n.frame(a, everyone, otherType), 0, 1, 1)
	n.expect(a, n.frame(a, openflow.MAC{1, 0x80, 0xc2, 0, 0, 0x0e}, openflow.EtherLLDP), 0, 0, 0)
	n.expect(a, n.frame(a, everyone, openflow.EtherMPLS), 0, 0, 0)
	n.expect(a, n.frame(&station{mac: everyone}, everyone, otherType), 0, 0, 0)
}

func TestARestartChangesNoFlow(t *testing.T) {
	n := ring(t, Config{}, 4)
	n.check()
	a, c := n.stations[0], n.stations[2]
	asked, keys := n.packetIns[tableAsk], n.bridges[0].keys()
	n.between = func() {
		frame := n.frame(a, c.mac, ipv4)
		if n.inject(a, frame); n.copies(frame)[2] != 1 {
			t.Fatal("a frame was lost")
		}
	}
	n.restart()
	for _, b := range slices.Backward(n.bridges) {
		n.connect(b)
		n.pass(3 * time.Second)
	}
	if n.packetIns[tableAsk] != asked || !slices.Equal(keys, n.bridges[0].keys()) || len(n.app.hosts) != 4 || n.problems() != "" {
		t.Errorf("there were %d packet-ins, and there are %d hosts: %s", n.packetIns[tableAsk]-asked, len(n.app.hosts), n.problems())
	}
	n.flowMods = 0
	if n.pass(time.Minute); n.flowMods != 0 {
		t.Errorf("at rest there were %d flow-mods", n.flowMods)
	}
}

func TestANarrowLinkIsReported(t *testing.T) {
	n := ring(t, Config{}, 3)
	l := n.links[0]
	l.mtu = 1503
	l.setCarrier(false)
	l.setCarrier(true)
	if n.pass(10 * time.Second); strings.Count(n.problems(), "an MTU of 1504") != 1 {
		t.Errorf("the problems are %q", n.problems())
	}
	l.mtu++
	if n.pass(measurePeriod * time.Second); n.problems() != "" {
		t.Errorf("the problems are %q", n.problems())
	}
}

func TestLabelsDiffer(t *testing.T) {
	n := newNetwork(t, 0, Config{}, 2, [2]int{0, 1})
	n.bridges[0].id, n.bridges[1].id = labels-1, 2*labels-1
	if n.start().check(); n.app.nodes[1].label.tree() >= 1<<20 {
		t.Errorf("the label %d is too long", n.app.nodes[1].label.tree())
	}
}

func TestCheck(t *testing.T) {
	for want, c := range map[string]Config{"broadcast": {Broadcast: "stp"}, "rate": {Rate: -1}, "age": {Age: time.Millisecond}, "mtu": {MTU: 1 << 16}} {
		if err := c.Check(); err == nil || !strings.Contains(err.Error(), "--fabric-"+want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
	if err := new(Config).Check(); err != nil {
		t.Error(err)
	}
}

// Whatever a host sends, nobody hears it twice, and the table stays consistent.
func FuzzFrame(f *testing.F) {
	n := ring(f, Config{}, 3)
	a, b := n.stations[0], n.stations[1]
	f.Add(a.ask(b.address))
	f.Add(n.frame(a, b.mac, ipv4))
	f.Add(append(n.frame(b, everyone, openflow.EtherIPv6), make([]byte, 32)...))
	f.Fuzz(func(t *testing.T, frame []byte) {
		n := ring(t, Config{}, 3)
		frame = frame[:min(len(frame), 1514)]
		n.forgetHeard()
		n.bridges[0].reply(0, openflow.PacketIn{Table: tableAsk, Cookie: controller.CookieFabric, Match: openflow.Match{openflow.InPort(1)}, Data: frame})
		if n.pass(3 * time.Second); slices.Max(n.copies(frame)) > 1 {
			t.Errorf("the stations got %v copies", n.copies(frame))
		}
		addresses := 0
		for _, h := range n.app.hosts {
			addresses += len(h.addresses)
		}
		if addresses != len(n.app.bindings) {
			t.Errorf("the hosts have %d addresses, and there are %d bindings", addresses, len(n.app.bindings))
		}
	})
}
