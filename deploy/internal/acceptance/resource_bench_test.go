package acceptance

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
)

// BenchmarkFailOverUnderChurn cuts b-d under a stream from a to d. There b has no standby,
// so both agents must act. It does so while all is quiet, and then while the lower plane of
// both rewrites its routes. Those lead either to nobody's prefixes, or to c's, so that every
// rewrite also changes paths that the neighbours must be told.
func BenchmarkFailOverUnderChurn(b *testing.B) {
	prefixes := scattered(50_000)
	for _, owned := range []bool{false, true} {
		for _, enabled := range []bool{true, false} {
			b.Run(fmt.Sprintf("owned=%v/resources=%v", owned, enabled), func(b *testing.B) {
				sandbox(b)
				n := up(b, diamond, lab.Settings{})
				for _, r := range n.Routers {
					n.reload(string(r.Name), func(c *lab.Config) { c.Resources.Enabled = &enabled })
				}
				if owned {
					for _, route := range [][2]string{{"a", "c"}, {"b", "a"}, {"d", "c"}} {
						n.fill(route[0], "static", prefixes, route[1])
					}
					n.reload("c", func(c *lab.Config) { c.Prefixes = append(c.Prefixes, prefixes...) })
					for _, r := range []string{"a", "b", "d"} {
						n.awaitMetric(r, `plane_carried_sets{plane="static"}`, float64(len(prefixes)+6))
					}
				}
				scripts := map[string]string{"a": n.churn("a", prefixes, "b", "c"), "b": n.churn("b", prefixes, "d", "a")}
				var quiet, busy []time.Duration
				for b.Loop() {
					quiet = append(quiet, n.failOver())
				}
				for router, script := range scripts {
					n.script(router, script)
				}
				for router := range scripts {
					n.awaitLowerPlane(router, "flooding", func(p lowerPlane) bool { return p.Rules >= len(prefixes) })
				}
				for range quiet {
					busy = append(busy, n.failOver())
				}
				b.ReportMetric(0, "ns/op")
				for name, gaps := range map[string][]time.Duration{"quiet": quiet, "busy": busy} {
					slices.Sort(gaps)
					b.ReportMetric(gaps[len(gaps)/2].Seconds()*1000, name+"-median-ms")
					b.ReportMetric(gaps[len(gaps)-1].Seconds()*1000, name+"-longest-ms")
				}
			})
		}
	}
}

// failOver returns the longest gap in a stream from a to d when b-d is cut, and mends that.
func (n network) failOver() time.Duration {
	n.settle("a", "d", "static: a b d;")
	n.awaitText("a", "/trace?dst="+n.router("d").Address.String(), `"standby":{"neighbor":"c"`)
	stream, err := probe.Start(n.ctx(), n.Lab, "a", "d", probe.Options{Rate: 10_000})
	must(n.t, err)
	// The kernel reports some changes of link at most once a second.
	must(n.t, stream.Flowing(n.ctx(), 20_000))
	n.cut("d", "b")
	must(n.t, stream.Flowing(n.ctx(), 1000))
	result, err := stream.Stop()
	must(n.t, err)
	n.mend("d", "b")
	return result.LongestGap
}
