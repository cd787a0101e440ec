package fabrictest

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/namespace"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/ovs"
)

// slow is the hello that gives a heartbeat of one second.
const slow = 200 * time.Millisecond

func ring(b *testing.B, s lab.Settings, broadcast string) *network {
	if !namespace.Privileged() {
		nettest.Skipf(b, "needs root")
	}
	s.Name, s.Fabric = fmt.Sprint("bench", os.Getpid()), &lab.Fabric{Broadcast: broadcast}
	return up(b, "ring:4", s)
}

// BenchmarkRecovery cuts a link under a stream each way between the hosts at its ends, and
// reports the longer gap. The controller, and the spanning tree's root, are on r1.
func BenchmarkRecovery(b *testing.B) {
	settings := map[string]lab.Settings{
		"reactive-250ms": {}, "proactive-250ms": {Bootstrap: sdn.Proactive}, "stp": {}, "rstp": {},
		"reactive-1s": {Hello: slow}, "proactive-1s": {Bootstrap: sdn.Proactive, Hello: slow},
	}
	for _, protocol := range slices.Sorted(maps.Keys(settings)) {
		for _, span := range []lab.Span{{A: "r1", B: "r2"}, {A: "r2", B: "r3"}} {
			for _, kind := range []string{"carrier", "silent"} {
				b.Run(fmt.Sprintf("%s/%s-%s/%s", protocol, span.A, span.B, kind), func(b *testing.B) {
					n := ring(b, settings[protocol], "")
					// The control paths are shortened five intervals after a change.
					rest := func() { n.awaitNext(span.B, span.A, "eth1"); time.Sleep(6 * n.Interval()) }
					if strings.HasSuffix(protocol, "stp") {
						n.spanningTree(protocol)
						rest = n.awaitTree
					}
					var gaps []float64
					for b.Loop() {
						rest()
						gaps = append(gaps, n.outage(span, kind == "silent").Seconds())
					}
					slices.Sort(gaps)
					b.ReportMetric(0, "ns/op")
					b.ReportMetric(gaps[len(gaps)/2], "median-s")
					b.ReportMetric(gaps[len(gaps)-1], "max-s")
				})
			}
		}
	}
}

func (n *network) outage(span lab.Span, silent bool) (gap time.Duration) {
	var probes []*probe.Probe
	for _, ends := range [][2]string{{span.A, span.B}, {span.B, span.A}} {
		p, err := probe.Start(n.deadline(), n.Hosts(), ends[0], ends[1], probe.Options{Rate: 200})
		must(n.t, err)
		probes = append(probes, p)
	}
	cut := n.Cut
	if silent {
		cut = n.CutSilently
	}
	_, err := cut(span)
	must(n.t, err)
	for _, p := range probes {
		must(n.t, p.Flowing(n.deadline(), 100))
	}
	for _, p := range probes {
		result, err := p.Stop()
		must(n.t, err)
		gap = max(gap, result.LongestGap)
	}
	_, err = n.Mend(span)
	must(n.t, err)
	return gap
}

// spanningTree makes learning bridges of the switches, with the default timers. They
// forward nothing until the tree has blocked a port.
func (n *network) spanningTree(protocol string) {
	must(n.t, n.StopAgent("r1"))
	for i, r := range n.Routers {
		name := string(r.Name)
		n.run(name, "ovs-vsctl", "del-controller", ovs.Bridge)
		n.run(name, "ovs-ofctl", "del-flows", ovs.Bridge)
		n.run(name, "ovs-vsctl", "set", "Port", lab.HostPort, "other_config:rstp-port-admin-edge=true", "--",
			"set", "Bridge", ovs.Bridge, protocol+"_enable=true", fmt.Sprintf("other_config:%s-priority=%d", protocol, 4096*(i+1)))
	}
	n.awaitTree()
	for _, r := range n.Routers {
		n.run(string(r.Name), "ovs-ofctl", "add-flow", ovs.Bridge, "actions=NORMAL")
	}
}

// awaitTree waits until every port forwards but r3's towards r4.
func (n *network) awaitTree() {
	nettest.Eventually(n.t, 2*patience, func() error {
		time.Sleep(time.Second)
		var states string
		for _, r := range n.Routers {
			states += strings.ToLower(n.run(string(r.Name), "ovs-vsctl", "--columns=status,rstp_status", "list", "Port"))
		}
		blocked := strings.ToLower(n.run("r3", "ovs-vsctl", "get", "Port", "eth2", "status", "rstp_status"))
		if strings.Count(states, "state=forwarding") != 2*len(n.Links)+len(n.Routers)-1 || !strings.Contains(blocked, "alternate") {
			return errors.New("the tree is not whole:\n" + states)
		}
		return nil
	})
}

// BenchmarkARP counts the frames that a request from r3 for r2's address, and its answer,
// put on the links between switches and on those to hosts. What the network sends in
// as long a time at rest is taken off.
func BenchmarkARP(b *testing.B) {
	// Requests are far enough apart to share no TCP acknowledgement.
	const pause = 300 * time.Millisecond
	for _, name := range []string{"proxy-hit", "proxy-miss", "trees"} {
		b.Run(name, func(b *testing.B) {
			mode, _, _ := strings.Cut(name, "-")
			n := ring(b, lab.Settings{Hello: slow}, mode)
			answer := slices.Concat([]byte{0, 2}, n.hosts["r2"].mac)
			// The kernels' own checks of their neighbours are over by then.
			time.Sleep(10 * time.Second)
			target, answers := n.router("r2").Address, len(n.hosts["r3"].with(answer))
			before, start := n.frames(), time.Now()
			for b.Loop() {
				if name == "proxy-miss" {
					target = n.alias("r2", target)
				}
				n.send("r3", n.request("r3", target))
				time.Sleep(pause)
			}
			// Both times are a whole number of heartbeats.
			time.Sleep(time.Until(start.Add(time.Since(start).Truncate(n.Interval()) + n.Interval())))
			busy, after := time.Since(start), n.frames()
			if answers = len(n.hosts["r3"].with(answer)) - answers; answers < b.N {
				b.Fatalf("%d of %d requests were answered", answers, b.N)
			}
			time.Sleep(busy)
			rest := n.frames()
			b.ReportMetric(0, "ns/op")
			for i, unit := range []string{"link-frames", "link-bytes", "host-frames"} {
				b.ReportMetric((after[i]-before[i]-(rest[i]-after[i]))/float64(b.N), unit)
			}
		})
	}
}

// alias gives a host an address that the controller has not seen.
func (n *network) alias(router string, last netip.Addr) netip.Addr {
	address := last.Next()
	if first := netip.MustParseAddr("10.0.1.0"); address.Less(first) {
		address = first
	}
	must(n.t, n.Hosts().Netlink(router, func(h *netlink.Handle) error {
		device := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: lab.HostInterface}}
		return h.AddrAdd(device, &netlink.Addr{IPNet: &net.IPNet{IP: address.AsSlice(), Mask: net.CIDRMask(32, 32)}})
	}))
	return address
}

// frames returns the frames and bytes that switches have sent each other, and the frames
// that they have sent to hosts.
func (n *network) frames() (counts [3]float64) {
	for _, r := range n.Routers {
		must(n.t, n.Netlink(string(r.Name), func(h *netlink.Handle) error {
			links, err := h.LinkList()
			for _, link := range links {
				if a := link.Attrs(); a.Name == lab.HostPort {
					counts[2] += float64(a.Statistics.TxPackets)
				} else if link.Type() == "veth" {
					counts[0] += float64(a.Statistics.TxPackets)
					counts[1] += float64(a.Statistics.TxBytes)
				}
			}
			return err
		}))
	}
	return counts
}
