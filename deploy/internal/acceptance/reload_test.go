package acceptance

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

func TestReloadOfPlanesLosesNoPacket(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{Planes: []string{"static"}, NoRepair: true, Grace: new(shortGrace)})
		n.settle("a", "d", "static: a b d;")
		for _, f := range families {
			n.ip("a", "route add %v %s table 150", n.router("d").Addr(f), n.via("a", "c", f))
		}
		tr := n.traffic("a", "d")
		n.reload("a", func(c *lab.Config) { c.Planes[0].Table = 150 })
		n.settle("a", "d", "static: a c d;")
		n.awaitMetric("a", `plane_rules{plane="static"}`, 2)
		tr.flowFor(shortGrace)

		// No other router runs a plane of this name, so it is good for one hop only.
		n.reload("a", func(c *lab.Config) { c.Planes = []lab.PlaneConfig{{Name: "other", Table: n.table("static")}} })
		n.settle("a", "d", "delivered by other: a b d; other black-hole;")
		n.reload("a", func(c *lab.Config) { c.Planes = append(c.Planes, lab.PlaneConfig{Name: "static", Table: 150}) })
		n.settle("a", "d", "delivered by static: a c d;")
		tr.lostNothing()
	})
}

func TestReloadChangesPreferenceAndPrefixes(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{})
		n.settle("a", "d", "static: a b d;")
		tr := n.traffic("a", "d")
		n.reload("a", func(c *lab.Config) { slices.Reverse(c.Planes) })
		n.settle("a", "d", "delivered by backup: a c d; backup ok; static ok;")
		for _, r := range n.Routers {
			n.reload(string(r.Name), func(c *lab.Config) { c.Hello *= 2 })
		}

		extra := netip.MustParsePrefix("192.0.2.1/32")
		must(t, n.PutRoute("a", "static", extra, "b"))
		n.own("b", extra)
		n.arrives("a", "b", netip.AddrPortFrom(extra.Addr(), 9), "")
		// The trace lags the kernel, and said "dropped" before the prefix came too.
		n.awaitTrace("a", "dst=192.0.2.1", "delivered")
		n.reload("b", func(c *lab.Config) { c.Prefixes = c.Prefixes[:2] })
		n.awaitTrace("a", "dst=192.0.2.1", "dropped")
		if left := n.installed("a"); strings.Contains(left, "192.0.2.1") {
			t.Errorf("the prefix is left:\n%s", left)
		}
		tr.lostNothing()
	})
}

func TestBadReloadChangesNothing(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{})
		n.settle("a", "b", "static: a b;")
		n.awaitRest()
		file, installed, tr := n.router("a").Config, n.installed("a"), n.traffic("a", "b")
		good, err := os.ReadFile(file)
		must(t, err)
		monitor := n.monitor("a")
		monitor.await("a started")
		for _, c := range []struct{ old, bad, cause string }{
			{"10.0.0.1/32", "10.36.149.229/6", "host bits"},
			{"name: a", "name: z", "needs a restart"},
			{"name: a", "name: [a", "not valid YAML"},
			{"/key", "/no-key", "no such file"},
			{"127.0.0.1:7181", "192.0.2.1:7181", "cannot serve HTTP"},
			{string(good), "", "empty"},
		} {
			// The change of table must not happen either.
			bad := strings.ReplaceAll(strings.Replace(string(good), c.old, c.bad, 1), "table: 101", "table: 150")
			must(t, os.WriteFile(file, []byte(bad), 0o600))
			n.hangUp("a", "refused")
			must(t, contains(n.get("a", "/healthz"), "degraded", c.cause))
			must(t, contains(n.get("a", "/planes"), "table 101"))
			monitor.await(c.cause)
		}
		must(t, os.WriteFile(file, good, 0o600))
		n.hangUp("a", "ok")
		must(t, contains(n.get("a", "/healthz"), `"status":"ok"`))
		if got := n.installed("a"); got != installed {
			t.Errorf("the kernel has\n%swant\n%s", got, installed)
		}
		tr.lostNothing()
	})
}

func TestReloadMovesHTTP(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{})
		config := n.router("a").Config
		// The first shares its port with the address before it.
		must(t, n.Configure("a", func(c *lab.Config) { c.Listen = ":7181" }))
		must(t, n.SignalAgent("a", syscall.SIGHUP))
		n.awaitLog("a", "the configuration was reloaded")
		must(t, contains(n.magnalium("a", "show", "planes", "--config", config).stdout, "static"))
		must(t, n.Configure("a", func(c *lab.Config) { c.Listen = "[::1]:8000" }))
		must(t, n.SignalAgent("a", syscall.SIGHUP))
		n.eventually(func() error { return contains(n.magnalium("a", "show", "planes", "--config", config).stdout, "static") })
		n.eventually(func() error {
			if o := n.magnalium("a", "show", "planes"); o.status != 1 || !strings.Contains(o.stderr, "no agent answers at 127.0.0.1:7181") {
				return fmt.Errorf("at the old address: %+v", o)
			}
			return nil
		})
	})
}
