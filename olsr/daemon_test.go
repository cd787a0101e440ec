package olsr

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

func isolate(t *testing.T, body func(t *testing.T)) {
	t.Parallel()
	nettest.Isolate(t, body)
}

func pair(t *testing.T) (a, b *host) {
	a, b = newHost(t, 1), newHost(t, 2)
	wire(a, b, true)
	return a, b
}

func write(t *testing.T, file, text string) string {
	must(t, os.WriteFile(file, []byte(text), 0o600))
	return file
}

func TestARingRoutesRepairsAndCleansUp(t *testing.T) {
	isolate(t, func(t *testing.T) {
		hosts := newRing(t, 5)
		var first process
		for i, h := range hosts {
			if p := h.start(quick()); i == 0 {
				first = p
			}
		}
		allReach(t, hosts...)
		a, b := hosts[0], hosts[1]
		a.awaitRoute("10.255.0.2/32", "10.1.2.2")

		must(t, b.nl.LinkSetDown(b.to(a)))
		a.awaitRoute("10.255.0.2/32", "10.1.5.5")
		allReach(t, hosts...)
		must(t, b.nl.LinkSetUp(b.to(a)))
		a.awaitRoute("10.255.0.2/32", "10.1.2.2")
		allReach(t, hosts...)

		must(t, first.stop(syscall.SIGTERM))
		if left := a.routes(unix.RT_TABLE_MAIN); len(left) > 0 {
			t.Errorf("it left %v", left)
		}
	})
}

func TestAChangedRouteIsReplacedNotDeleted(t *testing.T) {
	isolate(t, func(t *testing.T) {
		hosts := newRing(t, 3)
		a, b := hosts[0], hosts[1]
		for _, h := range hosts {
			// No stall of the machine can then lose a link.
			o := quick()
			o.Hello, o.AdvertiseAll, o.TC = 3*time.Second, true, 3*time.Second
			h.start(o)
		}
		eventually(t, func() error {
			if edges := a.ask("topology").Topology; len(edges) < 2*6+8 {
				return fmt.Errorf("only %v", edges)
			}
			return nil
		})
		a.awaitRoute("10.255.0.2/32", "10.1.2.2")
		updates, done := make(chan netlink.RouteUpdate, 1024), make(chan struct{})
		defer close(done)
		must(t, netlink.RouteSubscribeAt(a.ns, updates, done))
		must(t, b.nl.LinkSetDown(b.to(a)))
		for u := range updates {
			if u.Dst.String() == "10.255.0.2/32" {
				if u.Type != unix.RTM_NEWROUTE || u.NlFlags&unix.NLM_F_REPLACE == 0 || u.Gw.String() != "10.1.3.3" {
					t.Fatalf("the first change is %+v", u)
				}
				return
			}
		}
		t.Fatal("the route never changed")
	})
}

func TestInterfacesComeGoAndChange(t *testing.T) {
	isolate(t, func(t *testing.T) {
		a, b, c := newHost(t, 1), newHost(t, 2), newHost(t, 3)
		for _, h := range []*host{a, b, c} {
			h.sysctl("ipv4/conf/all/rp_filter", "1")
			h.start(quick()).awaitLog(t, "originators")
		}
		wire(a, b, false)
		wire(b, c, true)
		allReach(t, a, b, c)
		a.awaitRoute("10.255.0.3/32", "10.255.0.2")

		for _, addr := range []string{"192.0.2.2/24", "198.51.100.2/24"} {
			must(t, b.nl.AddrAdd(b.to(a), rtnltest.Addr(addr)))
		}
		a.awaitRoute("10.255.0.3/32", "192.0.2.2")
		c.awaitRoute("198.51.100.2/32", "10.2.3.2")
		allReach(t, a, b, c)

		// The last address takes the interface's routes along, and the kernel says nothing.
		must(t, c.nl.AddrDel(c.to(b), rtnltest.Addr("10.2.3.3/24")))
		b.awaitRoute("10.255.0.3/32", "10.255.0.3")
		allReach(t, a, b, c)

		link := b.to(c)
		for _, step := range []struct{ name, gateway string }{{"other", ""}, {"to9", "192.0.2.2"}} {
			must(t, b.nl.LinkSetDown(link))
			must(t, b.nl.LinkSetName(link, step.name))
			must(t, b.nl.LinkSetUp(link))
			a.awaitRoute("10.255.0.3/32", step.gateway)
		}
		must(t, b.nl.LinkDel(link))
		a.awaitRoute("10.255.0.3/32", "")
	})
}

func TestRoutesAreRestoredAdoptedAndSwept(t *testing.T) {
	isolate(t, func(t *testing.T) {
		a, b := pair(t)
		theirs := quick()
		theirs.Attach = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::/32")}
		pa, pb := a.start(quick()), b.start(theirs)
		a.awaitRoute("192.0.2.0/24", "10.1.2.2")
		allReach(t, a, b)

		for _, dst := range []string{"10.255.0.2/32", "fd00:ff::2/128"} {
			r := a.routes(unix.RT_TABLE_MAIN)[dst]
			must(t, a.nl.RouteDel(&r))
			a.awaitRoute(dst, r.Gw.String())
		}
		route := func(dst string, metric int, protocol netlink.RouteProtocol) *netlink.Route {
			return &netlink.Route{Dst: rtnltest.Net(dst), Gw: net.ParseIP("10.1.2.9"), LinkIndex: a.to(b).Attrs().Index, Priority: metric, Protocol: protocol}
		}
		must(t, a.nl.RouteReplace(route("192.0.2.0/24", defaultMetric, unix.RTPROT_STATIC)))
		a.awaitRoute("192.0.2.0/24", "10.1.2.2")

		_, _ = pa.stop(syscall.SIGKILL), pb.stop(syscall.SIGKILL)
		foreign := route("203.0.113.0/24", defaultMetric, agentProtocol)
		must(t, a.nl.RouteAdd(foreign))
		must(t, a.nl.RouteAdd(route("198.51.100.0/24", 5, defaultProtocol)))
		ours := quick()
		ours.KeepRoutes, ours.TC = true, time.Hour
		pa = a.start(ours)
		a.awaitRoute("198.51.100.0/24", "")
		pa.awaitLog(t, "originators")
		// It has no neighbour yet, and keeps what it found.
		must(t, pa.stop(syscall.SIGTERM))
		a.awaitRoute("192.0.2.0/24", "10.1.2.2")

		theirs.Attach = []netip.Prefix{netip.MustParsePrefix("100.64.0.0/10")}
		a.start(quick())
		b.start(theirs)
		a.awaitRoute("100.64.0.0/10", "10.1.2.2")
		a.awaitRoute("192.0.2.0/24", "")
		a.awaitRoute("2001:db8::/32", "")
		allReach(t, a, b)
		must(t, a.nl.RouteDel(foreign))
	})
}

func TestManyNetworksAreReloaded(t *testing.T) {
	isolate(t, func(t *testing.T) {
		a, b := pair(t)
		const count = 10_000
		lines := make([]string, count)
		for i := range lines {
			lines[i] = fmt.Sprintf("100.%d.%d.0/24\r\n", 64+i>>8, i&0xff)
		}
		o := quick()
		o.AttachFile = write(t, filepath.Join(t.TempDir(), "networks"), strings.Join(lines, ""))
		p := b.start(o)
		a.start(quick())
		awaitCount := func(want int) {
			t.Helper()
			eventually(t, func() error {
				// Three lead to the neighbour itself.
				if got := len(a.routes(unix.RT_TABLE_MAIN)) - 3; got != want {
					return fmt.Errorf("%d networks, not %d", got, want)
				}
				return nil
			})
		}
		awaitCount(count)

		write(t, o.AttachFile, "# one is wrong\n192.0.2.0/24\n10.36.149.229/6\n")
		must(t, p.Process.Signal(syscall.SIGHUP))
		p.awaitLog(t, "networks:3: 10.36.149.229/6 has host bits set")
		awaitCount(count)

		write(t, o.AttachFile, strings.Join(lines[count/2:], "")+"192.0.2.1")
		must(t, p.Process.Signal(syscall.SIGHUP))
		a.awaitRoute("192.0.2.1/32", "10.1.2.2")
		awaitCount(count/2 + 1)
	})
}

func TestAKeyComesFromAFileOrTheEnvironment(t *testing.T) {
	isolate(t, func(t *testing.T) {
		hosts := newRing(t, 3)
		const key = "the key of this test network"
		o := quick()
		hosts[2].start(o)
		hosts[1].start(o, KeyEnv+"="+hex.EncodeToString([]byte(key)))
		o.KeyFile = write(t, filepath.Join(t.TempDir(), "key"), key+"\n")
		hosts[0].start(o).awaitLog(t, "lacks exactly one timestamp")
		allReach(t, hosts[:2]...)
		if s := hosts[0].ask("status").Status; !s.Integrity || s.Counters.Unauthentic == 0 {
			t.Errorf("status %+v", s)
		}
		hosts[0].awaitRoute("10.255.0.3/32", "")
	})
}

func TestRoutersHalfWayThroughAChangeOfKey(t *testing.T) {
	isolate(t, func(t *testing.T) {
		hosts := newRing(t, 3)
		old, next := strings.Repeat("01", 16), strings.Repeat("02", 16)
		hosts[0].start(quick(), KeyEnv+"="+old, AcceptKeysEnv+"="+next)
		hosts[1].start(quick(), KeyEnv+"="+next, AcceptKeysEnv+"="+old)
		// It hears both, but signs with a key that neither accepts.
		hosts[2].start(quick(), KeyEnv+"="+strings.Repeat("03", 16), AcceptKeysEnv+"="+old+","+next)
		allReach(t, hosts[:2]...)
		eventually(t, func() error {
			if hosts[0].ask("status").Status.Counters.Unauthentic == 0 {
				return errors.New("the third key has not been refused")
			}
			return nil
		})
		hosts[0].awaitRoute("10.255.0.3/32", "")
	})
}

func TestMalformedPacketsAreCounted(t *testing.T) {
	isolate(t, func(t *testing.T) {
		a, b := pair(t)
		a.start(quick())
		c, err := b.listen(netip.MustParseAddr("10.1.2.2"), 0)
		must(t, err)
		eventually(t, func() error {
			for _, packet := range []string{"", "\x10", "\x00\x00\x03\x00\x06\x00\x00"} {
				if _, err := c.WriteToUDPAddrPort([]byte(packet), netip.MustParseAddrPort("224.0.0.109:269")); err != nil {
					return err
				}
			}
			if s := a.ask().Status; s.Counters.Malformed < 2 || s.Counters.Invalid == 0 || !strings.Contains(s.LastProblem, "from 10.1.2.2 on to2") {
				return fmt.Errorf("status %+v", s)
			}
			return nil
		})
	})
}

func TestTwoRoutersShareANamespaceAndAreAskedApart(t *testing.T) {
	isolate(t, func(t *testing.T) {
		a, b := pair(t)
		socket := filepath.Join(t.TempDir(), "olsr.sock")
		theirs := quick()
		theirs.Socket, theirs.Costs, theirs.WillRouting = socket, []Setting{{"to1", 25}, {"*", 99}}, new(uint8(0))
		theirs.Attach = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
		killed := b.start(theirs)
		killed.awaitLog(t, "is running")
		_ = killed.stop(syscall.SIGKILL)
		b.start(theirs)

		v4, v6 := quick(), quick()
		v4.Family, v4.Table, v4.Bitrates = "ipv4", 1004, []Setting{{"*", 1e6}}
		v6.Family, v6.Table = "ipv6", 1006
		a.start(v4)
		for _, c := range []struct{ args, want string }{
			{"neighbors", `10.255.0.2 +to2 +10.1.2.2 +symmetric +2104 +25 `},
			{"neighbours --json", `"willingness":{"flooding":7,"routing":0}`},
			{"neighbors --netjson", `"type":"NetworkGraph".*{"source":"10.255.0.1","target":"10.255.0.2","cost":25}`},
			{"topology", `10.255.0.2 +192.0.2.0/24 +network +1\n`},
			{"topology --netjson", `{"id":"10.255.0.2","properties":{"attached_networks":\["192.0.2.0/24"\]}}`},
			{"routes", `192.0.2.0/24 +10.1.2.2 +to2 +26 +2\n`},
			{"routes --netjson", `"type":"NetworkRoutes".*{"destination":"192.0.2.0/24","next":"10.1.2.2","device":"to2","cost":26}`},
			{"", `Interfaces +to2\nRoutes +3, in table 1004`},
		} {
			eventually(t, func() error {
				if out, err := a.run(strings.Fields("show " + c.args)...); err != nil || !regexp.MustCompile(c.want).MatchString(out) {
					return fmt.Errorf("show %s printed %q", c.args, out)
				}
				return nil
			})
		}

		a.start(v6)
		eventually(t, func() error {
			if v4, v6 := a.routes(1004), a.routes(1006); len(v4) != 3 || len(v6) != 1 {
				return fmt.Errorf("the tables hold %v and %v", v4, v6)
			}
			return nil
		})
		if got := fmt.Sprint(a.ask("--table=1006").Originators, a.ask("--socket", socket).Originators); got != "[fd00:ff::1] [10.255.0.2 fd00:ff::2]" {
			t.Errorf("the originators are %s", got)
		}
		for _, c := range []struct {
			on   *host
			args []string
			want string
		}{
			{a, []string{"show"}, "tables 1004 and 1006: choose one"},
			{a, v4.Args(), "another router already listens"},
			{b, theirs.Args(), "another process is listening"},
			{b, []string{"show"}, "no OLSRv2 router runs"},
			{b, []string{"-i", "to*", "--socket", write(t, socket+".txt", "precious")}, "not a socket"},
		} {
			if out, err := c.on.run(c.args...); err == nil || !strings.Contains(out, c.want) {
				t.Errorf("%v printed %q", c.args, out)
			}
		}
	})
}

func TestEveryOptionHasItsFlag(t *testing.T) {
	isolate(t, func(t *testing.T) {
		a, b := pair(t)
		dir := t.TempDir()
		o := Options{
			Interfaces: []string{"to*", "[a,b]*"}, Family: "ipv4", Originators: []netip.Addr{netip.MustParseAddr("10.1.2.1")},
			Attach: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}, AttachFile: write(t, dir+"/networks", ""),
			Costs: []Setting{{"to2", 3}}, Bitrates: []Setting{{"*", 1e9}}, WillFlooding: new(uint8(15)), WillRouting: new(uint8(0)),
			HysteresisAccept: 0.2, HysteresisReject: 0.1, AdvertiseAll: true, NoLinkRoutes: true,
			Hello: time.Second, HelloMin: time.Millisecond, TC: time.Second, TCMin: time.Millisecond,
			KeyFile: write(t, dir+"/key", "sixteen bytes or more"), ClockSkew: time.Minute,
			Table: 77, Metric: 9, Protocol: 99, KeepRoutes: true, NoSysctls: true, Socket: "@elsewhere",
		}
		if fields, flags := reflect.TypeFor[Options]().NumField(), len(o.Args())-1; fields != flags {
			t.Errorf("%d options give %d flags", fields, flags)
		}
		a.sysctl("ipv4/ip_forward", "0")
		a.start(o)
		o.Originators, o.Attach = nil, nil
		b.start(o)
		eventually(t, func() error {
			routes, err := b.nl.RouteListFiltered(netlink.FAMILY_V4, &netlink.Route{Table: 77}, netlink.RT_FILTER_TABLE)
			if err != nil || len(routes) != 2 || routes[0].Priority != 9 || routes[0].Protocol != 99 || routes[1].Dst.String() != "10.1.2.1/32" {
				return fmt.Errorf("table 77 holds %v", routes)
			}
			return nil
		})
		must(t, a.in(func() error {
			value, err := os.ReadFile("/proc/sys/net/ipv4/ip_forward")
			if string(value) != "0\n" {
				t.Errorf("ip_forward is %q", value)
			}
			return err
		}))
	})
}
