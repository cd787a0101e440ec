package kernel

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

var (
	must  = rtnltest.Must
	drop  = route.Entry{Kind: route.Drop}
	local = route.Entry{Kind: route.Local}
	setup = Setup{Interfaces: []string{"a", "b", "c"}}
)

// A family is the addresses that a test uses. Cover holds dst.
type family struct{ dst, cover, gateway, own string }

var families = map[string]family{
	"IPv4":          {"10.1.1.0/24", "10.1.0.0/16", "10.0.0.1", "10.9.0.1/32"},
	"IPv4 via IPv6": {"10.1.1.0/24", "10.1.0.0/16", "fe80::1", "10.9.0.1/32"},
	"IPv6":          {"fd01:1::/64", "fd01::/16", "fe80::1", "fd09::1/128"},
}

// A rig is a router with the links a, b and c, and the system's default routes
// over the link sys.
type rig struct {
	*Kernel
	family
	a, b, c, sys rtnltest.Wire
}

func newRig(t *testing.T, f family) *rig {
	r := &rig{family: f}
	r.a, r.b, r.c, r.sys = rtnltest.NewWire(t, "a"), rtnltest.NewWire(t, "b"), rtnltest.NewWire(t, "c"), rtnltest.NewWire(t, "sys")
	for _, dst := range []string{"0.0.0.0/0", "::/0"} {
		must(t, netlink.RouteAdd(&netlink.Route{Dst: rtnltest.Net(dst), LinkIndex: int(r.sys.Index)}))
	}
	must(t, netlink.AddrAdd(r.sys.Near, rtnltest.Addr(f.own)))
	r.open(t)
	r.Configure(setup)
	return r
}

func (r *rig) open(t testing.TB) []route.Change {
	k, adopted, err := Open(slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(func() { must(t, k.Close()) })
	r.Kernel = k
	return adopted
}

func inEachFamily(t *testing.T, body func(*testing.T, *rig)) {
	for name, f := range families {
		t.Run(name, func(t *testing.T) {
			nettest.Isolate(t, func(t *testing.T) { body(t, newRig(t, f)) })
		})
	}
}

func inIPv4(t *testing.T, body func(*testing.T, *rig)) {
	nettest.Isolate(t, func(t *testing.T) { body(t, newRig(t, families["IPv4"])) })
}

func match(dst string) headerspace.Match { return headerspace.Match{Dst: netip.MustParsePrefix(dst)} }

// forward returns an entry with a Via, and perhaps a standby.
func (r *rig) forward(wires ...rtnltest.Wire) route.Entry {
	var hops [2]route.Hop
	for i, w := range wires {
		hops[i] = route.Hop{IfIndex: w.Index, Gateway: netip.MustParseAddr(r.gateway)}
	}
	return route.Entry{Kind: route.Forward, Via: hops[0], Standby: hops[1]}
}

func (r *rig) set(m headerspace.Match, e route.Entry) { r.Apply([]route.Change{{Match: m, Entry: e}}) }

// quiesce ends the background work and leaves Apply usable, for tests that must
// not have its help.
func (r *rig) quiesce() {
	r.stop()
	r.workers.Wait()
}

func expect(t *testing.T, m headerspace.Match, want string) {
	t.Helper()
	if got := rtnltest.Lookup(m); got != want {
		t.Fatalf("%v goes to %s, want %s\n%s", m, got, want, state(t))
	}
}

func (r *rig) awaitStatus(t *testing.T, ok func(Status) bool) {
	t.Helper()
	nettest.Eventually(t, rtnltest.Patience, func() error {
		if s := r.Status(); !ok(s) {
			return fmt.Errorf("status %+v", s)
		}
		return nil
	})
}

func healthy(s Status) bool { return len(s.Problems) == 0 }

func mentions(text string) func(Status) bool {
	return func(s Status) bool { return strings.Contains(strings.Join(s.Problems, "\n"), text) }
}

// routes lists those outside the system's tables.
func routes(t *testing.T) []netlink.Route {
	all, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
	must(t, err)
	return slices.DeleteFunc(all, func(r netlink.Route) bool { return r.Table == 254 || r.Table == 255 })
}

// state describes every rule, and the routes outside the system's tables.
func state(t *testing.T) string {
	var lines []string
	for _, r := range routes(t) {
		lines = append(lines, fmt.Sprintln("route", r.Table, r.Dst, "metric", r.Priority, "type", r.Type, "dev", r.LinkIndex, r.Gw, r.Via, r.MultiPath, "src", r.Src, "proto", r.Protocol))
	}
	rules, err := netlink.RuleList(netlink.FAMILY_ALL)
	must(t, err)
	for _, r := range rules {
		lines = append(lines, fmt.Sprintln("rule", r.Family, r.Priority, r.Table, r.Src, r.IPProto, r.Sport, r.Dport, r.IifName, "proto", r.Protocol))
	}
	slices.Sort(lines)
	return strings.Join(lines, "")
}

// ownRules counts the rules that carry our protocol, but for that of addForeign.
func ownRules(t *testing.T) int {
	rules, err := netlink.RuleList(netlink.FAMILY_ALL)
	must(t, err)
	return len(slices.DeleteFunc(rules, func(r netlink.Rule) bool { return r.Protocol != protocol || r.Table == 100 }))
}

func awaitState(t *testing.T, want string) {
	t.Helper()
	nettest.Eventually(t, rtnltest.Patience, func() error {
		if got := state(t); got != want {
			return fmt.Errorf("the kernel has\n%.3000s\nwant\n%.3000s", got, want)
		}
		return nil
	})
}

func rule(family, priority, table int, protocol uint8) *netlink.Rule {
	r := netlink.NewRule()
	r.Family, r.Priority, r.Table, r.Protocol = family, priority, table, protocol
	return r
}

func udpTo(dst string, port uint16) headerspace.Match {
	m := match(dst)
	m.Proto, m.DPort = headerspace.UDP, headerspace.Ports{First: port, Last: port}
	return m
}

func hosts(n int, host func(int) netip.Prefix, e route.Entry) []route.Change {
	changes := make([]route.Change, n)
	for i := range changes {
		changes[i] = route.Change{Match: headerspace.Match{Dst: host(i)}, Entry: e}
	}
	return changes
}
