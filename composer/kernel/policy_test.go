package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// refused is what a lookup gives for a prohibited packet.
var refused = unix.EACCES.Error()

func (r *rig) deny(matches ...headerspace.Match) { r.Enforce(Policy{Deny: matches}, nil) }

func (r *rig) anywhere() string { return netip.PrefixFrom(r.target(), 0).Masked().String() }

func udpRange(dst string, first, last uint16) headerspace.Match {
	m := udpTo(dst, first)
	m.DPort.Last = last
	return m
}

// chains lists those of every nftables table, without their generations.
func chains(t *testing.T) []string {
	var conn nftables.Conn
	tables, errTables := conn.ListTables()
	all, err := conn.ListChains()
	must(t, errors.Join(err, errTables))
	var names []string
	for _, table := range tables {
		names = append(names, table.Name)
	}
	for _, c := range all {
		name, _, _ := strings.Cut(c.Name, "_")
		names = append(names, name)
	}
	slices.Sort(names)
	return names
}

func awaitChains(t *testing.T, want string) {
	t.Helper()
	nettest.Eventually(t, rtnltest.Patience, func() error {
		if got := strings.Join(chains(t), " "); got != want {
			return fmt.Errorf("nftables has %q, want %q", got, want)
		}
		return nil
	})
}

const portDenialChains = "deny deny0 input magnalium output reassemble"

func TestDenialStopsWholeAndFragmentedDatagramsWhereverTheyGo(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		sender, receiver, self := r.newPeer(t, r.a, r.stranger()), r.newPeer(t, r.b, r.target()), r.self(t)
		r.set(match(r.dst), r.forward(r.b))
		// Few denials of a shape are nftables rules, and many are a set.
		for _, more := range []uint16{0, 20} {
			denials := []headerspace.Match{udpTo(r.anywhere(), 5000), udpRange(r.dst, 6000, 6010), udpRange(r.own, 6000, 6010), udpRange(r.anywhere(), 60000, 65535)}
			for i := range more {
				denials = append(denials, udpTo(r.anywhere(), 7000+i))
			}
			r.deny(denials...)
			for _, size := range []int{100, 4000} {
				for _, path := range [][2]peer{{sender, receiver}, {sender, self}, {self, receiver}} {
					path[0].reaches(t, path[1], size, 5001, 5000, 6000, 6010, 60000, 65535, 0)
					path[0].reaches(t, path[1], size, 6011)
					path[0].reaches(t, path[1], size, 59999)
				}
			}
		}
		if count, err := os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_count"); err == nil && string(count) != "0\n" {
			t.Errorf("connections tracked: %s", count)
		}
		r.deny()
		for _, port := range []uint16{5000, 65535, 0} {
			sender.reaches(t, receiver, 4000, port)
			sender.reaches(t, self, 4000, port)
		}
		if got := chains(t); got != nil || !healthy(r.Status()) {
			t.Errorf("nftables has %v, with %+v", got, r.Status())
		}
	})
}

func TestDenialOfEveryFieldHoldsOnPacketsToTheRouter(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		sender, self := r.newPeer(t, r.a, r.stranger()), r.self(t)
		for _, count := range []uint16{1, 600} {
			var denials []headerspace.Match
			for i := range count {
				m := udpTo(netip.PrefixFrom(self.addr, 23).String(), 100+i)
				m.Src, m.SPort = netip.PrefixFrom(sender.addr, 17), headerspace.Ports{First: 999, Last: 999}
				elsewhere, otherPort := m, m
				elsewhere.Src, otherPort.SPort = match(r.dst).Dst, headerspace.Ports{First: 1000, Last: 65535}
				elsewhere.DPort, otherPort.DPort = headerspace.Ports{First: 5000 + i, Last: 5000 + i}, headerspace.Ports{First: 99, Last: 99}
				denials = append(denials, m, elsewhere, otherPort)
			}
			r.deny(denials...)
			sender.reaches(t, self, 100, 99, 100, 100+count-1)
			sender.reaches(t, self, 100, 5000)
		}
	})
}

func TestFragmentsTakeTheirSelectorsHop(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		sender, usual, selected := r.newPeer(t, r.a, r.stranger()), r.newPeer(t, r.b, r.target()), r.newPeer(t, r.c, r.target())
		r.set(match(r.dst), r.forward(r.b))
		r.set(udpTo(r.dst, 5000), r.forward(r.c))
		sender.reaches(t, usual, 4000, 5001, 5000)
		if _, port, size := selected.receive(t); port != 5000 || size != 4000 {
			t.Errorf("the selector's hop got %d bytes for port %d", size, port)
		}
		awaitChains(t, "magnalium reassemble")
		r.set(udpTo(r.dst, 5000), route.Entry{})
		if got := chains(t); got != nil {
			t.Errorf("nftables has %v", got)
		}
	})
}

func TestDenialOutranksEntriesAndSparesExemptDestinations(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		empty := state(t)
		narrow := udpTo(r.dst, 53)
		narrow.Src, narrow.SPort = netip.MustParsePrefix(r.own), narrow.DPort
		r.set(narrow, r.forward(r.a))
		r.deny(match("0.0.0.0/0"), match("::/0"), match("128.0.0.0/1"), match("224.0.0.0/24"), match("fe80::/64"))
		expect(t, narrow, refused)
		narrow.Src = netip.PrefixFrom(r.stranger(), r.stranger().BitLen())
		if got := rtnltest.LookupArriving(narrow, r.b.Index); got != refused {
			t.Errorf("a forwarded packet goes to %s", got)
		}
		must(t, errors.Join(netlink.AddrAdd(r.sys.Near, rtnltest.Addr("fe80::9/64")), netlink.AddrAdd(r.sys.Near, rtnltest.Addr("10.9.9.9/32"))))
		spared := func() {
			t.Helper()
			for _, dst := range []string{"127.0.0.1", "169.254.1.1", "224.0.0.109", "255.255.255.255", "::1", "fe80::7%sys", "ff02::6d%sys"} {
				conn, err := net.Dial("udp", net.JoinHostPort(dst, "269"))
				must(t, err)
				_, err = conn.Write([]byte("hello"))
				must(t, errors.Join(err, conn.Close()))
			}
		}
		spared()
		r.deny(match("128.0.0.0/1"))
		spared()
		expect(t, match("192.0.2.1/32"), refused)
		narrow.Src = netip.MustParsePrefix(r.own)
		expect(t, narrow, "a")
		r.Enforce(Policy{}, []route.Change{{Match: narrow}})
		awaitState(t, empty)
	})
}

func TestEnforceWritesInItsOrderAndOnlyWhatDiffers(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		r.quiesce()
		r.Enforce(Policy{[]headerspace.Match{udpTo(r.dst, 1), udpTo(r.dst, 2)}, 1 << 63}, nil)
		events, err := subscribe(t.Context(), 0)
		must(t, err)
		next := Policy{[]headerspace.Match{udpTo(r.dst, 2), udpTo(r.dst, 3)}, 7}
		changes := []route.Change{{Match: match(r.dst), Entry: drop}}
		r.Enforce(next, changes)
		var got []string
		must(t, events.Poll(1000, func(m rtnl.Message) {
			if m.Type == unix.RTM_NEWROUTE || m.Type == unix.RTM_DELROUTE {
				e, err := rtnl.ParseRoute(m.Body)
				must(t, err)
				got = append(got, fmt.Sprint(map[bool]string{true: "+", false: "-"}[m.Type == unix.RTM_NEWROUTE], e.Table))
			}
		}))
		if want := []string{"-7183", "+722198", "+7181", "-722196", "+7183"}; !slices.Equal(slices.Compact(got), want) {
			t.Errorf("routes changed in the order %v, want %v", got, want)
		}

		before := r.Status().Writes
		filtering, err := rtnl.SubscribeNftables(t.Context(), 0)
		must(t, err)
		r.Enforce(next, changes)
		slices.Reverse(next.Deny)
		r.Enforce(next, changes)
		must(t, filtering.Poll(1, func(rtnl.Message) { t.Error("nftables changed") }))
		if s := r.Status(); s.Writes != before || !healthy(s) {
			t.Errorf("%+v, want %d writes", s, before)
		}
		awaitChains(t, portDenialChains)
	})
}

func TestRestartKeepsDenialsAndDigestUntilTheFirstEnforce(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		sender, self := r.newPeer(t, r.a, r.stranger()), r.self(t)
		fromSelf := udpTo(r.anywhere(), 3)
		fromSelf.Src = netip.MustParsePrefix(r.own)
		stays := []headerspace.Match{udpTo(r.anywhere(), 1), udpTo(r.own, 65535), fromSelf}
		const digest = 0xfedcba9876543210
		changes := []route.Change{{Match: match(r.cover), Entry: drop}}
		r.Configure(Setup{Interfaces: setup.Interfaces, Source4: self.addr, Source6: self.addr})
		r.Enforce(Policy{append(stays, udpTo(r.anywhere(), 2)), digest}, changes)
		must(t, r.Close())
		want := state(t)

		stop := rtnltest.Repeat(t, func(int) error {
			for _, port := range []uint16{1, 3} {
				if got := rtnltest.Lookup(udpTo(r.dst, port)); got != refused {
					return fmt.Errorf("port %d went to %s", port, got)
				}
			}
			return errors.Join(sender.send(self.addr, 9, 1, 100), sender.send(self.addr, 9, 65535, 100))
		})
		if got := r.open(t); !slices.Equal(got, changes) || r.Digest() != digest || state(t) != want || r.Status().Writes != 0 {
			t.Errorf("adopted %v and digest %x, with %+v, leaving\n%s\nwant\n%s", got, r.Digest(), r.Status(), state(t), want)
		}
		r.Configure(Setup{Interfaces: setup.Interfaces, Source4: self.addr, Source6: self.addr})
		r.Apply(changes)
		sender.reaches(t, self, 4000, 4, 2)
		r.deny(stays...)
		stop()
		sender.reaches(t, self, 4000, 2)
		expect(t, udpTo(r.dst, 2), "drop")
		awaitChains(t, "deny deny0 forward input magnalium output reassemble")

		must(t, r.Close())
		if r.open(t); r.Digest() != 0 {
			t.Errorf("digest %x after storing none", r.Digest())
		}
		must(t, r.Close())
		_, err := Flush()
		if must(t, err); chains(t) != nil || ownRules(t) != 0 || len(routes(t)) != 0 {
			t.Errorf("Flush left %v and\n%s", chains(t), state(t))
		}
	})
}

func TestDeletedDenialsAreRestored(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		sender, self := r.newPeer(t, r.a, r.stranger()), r.self(t)
		r.Enforce(Policy{[]headerspace.Match{udpTo(r.own, 1), udpTo(r.dst, 1)}, 5}, nil)
		want := state(t)
		af := int(rtnl.FamilyOf(self.addr))
		must(t, netlink.RuleDel(rule(af, denyPriority, int(denying.firstID()), protocol)))
		for _, gone := range routes(t) {
			must(t, netlink.RouteDel(&netlink.Route{Table: gone.Table, Dst: gone.Dst, Scope: unix.RT_SCOPE_NOWHERE}))
		}
		awaitState(t, want)

		var conn nftables.Conn
		emptyTable := func() { conn.FlushTable(&nftables.Table{Name: "magnalium", Family: nftables.TableFamilyINet}) }
		for i, meddle := range []func(){conn.FlushRuleset, emptyTable, conn.FlushRuleset} {
			if i == 2 { // before the first Enforce
				must(t, r.Close())
				r.open(t)
			}
			meddle()
			must(t, conn.Flush())
			nettest.Eventually(t, rtnltest.Patience, func() error {
				if self.send(self.addr, 9, 1, 8) == nil {
					self.receive(t)
					return errors.New("the denial is not back")
				}
				return nil
			})
			awaitChains(t, portDenialChains)
			sender.reaches(t, self, 4000, 2, 1)
		}
	})
}

func TestBadDenialIsReportedAndLeaksNothing(t *testing.T) {
	inIPv4(t, func(t *testing.T, r *rig) {
		r.deny(headerspace.Match{}, udpRange(r.dst, 9, 8))
		expect(t, udpTo(r.dst, 100), refused)
		r.awaitStatus(t, func(s Status) bool { return s.Errors == 2 && mentions("every port is denied")(s) })
	})
}
