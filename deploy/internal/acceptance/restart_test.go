package acceptance

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

func TestKilledAgentLosesNoPacket(t *testing.T) {
	t.Parallel()
	for _, victim := range []struct{ role, name, watcher string }{{"ingress", "a", "b"}, {"transit", "d", "b"}, {"destination", "h", "g"}} {
		for _, repair := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s,repair=%v", victim.role, repair), func(t *testing.T) {
				isolate(t, func(t *testing.T) {
					n := up(t, "paper", lab.Settings{Hello: quickHello, Grace: new(time.Minute), NoRepair: !repair})
					n.settle("a", "h", byStatic)
					tr := n.traffic("a", "h")
					for _, missed := range []bool{false, true, false} {
						must(t, n.KillAgent(victim.name))
						if missed {
							n.awaitText(victim.watcher, "/neighbors", `"state":"lost"`)
							tr.flowFor(quickHello)
						}
						must(t, n.StartAgent(n.ctx(), victim.name))
						n.settle(victim.name, "k", "delivered by static")
						n.settle("a", "h", byStatic)
					}
					tr.lostNothing()
				})
			})
		}
	}
}

func TestAllAgentsRestartAtOnce(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{Grace: new(time.Minute)})
		n.settle("a", "d", "static: a b d;")
		tr := n.traffic("a", "d")
		for _, r := range n.Routers {
			must(t, n.KillAgent(string(r.Name)))
		}
		for _, r := range n.Routers {
			must(t, n.StartAgent(n.ctx(), string(r.Name)))
			tr.flowFor(0)
		}
		n.settle("a", "d", "static: a b d;")
		tr.lostNothing()
	})
}

func TestRestartSweepsOnlyWhatWasWithdrawn(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{Grace: new(2 * shortGrace)})
		withdrawn := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::/32")}
		n.reload("b", func(c *lab.Config) { c.Prefixes = append(c.Prefixes, withdrawn...) })
		for _, p := range withdrawn {
			must(t, n.PutRoute("a", "static", p, "b"))
			n.awaitTrace("a", "dst="+p.Addr().String(), "delivered by static")
		}
		must(t, contains(n.installed("a"), "192.0.2.0/24 via", "2001:db8::/32 via"))
		n.ip("a", "route add blackhole 198.51.100.0/24 table 7181 proto static")
		n.ip("a", "rule add to 198.51.100.0/24 table 7181 priority 7000")

		tr := n.traffic("a", "b")
		must(t, n.KillAgent("a"))
		n.reload("b", func(c *lab.Config) {
			c.Prefixes = slices.DeleteFunc(c.Prefixes, func(p netip.Prefix) bool { return slices.Contains(withdrawn, p) })
		})
		must(t, n.StartAgent(n.ctx(), "a"))
		n.eventually(func() error {
			if left := n.installed("a"); strings.Contains(left, "192.0.2.") || strings.Contains(left, "2001:db8:") {
				return fmt.Errorf("a withdrawn prefix is left:\n%s", left)
			}
			return nil
		})
		tr.lostNothing()
		must(t, contains(n.ip("a", "route show table 7181"), "blackhole 198.51.100.0/24"))
		must(t, contains(n.ip("a", "rule"), "7000:"))
	})
}

func TestTwoRoutersWithOneNameAreReported(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\nb c\nc d\n", lab.Settings{})
		must(t, n.Configure("d", func(c *lab.Config) { c.Name = "a" }))
		must(t, n.RestartAgent(n.ctx(), "d"))
		n.awaitText("a", "/healthz", "another router is also named a")

		must(t, n.Configure("d", func(c *lab.Config) { c.Name = "d" }))
		must(t, n.RestartAgent(n.ctx(), "d"))
		n.settle("a", "d", "delivered by static: a b c d;")
		n.settle("d", "a", "delivered by static: d c b a;")
	})
}
