package switchd_test

import (
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// listenAs waits until the router has the controller's address, and listens there.
func listenAs(t *testing.T, controller netip.AddrPort) (l *net.TCPListener) {
	nettest.Eventually(t, rtnltest.Patience, func() (err error) {
		l, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(controller))
		return err
	})
	t.Cleanup(func() { l.Close() })
	must(t, l.SetDeadline(time.Now().Add(2*rtnltest.Patience)))
	return l
}

// acceptFrom returns the next connection on which the switch with an address says hello.
// Its attempts overlap, and it closes all but one unused.
func acceptFrom(t *testing.T, l net.Listener, address netip.Addr) *peer {
	hello, _ := openflow.Append(nil, 0, openflow.NewHello())
	for {
		conn, err := l.Accept()
		must(t, err)
		t.Cleanup(func() { conn.Close() })
		if conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap() != address {
			continue
		}
		must(t, conn.SetDeadline(time.Now().Add(rtnltest.Patience)))
		if _, err := io.ReadFull(conn, hello); err == nil {
			return newPeer(t, conn)
		}
	}
}

func identify(p *peer) (id inband.Identity) {
	p.send(inband.Request(inband.TypeIdentity))
	for more := true; more; {
		part := next[openflow.ExperimenterReply](p)
		must(p.t, id.Merge(part))
		more = part.More
	}
	return id
}

// awaitPort reads up to the port-status that says this.
func awaitPort(p *peer, reason openflow.PortReason, name string, up bool) openflow.Port {
	p.t.Helper()
	for {
		if m := next[openflow.PortStatus](p); m.Reason == reason && m.Port.Name == name && (m.Port.Up() == up || reason == openflow.PortAdded) {
			return m.Port
		}
	}
}

func TestChannelSurvivesASilentCutAndRestartsOfTheRoot(t *testing.T) {
	isolated(t, func(t *testing.T, root router) {
		leaf := newRouter(t)
		for _, r := range []router{root, leaf} {
			r.run("sysctl -w net.ipv4.conf.all.rp_filter=1 net.ipv4.ip_forward=1")
		}
		root.wire("eth1", leaf)
		root.wire("eth2", leaf)
		// The leaf waits twenty hellos for a silent controller, which must cover the restarts.
		const hello = 500 * time.Millisecond
		options := sdn.SwitchOptions{Name: "root", Controller: controller, Address: controller.Addr(), Hello: hello}
		first := root.start(options)
		// A root that dials has its ports. It must hear the leaf on one before it can miss it.
		l := listenAs(t, controller)
		acceptFrom(t, l, controller.Addr())
		leaf.start(sdn.SwitchOptions{Name: "leaf", Controller: controller, Hello: hello})
		p := acceptFrom(t, l, inband.DefaultAddress("leaf", controller))
		own := openflow.Match{openflow.InPort(openflow.PortLocal), openflow.EthType(openflow.EtherIPv4), openflow.Host(openflow.FieldIPv4Dst, controller.Addr())}
		p.send(openflow.NewFlowMod(openflow.FlowAdd, 1, own, openflow.Output{Port: 1}), openflow.BarrierRequest{})
		next[openflow.BarrierReply](p)
		p.send(openflow.AllFlows())
		if flows := next[openflow.FlowStatsReply](p).Flows; flows[0].Packets == 0 {
			t.Errorf("the flow is not in use: %+v", flows)
		}

		// The link fails one way, which only the root can notice.
		leaf.run("tc qdisc add dev eth1 root tbf rate 8bit burst 1 limit 1")
		awaitPort(p, openflow.PortModified, "eth1", false)
		leaf.run("tc qdisc del dev eth1 root")
		awaitPort(p, openflow.PortModified, "eth1", true)

		root.start(options).await("another switch is running")
		_ = first.stop(syscall.SIGKILL) // It dies of that.
		if removed, err := sdn.FlushSwitch(options); removed != 2 || err != nil {
			t.Errorf("flushed %d, %v; want a rule and a route", removed, err)
		}
		second := root.start(options)
		if id := identify(p); id.Name != "leaf" {
			t.Errorf("got %+v", id)
		}
		root.run("ip link set " + inband.Device(controller) + " down")
		identify(p)
		must(t, second.stop(syscall.SIGTERM))
		if left := root.run("ip rule") + root.run("ip route show table all") + root.run("ip link"); strings.Contains(left, "proto 183") || strings.Contains(left, netif.ControlPrefix) {
			t.Errorf("left behind:\n%s", left)
		}
	})
}

func TestTwoPlanesSideBySideWithManyPrefixes(t *testing.T) {
	isolated(t, func(t *testing.T, root router) {
		leaf, file := newRouter(t), filepath.Join(t.TempDir(), "prefixes")
		root.wire("eth1", leaf)
		var prefixes []netip.Prefix
		var text []byte
		for i := range 50_000 {
			prefixes = append(prefixes, rtnltest.Host(i))
			text = append(prefixes[i].AppendTo(text), '\n')
		}
		must(t, os.WriteFile(file, text, 0o600))

		var last process
		var p *peer
		for _, plane := range []netip.AddrPort{controller, netip.MustParseAddrPort("10.255.0.2:6653")} {
			root.start(sdn.SwitchOptions{Name: "root", Controller: plane, Hello: time.Second}).await("switch started")
			last = leaf.start(sdn.SwitchOptions{Name: "leaf", Controller: plane, Hello: time.Second, AttachFile: file, Weights: []string{"eth2=3", "7"}})
			// The switch becomes the root when its router is given the address.
			root.run("ip address add " + plane.Addr().String() + "/32 dev lo")
			p = acceptFrom(t, listenAs(t, plane), inband.DefaultAddress("leaf", plane))
			if id := identify(p); !slices.Equal(id.Prefixes, prefixes) || id.Address != inband.DefaultAddress("leaf", plane) || id.Weights[1] != 7 {
				t.Errorf("%v has %d prefixes and the weights %v", id.Address, len(id.Prefixes), id.Weights)
			}
		}

		must(t, os.WriteFile(file, []byte("10.0.0.0/8\n10.0.0.1/8\n"), 0o600))
		must(t, last.Process.Signal(syscall.SIGHUP))
		last.await(`keeping the prefixes.*prefixes:2: .*host bits`)
		must(t, os.WriteFile(file, []byte("\ufeff fd00::/8 # ours\r\n"), 0o600))
		must(t, last.Process.Signal(syscall.SIGHUP))
		next[openflow.Experimenter](p)
		if id := identify(p); len(id.Prefixes) != 1 || id.Prefixes[0].String() != "fd00::/8" {
			t.Errorf("after a reload there are %d prefixes", len(id.Prefixes))
		}
	})
}

func TestTrafficKeepsAnIdleDataFlow(t *testing.T) {
	isolated(t, func(t *testing.T, r router) {
		r.wire("eth1", newRouter(t))
		r.run("ip link set eth1 arp off", "ip address add 10.0.0.1/24 dev eth1")
		r.start(sdn.SwitchOptions{Name: "a", Listen: listen})
		p := newPeer(t, dial(t))
		conn, err := net.Dial("udp", "10.0.0.2:9")
		must(t, err)
		defer conn.Close()
		stop := rtnltest.Repeat(t, func(int) error {
			time.Sleep(50 * time.Millisecond)
			_, err := conn.Write([]byte("data"))
			return err
		})
		// The flow with traffic has the shorter timeout, and is still the last to go.
		for last, idle := range map[byte]openflow.Seconds{2: 2, 3: 3} {
			match := openflow.Match{openflow.EthType(openflow.EtherIPv4), openflow.Host(openflow.FieldIPv4Dst, netip.AddrFrom4([4]byte{10, 0, 0, last}))}
			m := openflow.NewFlowMod(openflow.FlowAdd, 1, match, openflow.Output{Port: 1})
			m.Cookie, m.IdleTimeout, m.Flags = uint64(last), idle, openflow.SendFlowRemoved
			p.send(m)
		}
		first := next[openflow.FlowRemoved](p)
		stop()
		if second := next[openflow.FlowRemoved](p); first.Cookie != 3 || second.Reason != openflow.RemovedIdle {
			t.Errorf("removed %+v, and then %+v", first, second)
		}
	})
}

func TestPortsComeAndGo(t *testing.T) {
	isolated(t, func(t *testing.T, r router) {
		r.start(sdn.SwitchOptions{Name: "a", Listen: listen})
		p := newPeer(t, dial(t))
		arp := openflow.Match{openflow.EthType(openflow.EtherARP), openflow.Host(openflow.FieldARPTargetIP, netip.MustParseAddr("10.0.0.9"))}
		p.send(openflow.NewFlowMod(openflow.FlowAdd, 1, arp, openflow.Output{Port: openflow.PortController}), openflow.BarrierRequest{})
		next[openflow.BarrierReply](p)
		for range 2 {
			r.run("ip link add new type veth peer far", "ip link set new name eth7")
			if port := awaitPort(p, openflow.PortAdded, "eth7", false); port.No != 7 {
				t.Errorf("eth7 is port %d", port.No)
			}
			r.run("ip link set eth7 up", "ip link set far up", "ip address add 10.0.0.1/24 dev far")
			awaitPort(p, openflow.PortModified, "eth7", true)
			r.run("ip neighbour add 10.0.0.9 dev far use")
			if in := next[openflow.PacketIn](p); in.Match.InPort() != 7 {
				t.Errorf("ARP came by port %d", in.Match.InPort())
			}
			r.run("ip link set eth7 down")
			awaitPort(p, openflow.PortModified, "eth7", false)
			r.run("ip link set eth7 name eth8")
			awaitPort(p, openflow.PortDeleted, "eth7", false)
			awaitPort(p, openflow.PortAdded, "eth8", false)
			r.run("ip link del eth8")
			awaitPort(p, openflow.PortDeleted, "eth8", false)
		}
	})
}

func TestBadPeersHoldUpNoOther(t *testing.T) {
	isolated(t, func(t *testing.T, r router) {
		s := r.start(sdn.SwitchOptions{Name: "a", Listen: listen})
		deaf := newPeer(t, dial(t))
		echo, _ := openflow.Append(nil, 1, openflow.EchoRequest{Data: make([]byte, 60_000)})
		for sent := 0; ; sent += len(echo) {
			must(t, deaf.SetWriteDeadline(time.Now().Add(300*time.Millisecond)))
			if _, err := deaf.Write(echo); err != nil {
				break
			} else if sent > 200<<20 {
				t.Fatal("the switch keeps reading from a peer that does not")
			}
		}

		garbled := newPeer(t, dial(t))
		_, err := garbled.Write([]byte{4, 2, 0, 3, 0, 0, 0, 1})
		must(t, err)
		if e := next[openflow.Error](garbled); e.Code != openflow.BadLength || garbled.messages.Scan() {
			t.Errorf("got %v, or the connection is still open", e.Code)
		}

		old := dial(t)
		_, err = old.Write([]byte{1, 0, 0, 8, 0, 0, 0, 1})
		must(t, err)
		if answer, _ := io.ReadAll(old); !strings.HasSuffix(string(answer), "only OpenFlow 1.3") {
			t.Errorf("OpenFlow 1.0 is answered with %q", answer)
		}

		brief := newPeer(t, dial(t))
		brief.send(openflow.FeaturesRequest{})
		must(t, brief.Conn.(*net.TCPConn).CloseWrite())
		next[openflow.FeaturesReply](brief)
		must(t, s.stop(syscall.SIGTERM))
	})
}
