package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// over returns a route to the rig's destination in the base table, over c.
func (r *rig) over(metric int, proto netlink.RouteProtocol) *netlink.Route {
	gateway := "10.0.0.3"
	if strings.Contains(r.dst, ":") {
		gateway = "fe80::3"
	}
	return &netlink.Route{
		Table: baseTable, Dst: rtnltest.Net(r.dst), Priority: metric, Protocol: proto,
		LinkIndex: int(r.c.Index), Gw: net.ParseIP(gateway), Flags: unix.RTNH_F_ONLINK,
	}
}

// rest waits for the upkeep that is under way, so that it cannot stand in for
// the upkeep that a test is about.
func (r *rig) rest(t *testing.T) {
	t.Helper()
	for range 2 {
		before := r.Status().Restored
		stray := &netlink.Route{Table: baseTable, Dst: rtnltest.Net("192.0.2.0/24"), Type: unix.RTN_BLACKHOLE, Protocol: protocol, Priority: 1}
		must(t, netlink.RouteAdd(stray))
		// The count alone may rise for the upkeep before.
		r.awaitStatus(t, func(s Status) bool {
			left, err := netlink.RouteListFiltered(netlink.FAMILY_V4, stray, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_DST)
			return s.Restored > before && err == nil && len(left) == 0
		})
	}
}

func TestDeletedOrReplacedRouteOrRuleIsRestored(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		must(t, netlink.AddrAdd(r.a.Near, rtnltest.Addr("10.8.0.1/24")))
		r.set(match(r.dst), r.forward(r.a, r.b))
		r.set(udpTo(r.dst, 53), drop)
		want, rules := state(t), ownRules(t)
		af := int(rtnl.FamilyOf(match(r.dst).Dst.Addr()))
		slot := func(table, metric int) *netlink.Route {
			return &netlink.Route{Table: table, Dst: rtnltest.Net(r.dst), Priority: metric, Scope: unix.RT_SCOPE_NOWHERE}
		}
		exotic := rule(af, basePriority, baseTable, protocol)
		exotic.IifName = "a"
		for _, c := range []struct {
			name   string
			meddle func() error
		}{
			{"primary deleted", func() error { return netlink.RouteDel(slot(baseTable, 10)) }},
			{"selector's backstop deleted", func() error { return netlink.RouteDel(slot(firstTable, 30)) }},
			{"primary replaced", func() error { return netlink.RouteReplace(r.over(10, unix.RTPROT_BOOT)) }},
			{"backstop replaced", func() error { return netlink.RouteReplace(r.over(30, protocol)) }},
			{"route prepended", func() error { return netlink.RouteAddEcmp(r.over(10, unix.RTPROT_BOOT)) }},
			{"route appended", func() error { return netlink.RouteAppend(r.over(20, protocol)) }},
			{"route beside the backstop", func() error { return netlink.RouteAppend(r.over(30, unix.RTPROT_BOOT)) }},
			{"stray route", func() error { return netlink.RouteAdd(r.over(0, protocol)) }},
			{"base rule deleted", func() error { return netlink.RuleDel(rule(af, basePriority, baseTable, protocol)) }},
			{"selector's rule deleted", func() error { return netlink.RuleDel(rule(af, basePriority-12, firstTable, protocol)) }},
			{"stray rule", func() error { return netlink.RuleAdd(exotic) }},
			{"link down and up", func() error { return errors.Join(netlink.LinkSetDown(r.b.Near), netlink.LinkSetUp(r.b.Near)) }},
			{"last address removed", func() error { return netlink.AddrDel(r.a.Near, rtnltest.Addr("10.8.0.1/24")) }},
		} {
			t.Log(c.name)
			r.rest(t)
			must(t, c.meddle())
			awaitState(t, want)
			r.awaitStatus(t, func(s Status) bool { return healthy(s) && s.Routes == 4 && s.Rules == rules })
			expect(t, match(r.dst), "a")
		}
	})
}

func TestFlushedTableIsRestoredThroughENOBUFSWhileApplyCarriesOn(t *testing.T) {
	inIPv4(t, func(t *testing.T, r *rig) {
		const count = 25_000
		r.Apply(hosts(count, rtnltest.Host, r.forward(r.a)))
		r.rest(t)
		before := r.Status().Restored
		w, err := rtnl.NewWriter()
		must(t, err)
		defer w.Close()
		for n := range 2 * count {
			w.DeleteRoute(&rtnl.Route{Dst: rtnltest.Host(n / 2), Table: baseTable, Metric: uint32(10 + n%2*20)})
		}
		r.agenda.mu.Lock() // stalls the listener
		err = errors.Join(w.Flush(nil)...)
		r.agenda.mu.Unlock()
		must(t, err)
		nettest.Eventually(t, rtnltest.Patience, func() error {
			r.set(match(r.dst), r.forward(r.b, r.a))
			expect(t, match(r.dst), "b")
			r.set(match(r.dst), route.Entry{})
			if s := r.Status(); s.Restored-before < 2*count {
				return fmt.Errorf("%+v", s)
			}
			return nil
		})
		if got := len(routes(t)); got != 2*count {
			t.Errorf("%d routes, want %d", got, 2*count)
		}
	})
}

func TestOwnWritesOtherTablesAndCarrierLossNeedNoRestoring(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		r.rest(t)
		audits := func() uint32 {
			r.mu.Lock()
			defer r.mu.Unlock()
			return r.epoch
		}
		before, audited := r.Status(), audits()
		r.set(match(r.dst), r.forward(r.a, r.b))
		other := r.over(10, protocol)
		other.Table = digestTable + 1
		must(t, netlink.RouteAdd(other))
		must(t, netlink.RouteAdd(r.over(99, unix.RTPROT_BOOT)))
		r.rest(t)
		if audits() != audited {
			t.Error("there was an audit")
		}
		r.a.SetCarrier(t, false)
		r.rest(t)
		if got := r.Status().Restored - before.Restored; got != 4 || len(routes(t)) != 5 { // the strays of rest
			t.Errorf("%d restored, leaving\n%s", got, state(t))
		}
	})
}

func TestPreferredSourceIsUsedOnlyWhileItExists(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		own := netip.MustParsePrefix(r.own).Addr()
		awaitSource := func(want int) {
			t.Helper()
			nettest.Eventually(t, rtnltest.Patience, func() error {
				if s := state(t); strings.Count(s, "src "+own.String()) != want {
					return fmt.Errorf("want the source on %d routes:\n%s", want, s)
				}
				return nil
			})
		}
		r.set(match(r.dst), r.forward(r.a, r.b))
		r.Configure(Setup{Interfaces: setup.Interfaces, Source4: own, Source6: own})
		awaitSource(2)
		must(t, netlink.AddrDel(r.sys.Near, rtnltest.Addr(r.own)))
		awaitSource(0)
		must(t, netlink.AddrAdd(r.sys.Near, rtnltest.Addr(r.own)))
		awaitSource(2)

		must(t, r.Close())
		r.open(t)
		r.quiesce()
		awaitSource(2)
		must(t, netlink.AddrDel(r.sys.Near, rtnltest.Addr(r.own)))
		r.set(match(r.dst), r.forward(r.c))
		expect(t, match(r.dst), "c")
		r.awaitStatus(t, healthy)
	})
}
