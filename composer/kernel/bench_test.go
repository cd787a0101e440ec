package kernel

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// benchRig returns a router with the links a and b. It changes the routes of its
// namespace, so the benchmarks run only in a new one:
//
//	go test -exec 'unshare -rn' -run '^$' -bench . ./composer/kernel
func benchRig(b *testing.B) *rig {
	links, err := netlink.LinkList()
	if err != nil || len(links) != 1 || links[0].Attrs().Flags&net.FlagUp != 0 {
		b.Skip("needs a new network namespace: add -exec 'unshare -rn'")
	}
	must(b, netlink.LinkSetUp(links[0]))
	r := &rig{a: rtnltest.NewWire(b, "a"), b: rtnltest.NewWire(b, "b")}
	b.Cleanup(func() {
		_, err := Flush()
		must(b, errors.Join(err, netlink.LinkDel(r.a.Near), netlink.LinkDel(r.b.Near), netlink.LinkSetDown(links[0])))
	})
	r.open(b)
	r.Configure(setup)
	return r
}

func BenchmarkApply(b *testing.B) {
	const count = 100_000
	r := benchRig(b)
	for _, f := range []struct {
		name, gateway string
		host          func(int) netip.Prefix
	}{{"IPv4", "10.0.0.1", rtnltest.Host}, {"IPv6", "fe80::1", rtnltest.Host6}} {
		r.gateway = f.gateway
		add, remove := hosts(count, f.host, r.forward(r.a, r.b)), hosts(count, f.host, route.Entry{})
		b.Run(f.name+"/install", func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				r.Apply(remove)
				before := heap()
				b.StartTimer()
				r.Apply(add)
				b.StopTimer()
				b.ReportMetric((heap()-before)/1e6, "MB")
				b.StartTimer()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*3*count), "ns/route")
		})
		r.Apply(add)
		entries := []route.Entry{r.forward(r.b), r.forward(r.a, r.b)}
		b.Run(f.name+"/one", func(b *testing.B) {
			for n := 0; b.Loop(); n++ {
				r.set(add[0].Match, entries[n%2])
			}
		})
		b.Run(f.name+"/audit", func(b *testing.B) {
			var longest time.Duration
			stop := rtnltest.Repeat(b, func(n int) error {
				rtnl.Pause(b.Context(), 5*time.Millisecond)
				start := time.Now()
				r.set(add[0].Match, entries[n%2])
				longest = max(longest, time.Since(start))
				return nil
			})
			for b.Loop() {
				must(b, r.auditRoutes(b.Context()))
			}
			stop()
			b.ReportMetric(longest.Seconds()*1e3, "ms/slowest-Apply")
		})
		r.Apply(remove)
	}
	if s := r.Status(); s.Errors != 0 {
		b.Errorf("%+v", s)
	}
}

func heap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}
