package acceptance

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/internal/nettest"
)

// sandbox stands in for nettest.Isolate, which cannot carry a benchmark's results.
func sandbox(b *testing.B) {
	b.Helper()
	links, err := netlink.LinkList()
	must(b, err)
	// A container's first process is also 1, but its interfaces are up.
	if os.Getpid() != 1 || slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().RawFlags&unix.IFF_UP != 0 }) {
		nettest.Skipf(b, "needs namespaces of its own: add -exec 'unshare -rnpf --mount-proc'")
	}
	must(b, unix.Mount("tmpfs", "/run", "tmpfs", 0, ""))
	b.Cleanup(func() { must(b, unix.Unmount("/run", unix.MNT_DETACH)) })
}

// megabytes returns a line of each agent's status file, such as VmRSS, in 10⁶ bytes.
func (n network) megabytes(field string) []float64 {
	n.t.Helper()
	var sizes []float64
	for _, r := range n.Status().Routers {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.PID))
		must(n.t, err)
		_, value, _ := strings.Cut(string(status), field+":")
		var kibibytes float64
		_, err = fmt.Sscan(value, &kibibytes)
		must(n.t, err)
		sizes = append(sizes, kibibytes*1024/1e6)
	}
	return sizes
}

// processorTime is the total of all the agents, without their planes.
func (n network) processorTime() (total time.Duration) {
	n.t.Helper()
	for _, r := range n.Status().Routers {
		// This is what clock_getcpuclockid(3) returns.
		clock := int32(^r.PID<<3 | 2)
		var used unix.Timespec
		must(n.t, unix.ClockGettime(clock, &used))
		total += time.Duration(used.Nano())
	}
	return total
}

func BenchmarkIdleAS1755(b *testing.B) {
	const window = 20 * time.Second
	sandbox(b)
	n := upAS1755(b)
	for _, r := range n.Routers {
		n.awaitText(string(r.Name), "/planes", `"right":172,"wrong":0,"carries":172`, `"right":172,"wrong":0,"carries":0`)
	}
	before := n.processorTime()
	for b.Loop() {
		time.Sleep(window)
	}
	b.ReportMetric(float64(n.processorTime()-before)/float64(b.Elapsed()), "cores")
	b.ReportMetric(slices.Min(n.megabytes("VmRSS")), "least-MB")
	b.ReportMetric(slices.Max(n.megabytes("VmRSS")), "most-MB")
	b.ReportMetric(slices.Max(n.megabytes("VmHWM")), "peak-MB")
	b.ReportMetric(slices.Max(n.megabytes("RssAnon")), "most-private-MB")
}

func BenchmarkPrefixes(b *testing.B) {
	for _, live := range []bool{false, true} {
		var small time.Duration
		for _, count := range []int{10_000, 100_000} {
			b.Run(fmt.Sprintf("live=%v/%d", live, count), func(b *testing.B) {
				sandbox(b)
				var total time.Duration
				var peak float64
				for b.Loop() {
					n := up(b, diamond, lab.Settings{Hello: 100 * time.Millisecond})
					total += n.spread(scattered(count), live)
					peak = max(peak, slices.Max(n.megabytes("VmHWM")))
					must(b, n.Down())
				}
				mean := total / time.Duration(b.N)
				b.ReportMetric(float64(mean), "ns/op")
				b.ReportMetric(peak, "peak-MB")
				if count == 10_000 {
					small = mean
				} else if small > 0 {
					b.ReportMetric(float64(mean)/float64(small), "times-10000")
				}
			})
		}
	}
}

// spread gives d some prefixes and both planes routes to them, and returns the time
// until every kernel forwards them all. Live agents see the routes being added and
// then d reloads; otherwise the agents start with the tables full.
func (n network) spread(prefixes []netip.Prefix, live bool) time.Duration {
	each := func(f func(router string) error) {
		for _, r := range n.Routers {
			must(n.t, f(string(r.Name)))
		}
	}
	signal := func(sig syscall.Signal) { each(func(r string) error { return n.SignalAgent(r, sig) }) }
	must(n.t, n.Configure("d", func(c *lab.Config) { c.Prefixes = append(c.Prefixes, prefixes...) }))
	if !live {
		each(n.StopAgent)
	}
	start := time.Now()
	for _, route := range [][3]string{{"a", "b", "c"}, {"b", "d", "a"}, {"c", "d", "d"}} {
		n.fill(route[0], "static", prefixes, route[1])
		n.fill(route[0], "backup", prefixes, route[2])
	}
	if live {
		must(n.t, n.SignalAgent("d", syscall.SIGHUP))
	} else {
		start = time.Now()
		each(func(r string) error { return n.StartAgent(n.ctx(), r) })
	}

	var took time.Duration
	for !n.forwardsAll(prefixes, false) || func() bool {
		// The agents are held while the routes are counted, so that the time is exact.
		signal(syscall.SIGSTOP)
		defer signal(syscall.SIGCONT)
		took = time.Since(start)
		return !n.forwardsAll(prefixes, true)
	}() {
		if time.Since(start) > largePatience {
			n.t.Fatal("the prefixes are not in the kernels")
		}
		time.Sleep(10 * time.Millisecond)
	}
	// The peak of memory must cover what follows, such as the standbys.
	for _, r := range []string{"a", "b", "c"} {
		n.awaitMetric(r, `plane_carried_sets{plane="static"}`, float64(len(prefixes)+6))
	}
	return took
}

// forwardsAll looks up a sample of the prefixes in each kernel, or counts them all.
func (n network) forwardsAll(prefixes []netip.Prefix, exact bool) bool {
	const sample, agentTable, firstHop = 20, 7181, 10
	for _, r := range []string{"a", "b", "c"} {
		missing := 0
		must(n.t, n.Netlink(r, func(h *netlink.Handle) error {
			if exact {
				missing = len(prefixes)
				return h.RouteListFilteredIter(netlinkFamily(familyOf(prefixes[0].Addr())), &netlink.Route{Table: agentTable}, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
					if r.Priority == firstHop && r.Dst.IP[0] == prefixes[0].Addr().AsSlice()[0] {
						missing--
					}
					return true
				})
			}
			for i := len(prefixes) - 1; i >= 0 && missing == 0; i -= len(prefixes) / sample {
				if _, err := h.RouteGet(prefixes[i].Addr().AsSlice()); err != nil {
					missing++
				}
			}
			return nil
		}))
		if missing != 0 {
			return false
		}
	}
	return true
}

// In both cases the far end is set down, so the near one sees what a pulled cable
// would show. The ingress has a standby; the transit router has none, and must tell it.
func BenchmarkCarrierLoss(b *testing.B) {
	for _, c := range []struct{ name, near, far string }{{"ingress", "a", "b"}, {"transit", "b", "d"}} {
		b.Run(c.name, func(b *testing.B) {
			sandbox(b)
			n := up(b, diamond, lab.Settings{Hello: 100 * time.Millisecond})
			var lost []int
			var gaps []time.Duration
			for b.Loop() {
				n.settle("a", "d", "static: a b d;")
				n.awaitText("a", "/trace?dst="+n.router("d").Address.String(), `"standby":{"neighbor":"c"`)
				stream, err := probe.Start(n.ctx(), n.Lab, "a", "d", probe.Options{Rate: 10_000})
				must(b, err)
				// The kernel reports some changes of link at most once a second.
				must(b, stream.Flowing(n.ctx(), 11_000))
				n.cut(c.far, c.near)
				must(b, stream.Flowing(n.ctx(), 1000))
				result, err := stream.Stop()
				must(b, err)
				lost, gaps = append(lost, result.Lost), append(gaps, result.LongestGap)
				n.mend(c.far, c.near)
			}
			slices.Sort(lost)
			slices.Sort(gaps)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(lost[b.N/2]), "median-lost")
			b.ReportMetric(float64(lost[b.N-1]), "most-lost")
			b.ReportMetric(gaps[b.N/2].Seconds()*1000, "median-gap-ms")
			b.ReportMetric(gaps[b.N-1].Seconds()*1000, "longest-gap-ms")
		})
	}
}
