package acceptance

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/rtnl"
)

func TestEveryModelledRouteCarriesPackets(t *testing.T) {
	isolate(t, func(t *testing.T) {
		// With one plane and no repair, only the route under test can deliver.
		n := up(t, diamond, lab.Settings{Planes: []string{"static"}, NoRepair: true})
		n.steer("b", "static", "d", "")
		device, table := n.device("a", "c"), n.table("static")
		for _, f := range families {
			dst, viaB, viaC := n.router("d").Addr(f), n.via("a", "b", f), n.via("a", "c", f)
			id := 10 * (int(f) + 1)
			n.ip("a", "nexthop add id %d %s", id, viaB)
			n.ip("a", "nexthop add id %d %s", id+1, viaC)
			n.ip("a", "nexthop add id %d group %d/%d", id+2, id, id+1)
			kinds := [][]string{
				{"nexthop " + viaB + " nexthop " + viaC},
				{"dev " + device},
				{fmt.Sprintf("via %v dev %s onlink", n.router("c").Addr(f), device)},
				{fmt.Sprint("nhid ", id+1)},
				{fmt.Sprint("nhid ", id+2)},
				{viaB + " metric 20", viaC + " metric 10"},
			}
			if f == lab.IPv4 {
				kinds = append(kinds, []string{fmt.Sprintf("via inet6 %v dev %s", n.gateway("a", "c", lab.IPv6), device)})
			}
			added := 1
			for _, routes := range kinds {
				t.Log(dst, routes)
				for range added {
					n.ip("a", "route del %v table %d", dst, table)
				}
				added = len(routes)
				n.awaitTrace("a", "dst="+dst.String(), "static black-hole")
				for _, route := range routes {
					n.ip("a", "route add %v table %d %s", dst, table, route)
				}
				n.awaitTrace("a", "dst="+dst.String(), "delivered by static: a c d; static ok;")
				n.arrives("a", "d", netip.AddrPortFrom(dst, 9), n.device("d", "c"))
			}
		}
	})
}

func TestUnmodelledRouteIsReportedAndNeverVerified(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{})
		dst := n.router("d").Address
		route := fmt.Sprintf("%v tos 0x10 %s table %d", dst, n.via("b", "a", lab.IPv4), n.table("static"))
		n.ip("b", "route add %s", route)
		n.awaitTrace("a", "dst="+dst.String(), "delivered by backup: a c d; static black-hole;")
		n.awaitText("b", "/healthz", "degraded", dst.String(), "is not modelled")
		n.awaitMetric("b", `plane_unmodelled_rules{plane="static"}`, 1)
		must(t, contains(n.magnalium("b", "show", "planes").stdout, "Problem: plane static: "))

		n.ip("b", "route del %s", route)
		n.settle("a", "d", "static: a b d;")
		n.awaitText("b", "/healthz", `"status":"ok"`)
	})
}

// scattered returns host prefixes of which no two are adjacent, so none can merge.
func scattered(count int) []netip.Prefix {
	prefixes := make([]netip.Prefix, count)
	for i := range prefixes {
		v := 2 * i
		prefixes[i] = netip.PrefixFrom(netip.AddrFrom4([4]byte{100, 64 + byte(v>>16), byte(v >> 8), byte(v)}), 32)
	}
	return prefixes
}

// fill gives a plane on a router routes of one family to a neighbour.
func (n network) fill(router, plane string, prefixes []netip.Prefix, neighbor string) {
	n.t.Helper()
	table, gateway, device := n.table(plane), n.gateway(router, neighbor, familyOf(prefixes[0].Addr())), n.device(router, neighbor)
	must(n.t, n.Do(router, func() error {
		link, err := net.InterfaceByName(device)
		if err != nil {
			return err
		}
		w, err := rtnl.NewWriter()
		if err != nil {
			return err
		}
		defer w.Close()
		hops := []rtnl.Hop{{IfIndex: ident.IfIndex(link.Index), Gateway: gateway}}
		for batch := range slices.Chunk(prefixes, rtnl.BatchSize) {
			for _, p := range batch {
				w.ReplaceRoute(&rtnl.Route{Table: uint32(table), Dst: p, Hops: hops, Type: unix.RTN_UNICAST, Protocol: unix.RTPROT_STATIC})
			}
			if err := errors.Join(w.Flush(nil)...); err != nil {
				return err
			}
		}
		return nil
	}))
}

func TestAgentCatchesUpAfterAFloodOfRoutes(t *testing.T) {
	isolate(t, func(t *testing.T) {
		const flood, rules = 50_000, `plane_rules{plane="static"}`
		n := up(t, diamond, lab.Settings{Grace: new(time.Minute)})
		n.settle("a", "d", "static: a b d;")
		before, tr := n.metric("a", rules), n.traffic("a", "d")
		must(t, n.SignalAgent("a", syscall.SIGSTOP))
		n.fill("a", "static", scattered(flood), "b")
		// By now the agent's socket is full, so it is never told of this.
		n.steer("a", "static", "d", "c")
		must(t, n.SignalAgent("a", syscall.SIGCONT))
		n.awaitMetric("a", rules, before+flood)
		n.settle("a", "d", "static: a c d;")
		n.steer("a", "static", "d", "b")
		n.settle("a", "d", "static: a b d;")
		tr.lostNothing()
	})
}

func TestDeletedRoutesAndRulesComeBack(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{})
		n.settle("a", "b", "static: a b;")
		n.awaitRest()
		want := n.installed("a")
		for _, family := range []string{"-4", "-6"} {
			for _, damage := range []string{"route flush table 7181", "rule del priority 7181"} {
				before := n.metric("a", "kernel_restored_total")
				n.ip("a", "%s %s", family, damage)
				n.eventually(func() error {
					if got := n.installed("a"); got != want || n.metric("a", "kernel_restored_total") == before {
						return fmt.Errorf("after ip %s %s there is\n%swant\n%s", family, damage, got, want)
					}
					return nil
				})
			}
		}
		n.reaches("a", "b", "")
	})
}

func TestDefaultRouteSparesConnectedSubnets(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a gw\n", lab.Settings{})
		n.ip("a", "link add lan0 index 900 type veth peer name lan1 index 901")
		n.ip("a", "link set lan0 up")
		n.ip("a", "link set lan1 up")
		for _, c := range []struct{ all, local, host, outside string }{
			{"0.0.0.0/0", "192.168.7.1/24", "192.168.7.9", "192.168.8.9"},
			{"::/0", "fd07::1/64", "fd07::9", "fd08::9"},
		} {
			leaves := func(dst, device string) {
				t.Helper()
				n.eventually(func() error { return contains(n.tryIP("a", "route get %s", dst).stdout, " dev "+device+" ") })
			}
			all := netip.MustParsePrefix(c.all)
			n.ip("a", "address add %s dev lan0", c.local)
			n.reload("gw", func(c *lab.Config) { c.Prefixes = append(c.Prefixes, all) })
			must(t, n.PutRoute("a", "static", all, "gw"))
			leaves(c.outside, "eth1")
			leaves(c.host, "lan0")
			n.awaitTrace("a", "dst="+c.host, "delivered by local")
			n.ip("a", "address del %s dev lan0", c.local)
			leaves(c.host, "eth1")
		}
	})
}

func TestFlushAndASecondAgent(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{})
		config := n.router("a").Config
		for _, command := range []string{"agent", "flush"} {
			if o := n.magnalium("a", command, "--config", config); o.status != 1 || !strings.Contains(o.stderr, "an agent is running") {
				t.Errorf("%s beside an agent: %+v", command, o)
			}
		}
		must(t, n.StopAgent("a"))
		n.reaches("a", "b", "")

		plane, ours := n.ip("a", "route show table %d", n.table("static")), strings.Count(n.installed("a"), "\n")
		if o := n.magnalium("a", "flush", "--config", config, "--json"); ours == 0 || o != (outcome{stdout: fmt.Sprintf("{\"removed\":%d}\n", ours)}) {
			t.Errorf("flushing %d routes and rules: %+v", ours, o)
		}
		if left := n.installed("a"); left != "" || n.ip("a", "route show table %d", n.table("static")) != plane {
			t.Errorf("the plane's table has changed, or these are left:\n%s", left)
		}
		must(t, contains(n.magnalium("a", "flush", "--config", config).stdout, "Removed 0 "))
	})
}
