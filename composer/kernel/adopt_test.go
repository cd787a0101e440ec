package kernel

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// addForeign adds routes and rules that look like ours in every way but one.
func (r *rig) addForeign(t *testing.T) {
	elsewhere := r.over(10, protocol)
	elsewhere.Table = lastTable + 1
	must(t, errors.Join(netlink.RouteAdd(r.over(99, unix.RTPROT_BOOT)), netlink.RouteAdd(elsewhere),
		netlink.RuleAdd(rule(unix.AF_INET, 9000, baseTable, unix.RTPROT_BOOT)),
		netlink.RuleAdd(rule(unix.AF_INET6, basePriority, 100, protocol))))
}

// addNonsense adds six things of ours that fit no entry.
func (r *rig) addNonsense(t *testing.T) {
	ruleless, tos := r.over(10, protocol), &netlink.Route{Table: baseTable, Dst: rtnltest.Net("10.7.0.0/16"), Tos: 16, Priority: 30, Type: unix.RTN_UNREACHABLE, Protocol: protocol}
	ruleless.Table = firstTable + 50
	routeless := rule(unix.AF_INET6, basePriority-8, firstTable+51, protocol)
	routeless.IPProto = unix.IPPROTO_TCP
	must(t, errors.Join(netlink.RouteAdd(r.over(0, protocol)), netlink.RouteAdd(ruleless), netlink.RouteAdd(tos),
		netlink.RouteAdd(&netlink.Route{Table: baseTable, Dst: rtnltest.Net("fd07::/64"), Priority: 10, Type: unix.RTN_BLACKHOLE, Protocol: protocol}),
		netlink.RuleAdd(routeless), netlink.RuleAdd(rule(unix.AF_INET, 5, baseTable, protocol))))
}

func (r *rig) everyKind() []route.Change {
	anySource, everything := match(r.dst), udpTo(r.dst, 53)
	anySource.Src = netip.PrefixFrom(anySource.Dst.Addr(), 0).Masked()
	everything.Src, everything.SPort = netip.MustParsePrefix(r.own), headerspace.Ports{First: 1, Last: 65534}
	return []route.Change{
		{Match: match(r.cover), Entry: local},
		{Match: match(r.dst), Entry: r.forward(r.a, r.b)},
		{Match: udpTo(r.dst, 53), Entry: drop},
		{Match: anySource, Entry: r.forward(r.b)},
		{Match: everything, Entry: r.forward(r.a)},
	}
}

func TestOpenAdoptsWhatIsRightSweepsTheRestAndLeavesWhatIsForeign(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		changes := r.everyKind()
		r.Apply(changes)
		r.addForeign(t)
		must(t, r.Close())
		want := state(t)

		if got := r.open(t); !slices.Equal(got, changes) {
			t.Errorf("adopted %v\nwant %v", got, changes)
		}
		r.Apply(changes)
		if s := r.Status(); s.Writes != 0 || s.Routes != 9 || s.Rules != ownRules(t) {
			t.Errorf("%+v, want everything there and nothing written", s)
		}
		must(t, r.Close())

		r.addNonsense(t)
		if got := r.open(t); !slices.Equal(got, changes) {
			t.Errorf("adopted %v\nwant %v", got, changes)
		}
		if got := state(t); got != want {
			t.Errorf("the kernel has\n%s\nwant\n%s", got, want)
		}

		// What was withdrawn while nobody ran goes when the caller says so.
		r.set(changes[3].Match, route.Entry{})
		r.set(udpTo(r.dst, 54), r.forward(r.c))
		expect(t, match(r.dst), "a")
		expect(t, udpTo(r.dst, 53), "drop")
		expect(t, udpTo(r.dst, 54), "c")
	})
}

func TestOpenAdoptsWhatSurvivesOfAnEntry(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		r.set(match(r.cover), r.forward(r.a))
		r.set(match(r.dst), r.forward(r.a, r.b))
		must(t, errors.Join(r.Close(), netlink.LinkDel(r.a.Near)))
		events, err := subscribe(t.Context(), 0)
		must(t, err)
		want := []route.Change{{Match: match(r.cover), Entry: drop}, {Match: match(r.dst), Entry: r.forward(r.b)}}
		if got := r.open(t); !slices.Equal(got, want) || len(routes(t)) != 3 {
			t.Errorf("adopted %v\nwant %v\n%s", got, want, state(t))
		}
		var order []uint16
		must(t, events.Poll(100, func(m rtnl.Message) {
			if m.Type == unix.RTM_NEWROUTE || m.Type == unix.RTM_DELROUTE {
				order = append(order, m.Type)
			}
		}))
		if !slices.Equal(order, []uint16{unix.RTM_NEWROUTE, unix.RTM_DELROUTE}) {
			t.Errorf("events %v, want the new Via before the standby goes", order)
		}
	})
}

func TestOpenSweepsMoreStraysThanOneDumpGathers(t *testing.T) {
	inIPv4(t, func(t *testing.T, r *rig) {
		want := state(t)
		must(t, r.Close())
		w, err := rtnl.NewWriter()
		must(t, err)
		defer w.Close()
		for n := range maxStrays + 10 {
			w.ReplaceRoute(&rtnl.Route{Dst: rtnltest.Host(n), Table: firstTable, Metric: 30, Type: unix.RTN_UNREACHABLE, Protocol: protocol})
		}
		must(t, errors.Join(w.Flush(nil)...))
		r.open(t)
		awaitState(t, want)
	})
}

func TestFlushRemovesEverythingOfOursAndNothingElse(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		must(t, r.Close())
		if n, err := Flush(); n != 3 || err != nil {
			t.Fatalf("removed %d, %v; want the three base rules", n, err)
		}
		r.addForeign(t)
		want := state(t)
		r.open(t)
		r.Apply(r.everyKind())
		must(t, r.Close())
		r.set(udpTo(r.dst, 1), drop) // does nothing once closed
		rules := ownRules(t)
		r.addNonsense(t)
		if n, err := Flush(); n != 9+rules+6+1 || err != nil || state(t) != want {
			t.Errorf("removed %d, %v, leaving\n%s\nwant\n%s", n, err, state(t), want)
		}
	})
}
