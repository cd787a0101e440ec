package fabrictest

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/ovs"
)

// hello is long enough for a busy machine.
const hello = 100 * time.Millisecond

// A story is a test on a square with one diagonal. The controller is on a, opposite c.
func story(t *testing.T, bootstrap sdn.Bootstrap, broadcast string, body func(*network)) {
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) {
		square := labtest.File(t, "square", "a b\nb c\nc d\nd a\nb d\n")
		body(up(t, square, lab.Settings{Hello: hello, Bootstrap: bootstrap, Fabric: &lab.Fabric{Broadcast: broadcast}}))
	})
}

func TestForwarding(t *testing.T) {
	story(t, sdn.Reactive, "both", func(n *network) {
		n.checkLabels()
		n.checkBroadcasts()
		n.checkProxy(true)
		n.checkTCP()
		n.checkNoise()
		n.checkMove()
	})
}

func TestFailuresUnderTrees(t *testing.T) {
	story(t, sdn.Reactive, "trees", func(n *network) {
		n.checkProxy(false)
		n.checkCuts()
		n.checkRestart()
		n.checkDeadSwitch()
	})
}

func TestProactiveUnderProxy(t *testing.T) {
	story(t, sdn.Proactive, "proxy", func(n *network) {
		n.checkBroadcasts()
		n.checkProxy(true)
		n.checkNarrowLink()
		n.checkDeadSwitch()
	})
}

type switchView struct {
	Name  string
	Label uint32
	Tree  uint32 `json:"tree_label"`
	Next  map[string]string
}

// flow runs a stream of datagrams during a fault, and until it has recovered.
func (n *network) flow(from, to string, fault func()) probe.Result {
	n.t.Helper()
	p, err := probe.Start(n.deadline(), n.Hosts(), from, to, probe.Options{Rate: 100})
	must(n.t, err)
	fault()
	must(n.t, p.Flowing(n.deadline(), 20))
	result, err := p.Stop()
	must(n.t, err)
	return result
}

// Each link carries frames between its ends' hosts under the egress's label, and their
// broadcasts under the origin's. None is blocked, and none carries a host's bare frame.
func (n *network) checkLabels() {
	switches := map[string]switchView{}
	for _, s := range view[[]switchView](n, "/fabric") {
		switches[s.Name] = s
	}
	for _, link := range n.Links {
		a, b := string(link.A), string(link.B)
		wire, from, to := n.tap(n.Lab, a, link.AIf), n.hosts[a].mac, n.hosts[b].mac
		carried := func(start []byte) (frames [][]byte) {
			nettest.Eventually(n.t, patience, func() error {
				if frames = slices.DeleteFunc(wire.with(start), func(frame []byte) bool { return !bytes.HasPrefix(frame, start) }); len(frames) == 0 {
					return fmt.Errorf("the link from %s to %s carried nothing that starts with % x", a, b, start)
				}
				return nil
			})
			return frames
		}
		// The controller relays the stream until its flows are in place.
		n.flow(a, b, func() { carried(slices.Concat(to, from)) })
		n.broadcast(a, ethernet(everyone, from, unix.ETH_P_IP), true)
		for label, start := range map[uint32][]byte{switches[b].Label: slices.Concat(to, from), switches[a].Tree: slices.Concat(everyone, from)} {
			for _, frame := range carried(start) {
				if binary.BigEndian.Uint16(frame[12:]) != unix.ETH_P_MPLS_UC || binary.BigEndian.Uint32(frame[14:])>>12 != label {
					n.t.Fatalf("a frame from %s to %s lacks the label %d: % x", a, b, label, frame)
				}
			}
		}
	}
}

// Each host sends what DHCP, neighbour discovery and ARP would, and a frame of an unknown kind.
func (n *network) checkBroadcasts() {
	discover := []byte{0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, 0, 0, 0, 0, 255, 255, 255, 255, 0, 68, 0, 67, 0, 8, 0, 0}
	solicitation := slices.Concat([]byte{0x60, 0, 0, 0, 0, 24, 58, 255}, make([]byte, 16), net.ParseIP("ff02::1:ff00:99"), []byte{135}, make([]byte, 23))
	for name, host := range n.hosts {
		n.broadcast(name, ethernet(everyone, host.mac, unix.ETH_P_IP, discover), true)
		n.broadcast(name, ethernet(net.HardwareAddr{0x33, 0x33, 0xff, 0, 0, 0x99}, host.mac, unix.ETH_P_IPV6, solicitation), true)
		n.broadcast(name, n.request(name, netip.MustParseAddr("10.0.9.9")), true)
		n.broadcast(name, ethernet(everyone, host.mac, unix.ETH_P_802_EX1), true)
	}
}

// A request for a known address is answered, and reaches other hosts only without the proxy.
func (n *network) checkProxy(proxied bool) {
	target := n.router("c").Address
	answer := slices.Concat([]byte{0, 2}, n.hosts["c"].mac, target.AsSlice(), n.hosts["a"].mac)
	before := len(n.hosts["a"].with(answer))
	n.broadcast("a", n.request("a", target), !proxied)
	nettest.Eventually(n.t, patience, func() error {
		if len(n.hosts["a"].with(answer)) == before {
			return errors.New("the ARP request has no answer")
		}
		return nil
	})
}

// A megabyte crosses two links in segments of the full size.
func (n *network) checkTCP() {
	data := make([]byte, 1<<20)
	rand.Read(data)
	for family, header := range map[lab.Family][]byte{lab.IPv4: {8, 0, 0x45, 0, 1500 >> 8, 1500 & 255}, lab.IPv6: {1460 >> 8, 1460 & 255, unix.IPPROTO_TCP}} {
		var listener net.Listener
		var client net.Conn
		address := netip.AddrPortFrom(n.router("c").Addr(family), 5001).String()
		must(n.t, n.Hosts().Do("c", func() (err error) { listener, err = net.Listen("tcp", address); return err }))
		must(n.t, n.Hosts().Do("a", func() (err error) { client, err = net.DialTimeout("tcp", address, patience); return err }))
		server, err := listener.Accept()
		must(n.t, errors.Join(err, listener.Close(), server.SetDeadline(time.Now().Add(patience))))
		go func() {
			defer client.Close()
			_, _ = client.Write(data) // The reader finds what is missing.
		}()
		got, err := io.ReadAll(server)
		if must(n.t, errors.Join(err, server.Close())); !bytes.Equal(got, data) {
			n.t.Errorf("over %s, %d bytes arrived", family, len(got))
		}
		n.hosts["c"].await(n.t, header)
	}
}

func (n *network) metric(name string) float64 {
	body, err := n.AskController(n.t.Context(), "/metrics")
	must(n.t, err)
	value, err := lab.Figure(body, "magnalium_controller_"+name)
	must(n.t, err)
	return value
}

// The switch's meter holds a noisy host to its rate, so the controller has nothing to drop.
func (n *network) checkNoise() {
	const requests, rate, burst = 5000, 100, 200
	const hits = `fabric_arp_requests_total{result="hit"}`
	before, start, request := n.metric(hits), time.Now(), n.request("c", n.router("a").Address)
	for i := range requests {
		if n.send("c", request); i%10 == 0 {
			time.Sleep(time.Millisecond)
		}
	}
	n.broadcast("b", n.request("b", netip.MustParseAddr("10.0.9.9")), true)
	// The requests take another way to the controller, and may come later.
	nettest.Eventually(n.t, patience, func() error {
		if answered := n.metric(hits) - before; answered < burst/2 {
			return fmt.Errorf("of %d requests only %v were answered", requests, answered)
		}
		return nil
	})
	answered, allowed := n.metric(hits)-before, burst+rate*time.Since(start).Seconds()
	if dropped := n.metric(`fabric_frames_total{action="limited"}`); answered > allowed || dropped > 0 {
		n.t.Errorf("of %d requests %v were answered, where %.0f may be, and the controller dropped %v", requests, answered, allowed, dropped)
	}
}

// The host of d is plugged into c. Then it is plugged into b, while its port at c stays up.
func (n *network) checkMove() {
	replug := func(from, name, to, newName string) {
		ns, err := os.Open("/run/netns/" + n.router(to).Netns)
		must(n.t, err)
		defer ns.Close()
		n.run(from, "ovs-vsctl", "del-port", name)
		must(n.t, n.Netlink(from, func(h *netlink.Handle) error {
			link, err := h.LinkByName(name)
			if err != nil {
				return err
			}
			return errors.Join(h.LinkSetDown(link), h.LinkSetName(link, newName), h.LinkSetNsFd(link, int(ns.Fd())))
		}))
		n.run(to, "ovs-vsctl", "add-port", ovs.Bridge, newName)
		must(n.t, n.Netlink(to, func(h *netlink.Handle) error {
			return h.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: newName}})
		}))
	}
	located := func(mac net.HardwareAddr, want string) {
		type host struct{ MAC, Switch, Port string }
		hosts := view[[]host](n, "/hosts")
		if !slices.ContainsFunc(hosts, func(h host) bool { return h.MAC == mac.String() && h.Switch+"/"+h.Port == want }) {
			n.t.Errorf("%s is not at %s: %v", mac, want, hosts)
		}
	}
	replug("d", lab.HostPort, "c", "guest")
	must(n.t, n.AwaitHosts(n.deadline()))
	located(n.hosts["d"].mac, "c/guest")

	// Now c's addresses go to b's interface, as a virtual machine's would, and no port changes.
	// Its kernel must first fall silent, or a probe of a neighbour would move it back.
	must(n.t, n.Hosts().Netlink("c", func(h *netlink.Handle) error {
		return errors.Join(
			h.LinkSetARPOff(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: lab.HostInterface}}),
			os.WriteFile("/proc/sys/net/ipv6/conf/all/disable_ipv6", []byte("1"), 0),
		)
	}))
	mac := n.hosts["c"].mac
	n.send("b", ethernet(everyone, mac, unix.ETH_P_802_EX1))
	nettest.Eventually(n.t, patience, func() error {
		n.send("a", ethernet(mac, n.hosts["a"].mac, unix.ETH_P_IP, []byte("after the move")))
		if len(n.hosts["b"].with([]byte("after the move"))) == 0 {
			return errors.New("frames for the host do not come to its new port")
		}
		return nil
	})
	located(mac, "b/host")
}

// The link that is cut carries the stream, and b's control channel too.
func (n *network) checkCuts() {
	span := lab.Span{A: "a", B: "b"}
	for _, cut := range []func(lab.Span) ([]lab.Link, error){n.Cut, n.CutSilently} {
		result := n.flow("a", "b", func() {
			_, err := cut(span)
			must(n.t, err)
		})
		n.t.Log(result)
		must(n.t, n.AwaitHosts(n.deadline()))
		n.awaitNext("b", "a", "eth3")
		n.checkTrees()
		_, err := n.Mend(span)
		must(n.t, err)
		n.awaitNext("b", "a", "eth1")
	}
}

func (n *network) awaitNext(from, to, port string) {
	n.t.Helper()
	nettest.Eventually(n.t, patience, func() error {
		switches := view[[]switchView](n, "/fabric")
		if !slices.ContainsFunc(switches, func(s switchView) bool { return s.Name == from && s.Next[to] == port }) {
			return fmt.Errorf("%s does not reach %s by %s: %v", from, to, port, switches)
		}
		return nil
	})
}

// checkTrees waits until each host's broadcasts reach all others. None may do so twice meanwhile.
func (n *network) checkTrees() {
	for from, host := range n.hosts {
		nettest.Eventually(n.t, patience, func() (err error) {
			frame := ethernet(everyone, host.mac, unix.ETH_P_IPV6, []byte(rand.Text()))
			n.send(from, frame)
			time.Sleep(50 * time.Millisecond)
			for name, other := range n.hosts {
				if copies := len(other.with(frame)); copies > 1 {
					n.t.Fatalf("%s has %d copies of a broadcast from %s", name, copies, from)
				} else if copies == 0 && name != from {
					err = fmt.Errorf("broadcasts from %s do not reach %s", from, name)
				}
			}
			return err
		})
	}
}

// The switches forward without the controller, and its successor takes their hosts over.
func (n *network) checkRestart() {
	must(n.t, n.AwaitHosts(n.deadline()))
	n.checkTrees()
	result := n.flow("b", "d", func() {
		must(n.t, n.KillAgent("a"))
		must(n.t, n.StartAgent(n.deadline(), "a"))
	})
	if hosts := n.metric("fabric_hosts"); result.Lost > 0 || hosts != 4 {
		n.t.Errorf("there are %v hosts, and of the stream: %v", hosts, result)
	}
}

// The switch between a and c is killed. Its links keep their carrier.
func (n *network) checkDeadSwitch() {
	victim := map[string]string{"eth1": "b", "eth2": "d"}[view[[]switchView](n, "/fabric")[0].Next["c"]]
	n.t.Log(n.flow("a", "c", func() {
		daemon := labtest.Daemon(n.t, n.Lab, victim, "ovs-vswitchd")
		must(n.t, daemon.Signal(syscall.SIGKILL))
		daemon.Ended(time.Now().Add(patience))
	}))
	delete(n.hosts, victim)
	must(n.t, n.AwaitHosts(n.deadline(), slices.DeleteFunc(slices.Clone(n.Routers), func(r lab.Router) bool { return string(r.Name) == victim })...))
	n.checkTrees()
}

func (n *network) checkNarrowLink() {
	span := lab.Span{A: "c", B: "b"}
	_, err := n.Cut(span)
	must(n.t, err)
	n.awaitNext("c", "b", "eth2")
	must(n.t, n.Netlink("c", func(h *netlink.Handle) error {
		return h.LinkSetMTU(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "eth1"}}, 1500)
	}))
	_, err = n.Mend(span)
	must(n.t, err)
	nettest.Eventually(n.t, patience, func() error {
		_, err := n.AskController(n.t.Context(), "/healthz")
		if text := fmt.Sprint(err); !strings.Contains(text, "c/eth1 loses full-size frames") || strings.Contains(text, "a/eth") {
			return fmt.Errorf("the controller says: %s", text)
		}
		return nil
	})
}
