package datapath

import (
	"net/netip"
	"runtime"
	"testing"

	"github.com/magnalium/magnalium/cp/internal/inband"
	of "github.com/magnalium/magnalium/cp/internal/openflow"
)

// BenchmarkLargeTable fills a table with data flows, and reports what each one keeps.
func BenchmarkLargeTable(b *testing.B) {
	const flows = 100_000
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	for range b.N {
		r, before := newRig(b, inband.None), heap()
		for i := range flows {
			dst := netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)})
			raw, _ := of.Append(nil, 1, of.NewFlowMod(of.FlowAdd, 1, of.Match{ipv4, of.Host(of.FieldIPv4Dst, dst)}, to(1)))
			r.Message(r.now, 1, raw)
			r.Drain()
		}
		b.ReportMetric((heap()-before)/flows, "B/flow")
		runtime.KeepAlive(r)
	}
}
