package cp

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

const testTable = 101

// A tableView is a Sink that holds each rule as text. Holding mu stalls the source.
type tableView struct {
	mu       sync.Mutex
	rules    map[string]string
	updates  []fib.Update
	status   Status
	stop     func()
	barriers int
	// offered counts the updates, with one that is stalled.
	offered atomic.Int32
}

func (v *tableView) Update(u fib.Update) {
	v.offered.Add(1)
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.updates = append(v.updates, u); u.Replace {
		v.rules = map[string]string{}
	}
	for _, k := range u.Delete {
		delete(v.rules, k.String())
	}
	for _, r := range u.Set {
		var words []string
		for _, h := range r.NextHops {
			words = append(words, strings.TrimPrefix(fmt.Sprintf("%v%%%d", h.Gateway, h.IfIndex), "invalid IP"))
		}
		kinds := map[fib.Kind]string{fib.Drop: "drop", fib.Deliver: "deliver", fib.Unmodelled: "unmodelled: "}
		v.rules[r.String()] = kinds[r.Kind] + r.Why + strings.Join(words, " ")
	}
}

func (v *tableView) Status(s Status) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.status = s
}

func viewTable(t *testing.T, limit int) *tableView {
	v := &tableView{}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- Table{testTable}.run(ctx, v, limit) }()
	v.stop = sync.OnceFunc(func() {
		cancel()
		rtnltest.Must(t, <-done)
	})
	t.Cleanup(v.stop)
	v.until(t, "ready", func() bool { return v.status.Ready && v.updates[0].Replace })
	return v
}

func (v *tableView) until(t *testing.T, what string, ok func() bool) {
	t.Helper()
	nettest.Eventually(t, rtnltest.Patience, func() error {
		v.mu.Lock()
		defer v.mu.Unlock()
		if !ok() {
			return fmt.Errorf("want %.2000s\nhave %d rules, %+v: %.2000s", what, len(v.rules), v.status, fmt.Sprint(v.rules))
		}
		return nil
	})
}

type tableRules = map[string]string

func (v *tableView) await(t *testing.T, want tableRules) {
	t.Helper()
	v.until(t, fmt.Sprint(want), func() bool { return maps.Equal(v.rules, want) })
}

// barrier returns once the source has dealt with everything before it.
func (v *tableView) barrier(t *testing.T) {
	t.Helper()
	v.barriers++
	r := tableTyped(fmt.Sprintf("192.0.2.%d/32", v.barriers%256), unix.RTN_BLACKHOLE, 0)
	rtnltest.Must(t, netlink.RouteAdd(r))
	v.until(t, "the barrier", func() bool { return v.rules[r.Dst.String()] != "" })
	rtnltest.Must(t, netlink.RouteDel(r))
	v.until(t, "no barrier", func() bool { return v.rules[r.Dst.String()] == "" })
}

// tableWires returns two wires, with the indexes 3 and 5.
func tableWires(t *testing.T) (a, b rtnltest.Wire) {
	a, b = rtnltest.NewWire(t, "a"), rtnltest.NewWire(t, "b")
	if a.Index != 3 || b.Index != 5 {
		nettest.Skipf(t, "needs namespaces that start with loopback alone")
	}
	return a, b
}

func tableVia(dst string, w rtnltest.Wire, gateway string, metric int) *netlink.Route {
	return &netlink.Route{Table: testTable, Dst: rtnltest.Net(dst), LinkIndex: int(w.Index), Gw: net.ParseIP(gateway), Flags: unix.RTNH_F_ONLINK, Priority: metric}
}

func tableTyped(dst string, kind, metric int) *netlink.Route {
	return &netlink.Route{Table: testTable, Dst: rtnltest.Net(dst), Type: kind, Priority: metric}
}

func tableECMP(dst, gateway string, wires ...rtnltest.Wire) *netlink.Route {
	r := &netlink.Route{Table: testTable, Dst: rtnltest.Net(dst)}
	for _, w := range wires {
		r.MultiPath = append(r.MultiPath, &netlink.NexthopInfo{LinkIndex: int(w.Index), Gw: net.ParseIP(gateway), Flags: unix.RTNH_F_ONLINK})
	}
	return r
}

func tableAdd(t *testing.T, routes ...*netlink.Route) {
	t.Helper()
	for _, r := range routes {
		if err := netlink.RouteAppend(r); err != nil {
			t.Fatalf("%v: %v", r, err)
		}
	}
}

func tableWrite(t *testing.T, queue func(*rtnl.Writer)) {
	t.Helper()
	w, err := rtnl.NewWriter()
	rtnltest.Must(t, err)
	defer w.Close()
	queue(w)
	rtnltest.Must(t, errors.Join(w.Flush(nil)...))
}

func tableOnObject(t *testing.T, dst string, id uint32) {
	t.Helper()
	tableWrite(t, func(w *rtnl.Writer) {
		w.ReplaceRoute(&rtnl.Route{Dst: netip.MustParsePrefix(dst), Table: testTable, Type: unix.RTN_UNICAST, Object: id})
	})
}

func TestTableReportsEveryKindOfRouteModelledOrNot(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		a, b := tableWires(t)
		byEvents := viewTable(t, fib.MaxRules)
		byEvents.await(t, tableRules{})
		on := func(r *netlink.Route, edit func(*netlink.Route)) *netlink.Route { edit(r); return r }
		device := func(r *netlink.Route) { r.LinkIndex = int(a.Index) }
		wide := tableECMP("10.17.0.0/16", "")
		for n := range fib.MaxNextHops + 1 {
			wide.MultiPath = append(wide.MultiPath, tableECMP("10.17.0.0/16", fmt.Sprint("10.0.0.", n+1), a).MultiPath...)
		}
		tableAdd(t, wide,
			tableVia("0.0.0.0/0", a, "10.0.0.1", 0), tableVia("::/0", a, "fe80::1", 0),
			tableECMP("10.1.0.0/16", "10.0.0.1", b, a), tableECMP("fd01::/64", "fe80::1", b, a),
			on(tableVia("10.2.0.0/16", a, "", 0), func(r *netlink.Route) {
				r.Via = &netlink.Via{AddrFamily: unix.AF_INET6, Addr: net.ParseIP("fe80::1")}
			}),
			on(tableTyped("10.3.0.0/16", 0, 0), device), on(tableTyped("fd03::/64", 0, 0), device),
			tableTyped("10.4.0.0/16", unix.RTN_BLACKHOLE, 0), tableTyped("fd04::/64", unix.RTN_BLACKHOLE, 0),
			tableTyped("10.5.0.0/16", unix.RTN_UNREACHABLE, 0), tableTyped("10.6.0.0/16", unix.RTN_PROHIBIT, 0),
			tableTyped("10.7.0.0/16", unix.RTN_THROW, 0), tableTyped("fd07::/64", unix.RTN_THROW, 0),
			on(tableTyped("10.8.0.0/16", unix.RTN_LOCAL, 0), func(r *netlink.Route) { r.LinkIndex, r.Scope = 1, unix.RT_SCOPE_HOST }),
			tableVia("10.9.0.0/16", a, "10.0.0.1", 20), tableVia("10.9.0.0/16", b, "10.0.0.2", 10),
			tableTyped("10.10.0.0/16", unix.RTN_BLACKHOLE, 1), tableVia("10.10.0.0/16", a, "10.0.0.1", 2),
			tableVia("10.11.0.0/16", a, "10.0.0.1", 0), on(tableVia("10.11.0.0/16", b, "10.0.0.1", 9), func(r *netlink.Route) { r.Tos = 16 }),
			on(on(tableTyped("10.12.0.0/16", 0, 0), device), func(r *netlink.Route) { r.Encap = &netlink.IP6tnlEncap{Dst: net.ParseIP("fd00::1"), Src: net.IPv6zero} }),
			on(tableTyped("224.1.0.0/16", unix.RTN_MULTICAST, 0), device),
			on(tableVia("10.13.0.0/16", a, "10.0.0.1", 0), func(r *netlink.Route) { r.Table = testTable + 256 }))
		rtnltest.SetObject(t, 1, a, "10.0.0.1")
		rtnltest.SetObject(t, 2, b, "fe80::2")
		rtnltest.SetGroup(t, 3, 1, 2)
		rtnltest.SetBlackhole(t, 4)
		tableOnObject(t, "10.14.0.0/16", 1)
		tableOnObject(t, "10.15.0.0/16", 3)
		tableOnObject(t, "10.16.0.0/16", 4)
		tableOnObject(t, "fd14::/64", 2)
		tableWrite(t, func(w *rtnl.Writer) {
			w.ReplaceRoute(&rtnl.Route{Dst: netip.MustParsePrefix("fd03::/64"), Src: netip.MustParsePrefix("fd99::/48"), Table: testTable, Type: unix.RTN_PROHIBIT})
		})
		want := tableRules{
			"0.0.0.0/0": "10.0.0.1%3", "::/0": "fe80::1%3",
			"10.1.0.0/16": "10.0.0.1%3 10.0.0.1%5", "fd01::/64": "fe80::1%3 fe80::1%5",
			"10.2.0.0/16": "fe80::1%3", "10.3.0.0/16": "%3", "fd03::/64": "%3", "fd03::/64 src fd99::/48": "drop",
			"10.4.0.0/16": "drop", "fd04::/64": "drop", "10.5.0.0/16": "drop", "10.6.0.0/16": "drop",
			"10.7.0.0/16": "drop", "fd07::/64": "drop", "10.8.0.0/16": "deliver",
			"10.9.0.0/16": "10.0.0.2%5", "10.10.0.0/16": "drop",
			"10.11.0.0/16": "unmodelled: TOS", "10.12.0.0/16": "unmodelled: encapsulation",
			"224.1.0.0/16": "unmodelled: multicast", "10.17.0.0/16": "unmodelled: more than 64 next hops",
			"10.14.0.0/16": "10.0.0.1%3", "10.15.0.0/16": "10.0.0.1%3 fe80::2%5", "10.16.0.0/16": "drop", "fd14::/64": "fe80::2%5",
		}
		byEvents.await(t, want)
		viewTable(t, fib.MaxRules).await(t, want)
	})
}

func TestTableFollowsRoutesThatVanishInSilence(t *testing.T) {
	for name, remove := range map[string]func(rtnltest.Wire) error{
		"link down under IPv4 routes": func(w rtnltest.Wire) error { return netlink.LinkSetDown(w.Near) },
		"link deleted":                func(w rtnltest.Wire) error { return netlink.LinkDel(w.Near) },
		"last address removed":        func(w rtnltest.Wire) error { return netlink.AddrDel(w.Near, rtnltest.Addr("10.0.0.9/24")) },
	} {
		t.Run(name, func(t *testing.T) {
			nettest.Isolate(t, func(t *testing.T) {
				a, b := tableWires(t)
				rtnltest.Must(t, netlink.AddrAdd(a.Near, rtnltest.Addr("10.0.0.9/24")))
				tableAdd(t, tableVia("10.1.0.0/16", a, "10.0.0.1", 0), tableECMP("10.3.0.0/16", "10.0.0.1", a, b), tableVia("10.4.0.0/16", b, "10.0.0.1", 0),
					tableVia("10.2.0.0/16", a, "10.0.0.1", 1), tableVia("10.2.0.0/16", b, "10.0.0.1", 2))
				v := viewTable(t, fib.MaxRules)
				rtnltest.Must(t, remove(a))
				want := tableRules{"10.2.0.0/16": "10.0.0.1%5", "10.3.0.0/16": "10.0.0.1%5", "10.4.0.0/16": "10.0.0.1%5"}
				if name == "link deleted" {
					delete(want, "10.3.0.0/16") // the kernel removes the whole route
				}
				v.await(t, want)
				for _, u := range v.updates[1:] {
					if u.Replace || strings.Contains(fmt.Sprint(u), "10.4.0.0") {
						t.Errorf("%v repeats what did not change", u)
					}
				}
			})
		})
	}
}

func TestTableUsesRoutesAgainAfterAFarEndFlap(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		a, b := tableWires(t)
		tableAdd(t, tableVia("10.1.0.0/16", a, "10.0.0.1", 1), tableVia("10.1.0.0/16", b, "10.0.0.1", 2),
			tableVia("fd01::/64", a, "fe80::1", 1), tableVia("fd01::/64", b, "fe80::1", 2),
			tableVia("10.2.0.0/16", a, "10.0.0.1", 0), tableECMP("fd02::/64", "fe80::1", a, b))
		v := viewTable(t, fib.MaxRules)
		up := tableRules{"10.1.0.0/16": "10.0.0.1%3", "fd01::/64": "fe80::1%3", "10.2.0.0/16": "10.0.0.1%3", "fd02::/64": "fe80::1%3 fe80::1%5"}
		for _, ignore := range []string{"0", "1"} {
			rtnltest.Sysctl(t, "ipv4/conf/a/ignore_routes_with_linkdown", ignore)
			rtnltest.Sysctl(t, "ipv6/conf/a/ignore_routes_with_linkdown", ignore)
			a.SetCarrier(t, false)
			v.await(t, tableRules{"10.1.0.0/16": "10.0.0.1%5", "fd01::/64": "fe80::1%5", "10.2.0.0/16": "10.0.0.1%3", "fd02::/64": "fe80::1%5"})
			a.SetCarrier(t, true)
			v.await(t, up)
		}
	})
}

func TestTableFollowsNexthopObjectsThroughCarrierLoss(t *testing.T) {
	for _, mode := range []string{"0", "1"} {
		t.Run("compat "+mode, func(t *testing.T) {
			nettest.Isolate(t, func(t *testing.T) {
				a, b := tableWires(t)
				rtnltest.Sysctl(t, "ipv4/nexthop_compat_mode", mode)
				v := viewTable(t, fib.MaxRules)
				install := func() {
					rtnltest.SetObject(t, 1, a, "fe80::1")
					rtnltest.SetObject(t, 2, b, "fe80::2")
					rtnltest.SetGroup(t, 3, 1, 2)
					tableOnObject(t, "10.1.0.0/16", 1)
					tableOnObject(t, "fd03::/64", 3)
					v.await(t, tableRules{"10.1.0.0/16": "fe80::1%3", "fd03::/64": "fe80::1%3 fe80::2%5"})
				}
				install()
				a.SetCarrier(t, false)
				v.await(t, tableRules{"fd03::/64": "fe80::2%5"})
				a.SetCarrier(t, true)
				install()
				rtnltest.SetObject(t, 1, b, "fe80::9")
				v.await(t, tableRules{"10.1.0.0/16": "fe80::9%5", "fd03::/64": "fe80::2%5 fe80::9%5"})
				rtnltest.SetGroup(t, 3, 2)
				v.await(t, tableRules{"10.1.0.0/16": "fe80::9%5", "fd03::/64": "fe80::2%5"})
				rtnltest.DeleteObject(t, 1)
				v.await(t, tableRules{"fd03::/64": "fe80::2%5"})
				rtnltest.DeleteObject(t, 2)
				v.await(t, tableRules{})
			})
		})
	}
}

func TestTableDumpsAgainAfterENOBUFSFrom50000Routes(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		gone := tableTyped("10.1.0.0/16", unix.RTN_BLACKHOLE, 0)
		v := viewTable(t, fib.MaxRules)
		v.mu.Lock()
		unlock := sync.OnceFunc(v.mu.Unlock)
		defer unlock()
		tableAdd(t, gone)
		// A source that stalled later could have dumped nearly all, and need no Replace.
		nettest.Eventually(t, rtnltest.Patience, func() error {
			if v.offered.Load() < 2 {
				return errors.New("the source has not stalled")
			}
			return nil
		})
		tableWrite(t, func(w *rtnl.Writer) {
			for n := range 50_000 {
				w.ReplaceRoute(&rtnl.Route{Dst: rtnltest.Host(n), Table: testTable, Type: unix.RTN_BLACKHOLE})
			}
		})
		rtnltest.Must(t, netlink.RouteDel(gone))
		unlock()
		v.until(t, "every route, from a dump", func() bool {
			return len(v.rules) == 50_000 && v.rules["10.1.0.0/16"] == "" && v.updates[len(v.updates)-1].Replace
		})
		v.barrier(t)
	})
}

func TestTableLosesNoRouteToADumpWhileAddressesAndRoutesChange(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		const count = 3000
		a, _ := tableWires(t)
		tableWrite(t, func(w *rtnl.Writer) {
			for n := range count {
				w.ReplaceRoute(&rtnl.Route{Dst: rtnltest.Host6(n), Table: testTable, Type: unix.RTN_BLACKHOLE})
			}
		})
		v := viewTable(t, fib.MaxRules)
		addr, early := rtnltest.Addr("10.0.0.9/24"), tableTyped("fd00::/64", unix.RTN_BLACKHOLE, 0)
		for range 300 {
			rtnltest.Must(t, errors.Join(netlink.AddrAdd(a.Near, addr), netlink.RouteAdd(early), netlink.AddrDel(a.Near, addr), netlink.RouteDel(early)))
		}
		v.barrier(t)
		v.until(t, "the routes that stayed", func() bool { return len(v.rules) == count })
		v.stop()
		for _, u := range v.updates[1:] {
			if strings.Contains(fmt.Sprint(u), "fd0b:") {
				t.Fatalf("%v names a route that never changed", u)
			}
		}
	})
}

func TestTableSeesDeleteThenAddAsOneChange(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		a, b := tableWires(t)
		old := tableVia("10.1.0.0/16", a, "10.0.0.1", 0)
		tableAdd(t, old)
		entered, release := make(chan fib.Update), make(chan struct{})
		go Table{testTable}.Run(t.Context(), tableGate{entered, release}) //nolint:errcheck // ends with the test
		<-entered
		rtnltest.Must(t, netlink.RouteDel(old))
		tableAdd(t, tableVia("10.1.0.0/16", b, "10.0.0.1", 0))
		close(release)
		if u := <-entered; u.Replace || len(u.Delete) != 0 || len(u.Set) != 1 || u.Set[0].NextHops[0].IfIndex != b.Index {
			t.Errorf("got %v", u)
		}
	})
}

// A tableGate is a Sink that hands over each Update, and blocks until released.
type tableGate struct {
	entered chan fib.Update
	release chan struct{}
}

func (g tableGate) Update(u fib.Update) { g.entered <- u; <-g.release }
func (tableGate) Status(Status)         {}

func TestTableReportsTheLimitAndRecovers(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		v := viewTable(t, 2)
		first := tableTyped("10.1.0.0/16", unix.RTN_BLACKHOLE, 0)
		tableAdd(t, first, tableTyped("10.2.0.0/16", unix.RTN_BLACKHOLE, 0), tableTyped("10.3.0.0/16", unix.RTN_BLACKHOLE, 0))
		v.until(t, "a problem", func() bool { return len(v.rules) == 2 && strings.Contains(v.status.Problem, "more than 2") })
		rtnltest.Must(t, netlink.RouteDel(first))
		v.await(t, tableRules{"10.2.0.0/16": "drop", "10.3.0.0/16": "drop"})
		v.until(t, "no problem", func() bool { return v.status == Status{Ready: true} })
	})
}

func TestTableZeroIsRefused(t *testing.T) {
	if err := (Table{}).Run(t.Context(), &tableView{}); err == nil {
		t.Error("no error")
	}
}

// The mirror, fed events alone with no dump to correct it, must agree with a dump.
func TestTableEventsModelAppendPrependReplaceAndDelete(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		a, b := tableWires(t)
		events, err := rtnl.Subscribe(t.Context(), rtnl.Filter{Tables: []rtnl.Tables{{First: testTable, Last: testTable}}}, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE)
		rtnltest.Must(t, err)
		f := tableFollower{id: testTable, mirror: newTableMirror(10)}
		random := rand.New(rand.NewPCG(1, 2))
		operations := []func(*netlink.Route) error{netlink.RouteAppend, netlink.RouteAddEcmp, netlink.RouteReplace, netlink.RouteDel, netlink.RouteDel}
		done := 0
		for step := range 2000 {
			dst, gateway := "10.1.0.0/16", "10.0.0.1"
			if step%2 == 0 {
				dst, gateway = "fd01::/64", "fe80::1"
			}
			r := []*netlink.Route{tableVia(dst, a, gateway, 0), tableVia(dst, b, gateway, 0), tableECMP(dst, gateway, a, b)}[random.IntN(3)]
			r.Priority = 1 + random.IntN(2)
			op := random.IntN(len(operations))
			if operations[op](r) == nil {
				done++
			}
			rtnltest.Must(t, events.Poll(100, f.apply))
			dump, err := loadTableMirror(t.Context(), testTable, 10)
			rtnltest.Must(t, err)
			if got, want := fmt.Sprint(f.mirror.routes), fmt.Sprint(dump.routes); got != want {
				t.Fatalf("step %d, operation %d on %v:\n got %s\nwant %s", step, op, r, got, want)
			}
		}
		if done < 500 {
			t.Errorf("only %d operations succeeded", done)
		}
	})
}
