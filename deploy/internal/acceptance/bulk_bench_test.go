package acceptance

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/internal/nettest/packetcost"
)

// BenchmarkBulkFailOver cuts a link with many prefixes behind it, and reports the
// downtime of the worst of several. The stream runs on until the agents have rewritten
// every route, so loss during that counts too. It is always d's end that is set down:
// d has few routes, so the one kernel is not kept busy with those of the far end.
func BenchmarkBulkFailOver(b *testing.B) {
	for _, c := range []struct{ name, from, near, path, standby string }{
		{"standby", "c", "c", "static: c d;", "a"},
		{"upstream", "a", "b", "static: a b d;", "c"},
	} {
		for _, f := range families {
			var few float64
			for _, count := range []int{100, 10_000, 100_000} {
				b.Run(fmt.Sprintf("%s/%v/%d", c.name, f, count), func(b *testing.B) {
					sandbox(b)
					n, prefixes := up(b, diamond, lab.Settings{}), scatteredIn(f, count)
					n.spread(prefixes, true)
					watched := []netip.Addr{prefixes[0].Addr(), prefixes[count/2].Addr(), prefixes[count-1].Addr()}
					for _, dst := range watched {
						n.ip("d", "address add %v dev lo", dst)
					}
					var downtimes []float64
					for b.Loop() {
						for _, dst := range watched {
							n.awaitTrace(c.from, "dst="+dst.String(), c.path)
							n.awaitText(c.from, "/trace?dst="+dst.String(), fmt.Sprintf(`"standby":{"neighbor":%q`, c.standby))
						}
						n.idle()
						downtimes = append(downtimes, n.worstDowntime(c.from, c.near, watched).Seconds()*1e3)
						n.mend("d", c.near)
					}
					median := packetcost.Median(downtimes)
					b.ReportMetric(0, "ns/op")
					b.ReportMetric(median, "median-ms")
					b.ReportMetric(slices.Max(downtimes), "longest-ms")
					if count == 100 {
						few = median
					}
					b.ReportMetric(max(3*few, 10), "target-ms")
				})
			}
		}
	}
}

// scatteredIn is scattered for either family.
func scatteredIn(f lab.Family, count int) []netip.Prefix {
	prefixes := scattered(count)
	if f == lab.IPv6 {
		for i, p := range prefixes {
			a := p.Addr().As4()
			prefixes[i] = netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 13: a[1], a[2], a[3]}), 128)
		}
	}
	return prefixes
}

// worstDowntime cuts the link from near to d under a stream to each of d's addresses.
func (n network) worstDowntime(from, near string, watched []netip.Addr) (worst time.Duration) {
	const rate = 2000
	var streams []*probe.Probe
	for _, dst := range watched {
		stream, err := probe.Start(n.ctx(), n.Lab, from, "d", probe.Options{Family: familyOf(dst), Dst: dst, Rate: rate})
		must(n.t, err)
		defer func() { _, _ = stream.Stop() }() // The result is checked below.
		streams = append(streams, stream)
	}
	flow := func(packets int) {
		for _, stream := range streams {
			must(n.t, stream.Flowing(n.ctx(), packets))
		}
	}
	// The kernel reports some changes of link at most once a second, and herds gather only
	// a second after the last move.
	flow(rate * 3 / 2)
	n.idle()
	n.cut("d", near)
	flow(rate / 2)
	n.idle()
	flow(1)
	for _, stream := range streams {
		result, err := stream.Stop()
		must(n.t, err)
		worst = max(worst, result.Downtime)
	}
	return worst
}

const threeInLine = "a b\nb c\n"

// BenchmarkThroughput compares routers that run the agent and both bundled planes with
// routers that have static routes and no process, by turns.
func BenchmarkThroughput(b *testing.B) {
	sandbox(b)
	ours, plain := up(b, threeInLine, lab.Settings{Planes: []string{"sdn", "olsr"}}), upPlain(b)
	for _, f := range families {
		b.Run(fmt.Sprint("tcp/", f), func(b *testing.B) {
			var static, kept []float64
			for b.Loop() {
				without, with := plain.streamRate("a", "c", f), ours.streamRate("a", "c", f)
				static, kept = append(static, without), append(kept, with/without)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(packetcost.Median(static)/1e9, "Gbit/s-static")
			b.ReportMetric(100*packetcost.Median(kept), "%kept")
		})
	}
	// These come last, since they spoil the link from b to c. "net" is b's work alone.
	for _, f := range families {
		b.Run(fmt.Sprint("small/", f), func(b *testing.B) {
			// Sending a frame and discarding it at the end are measured by themselves.
			costs := func(n network) (ends, routing float64) {
				dst := []netip.AddrPort{netip.AddrPortFrom(n.router("c").Addr(f), 9)}
				ends = n.transitCost("a", "b", "c", dst, false)
				return ends, n.transitCost("a", "b", "c", dst, true) - ends
			}
			var static, extra, kept, keptNet []float64
			for b.Loop() {
				ends, without := costs(plain)
				_, with := costs(ours)
				static, extra = append(static, ends+without), append(extra, with-without)
				kept, keptNet = append(kept, (ends+without)/(ends+with)), append(keptNet, without/with)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(1e6/packetcost.Median(static), "kpps-static")
			b.ReportMetric(packetcost.Median(extra), "ns-extra")
			b.ReportMetric(100*packetcost.Median(kept), "%kept")
			b.ReportMetric(100*packetcost.Median(keptNet), "%kept-net")
		})
	}
}

// streamRate returns the bits a second of one TCP connection.
func (n network) streamRate(from, to string, f lab.Family) float64 {
	const chunk, chunks = 1 << 17, 2048
	kind := [...]string{lab.IPv4: "tcp4", lab.IPv6: "tcp6"}[f]
	address := func(router string) *net.TCPAddr { return &net.TCPAddr{IP: n.router(router).Addr(f).AsSlice()} }
	var listener net.Listener
	var sender net.Conn
	must(n.t, n.Do(to, func() (err error) {
		listener, err = net.ListenTCP(kind, address(to))
		return err
	}))
	defer listener.Close()
	must(n.t, n.Do(from, func() (err error) {
		sender, err = (&net.Dialer{LocalAddr: address(from), Timeout: patience}).Dial(kind, listener.Addr().String())
		return err
	}))
	defer sender.Close()
	receiver, err := listener.Accept()
	must(n.t, err)
	defer receiver.Close()

	start, out, in := time.Now(), make([]byte, chunk), make([]byte, chunk)
	must(n.t, receiver.SetDeadline(start.Add(patience)))
	go func() {
		for range chunks {
			_, _ = sender.Write(out) // The receiver misses what fails.
		}
	}()
	for range chunks {
		_, err := io.ReadFull(receiver, in)
		must(n.t, err)
	}
	return 8 * chunk * chunks / time.Since(start).Seconds()
}

// upPlain builds threeInLine with routes in the main tables, and no agent.
func upPlain(b *testing.B) network {
	// Each is a router, a destination and the next hop.
	routes := [][3]string{{"a", "b", "b"}, {"a", "c", "b"}, {"b", "a", "a"}, {"b", "c", "c"}, {"c", "a", "b"}, {"c", "b", "b"}}
	static := func(_ context.Context, l *lab.Lab, r lab.Router) error {
		n := network{l, b}
		for _, route := range routes {
			for _, f := range families {
				if route[0] == string(r.Name) {
					n.ip(route[0], "route add %v %s", n.router(route[1]).Addr(f), n.via(route[0], route[2], f))
				}
			}
		}
		return l.Do(string(r.Name), func() error { return os.WriteFile("/proc/sys/net/ipv6/conf/all/forwarding", []byte("1"), 0) })
	}
	plan := labtest.Plan(b, labtest.File(b, "edges", threeInLine), lab.Settings{Name: "plain"})
	l, err := lab.UpBare(b.Context(), plan, static, lab.Options{Binary: labtest.Binary(b), Timeout: patience})
	must(b, err)
	b.Cleanup(func() { must(b, l.Down()) })
	return network{l, b}
}

// link returns a router's interface towards a neighbour, and its addresses.
func (n network) link(router, neighbor string) (attrs *netlink.LinkAttrs, addrs []netlink.Addr) {
	must(n.t, n.Netlink(router, func(h *netlink.Handle) error {
		l, err := h.LinkByName(n.device(router, neighbor))
		if err == nil {
			attrs = l.Attrs()
			addrs, err = h.AddrList(l, netlink.FAMILY_ALL)
		}
		return err
	}))
	return attrs, addrs
}

// transitCost returns the nanoseconds that a small datagram takes from a router's end of
// its link to via, which forwards it to next, or else discards it as another's. From then
// on, next discards unrouted all that via forwards to it.
func (n network) transitCost(from, via, next string, destinations []netip.AddrPort, forwarded bool) (cost float64) {
	near, _ := n.link(from, via)
	in, _ := n.link(via, from)
	out, _ := n.link(via, next)
	_, gateways := n.link(next, via)
	for _, gateway := range gateways {
		entry := &netlink.Neigh{LinkIndex: out.Index, IP: gateway.IP, HardwareAddr: packetcost.Nobody, State: netlink.NUD_PERMANENT}
		must(n.t, n.Netlink(via, func(h *netlink.Handle) error { return h.NeighSet(entry) }))
	}
	to := map[bool]net.HardwareAddr{true: in.HardwareAddr, false: packetcost.Nobody}[forwarded]
	src := netip.AddrPortFrom(n.router(from).Addr(familyOf(destinations[0].Addr())), 40_000)
	var frames [][]byte
	for _, dst := range destinations {
		frames = append(frames, packetcost.Frame(to, src, dst))
	}
	must(n.t, n.Do(from, func() (err error) {
		cost, err = packetcost.Measure(near.Index, frames)
		return err
	}))
	after, _ := n.link(via, next)
	if left := after.Statistics.TxPackets - out.Statistics.TxPackets; forwarded && left < packetcost.Packets {
		n.t.Fatalf("%d packets of %d were forwarded", left, packetcost.Packets)
	}
	return cost
}
