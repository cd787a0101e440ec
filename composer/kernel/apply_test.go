package kernel

import (
	"bytes"
	"cmp"
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// The kernel's events list every state that its table went through.
func TestNoTransitionShowsAThirdBehaviour(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		r.quiesce()
		m := match(r.dst)
		r.set(match(r.cover), r.forward(r.c))
		events, err := rtnl.Subscribe(t.Context(), rtnl.Filter{Tables: []rtnl.Tables{{First: baseTable, Last: baseTable}}}, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE)
		must(t, err)
		held := map[uint32]string{}
		replay := func() (fates []string) {
			must(t, events.Poll(1<<16, func(event rtnl.Message) {
				e, err := rtnl.ParseRoute(event.Body)
				must(t, err)
				held[e.Metric] = map[uint8]string{unix.RTN_THROW: "sys", unix.RTN_UNREACHABLE: "drop"}[e.Type]
				if e.Type == unix.RTN_UNICAST {
					held[e.Metric] = map[bool]string{true: "a", false: "b"}[e.Hops[0].IfIndex == r.a.Index]
				}
				if event.Type == unix.RTM_DELROUTE {
					delete(held, e.Metric)
				}
				fates = append(fates, cmp.Or(held[10], held[20], held[30], "c"))
			}))
			return fates
		}
		fates := map[route.Entry]string{
			{}: "c", drop: "drop", local: "sys",
			r.forward(r.a): "a", r.forward(r.b): "b", r.forward(r.a, r.b): "a", r.forward(r.b, r.a): "b",
		}
		for from, before := range fates {
			for to, after := range fates {
				r.set(m, from)
				expect(t, m, before)
				replay()
				r.set(m, to)
				expect(t, m, after)
				for _, fate := range replay() {
					if fate != before && fate != after {
						t.Fatalf("between %v and %v, packets went to %s", from, to, fate)
					}
				}
				if s := r.Status(); s.Routes != len(routes(t)) || s.Errors != 0 {
					t.Fatalf("%+v, with\n%s", s, state(t))
				}
			}
		}
	})
}

// sendsOver sends a real datagram, and expects it at the far end of w.
func (r *rig) sendsOver(t *testing.T, w rtnltest.Wire) {
	t.Helper()
	far := w.Far.Attrs()
	must(t, netlink.NeighSet(&netlink.Neigh{LinkIndex: int(w.Index), IP: net.ParseIP(r.gateway), HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 1}, State: netlink.NUD_PERMANENT}))
	tap, err := packet.Listen(&net.Interface{Index: far.Index}, packet.Raw, unix.ETH_P_ALL, nil)
	must(t, err)
	defer tap.Close()
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(match(r.dst).Dst.Addr().Next(), 9)))
	must(t, err)
	defer conn.Close()
	_, err = conn.Write([]byte("a probe"))
	must(t, errors.Join(err, tap.SetDeadline(time.Now().Add(rtnltest.Patience))))
	for frame := make([]byte, 1500); !bytes.Contains(frame, []byte("a probe")); {
		_, _, err := tap.ReadFrom(frame)
		must(t, err)
	}
}

func TestStandbyTakesOverWithNoUserSpace(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		m := match(r.dst)
		r.set(match(r.cover), r.forward(r.c))
		r.set(m, r.forward(r.a, r.b))
		must(t, r.Close())
		r.sendsOver(t, r.a)
		r.a.SetCarrier(t, false)
		r.sendsOver(t, r.b)
		r.b.SetCarrier(t, false)
		expect(t, m, "drop")
		r.a.SetCarrier(t, true)
		r.sendsOver(t, r.a)
		must(t, errors.Join(netlink.LinkDel(r.a.Near), netlink.LinkDel(r.b.Near)))
		expect(t, m, "drop")
	})
}

func TestSelectorRulesFollowTheirEntriesAndTiers(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		empty := state(t)
		byPort, byPortToo, bySPort, bySource := udpTo(r.cover, 53), udpTo(r.dst, 53), udpTo(r.dst, 0), match(r.cover)
		bySPort.SPort = headerspace.Ports{First: 5000, Last: 5010}
		bySource.Src = netip.MustParsePrefix(r.own)
		changes := []route.Change{
			{Match: match(r.dst), Entry: r.forward(r.a)},
			{Match: byPort, Entry: r.forward(r.b)},
			{Match: bySPort, Entry: drop},
			{Match: bySource, Entry: r.forward(r.c)},
		}
		r.Apply(changes)
		probe := udpTo(r.dst, 54)
		expect(t, probe, "a")
		probe.SPort.First = 5010
		expect(t, probe, "drop")
		probe.DPort.First = 53
		expect(t, probe, "b")
		probe.Src = bySource.Src
		expect(t, probe, "c")
		probe.Src, probe.Proto = netip.Prefix{}, headerspace.TCP
		expect(t, probe, "a")

		r.set(byPortToo, drop)
		r.set(byPort, route.Entry{})
		expect(t, byPortToo, "drop")
		if s := r.Status(); s.Rules != ownRules(t) || !healthy(s) {
			t.Errorf("%+v, with\n%s", s, state(t))
		}
		r.set(byPortToo, route.Entry{})
		for _, c := range changes {
			r.set(c.Match, route.Entry{})
		}
		if got := state(t); got != empty || r.Status().Rules != 3 {
			t.Errorf("left behind, with %+v:\n%s", r.Status(), got)
		}
	})
}

func TestApplySkipsWhatIsAlreadySo(t *testing.T) {
	inIPv4(t, func(t *testing.T, r *rig) {
		r.quiesce()
		changes := hosts(500, rtnltest.Host, r.forward(r.a, r.b))
		r.Apply(changes)
		before := r.Status().Writes
		r.Apply(changes)
		r.set(match(r.dst), route.Entry{})
		r.set(udpTo(r.dst, 1), route.Entry{})
		r.set(changes[0].Match, r.forward(r.c, r.b))
		if got := r.Status().Writes - before; got != 1 {
			t.Errorf("%d writes for one new Via", got)
		}
	})
}

func TestRefusedHopIsReportedLeftOutAndRetried(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		m := match(r.dst)
		must(t, netlink.LinkSetDown(r.c.Near))
		r.Apply([]route.Change{{Match: m, Entry: r.forward(r.c)}, {Match: m, Entry: r.forward(r.a)}})
		expect(t, m, "a")
		r.awaitStatus(t, healthy)

		r.set(m, r.forward(r.c, r.b))
		expect(t, m, "b")
		r.awaitStatus(t, mentions("route "+r.dst+": network is down"))
		must(t, netlink.LinkSetUp(r.c.Near))
		r.c.SetCarrier(t, true)
		r.awaitStatus(t, func(s Status) bool { return healthy(s) && s.Routes == 3 && s.Errors > 0 })
		expect(t, m, "c")
	})
}

func TestProblemsAreBoundedAndRetriedWithNoEvent(t *testing.T) {
	inIPv4(t, func(t *testing.T, r *rig) {
		r.Apply(hosts(1000, rtnltest.Host, r.forward(rtnltest.Wire{Index: 999})))
		if s := r.Status(); len(s.Problems) != maxProblems+1 || s.Routes != 1000 {
			t.Errorf("%d problems and %d routes", len(s.Problems), s.Routes)
		}
		r.awaitStatus(t, func(s Status) bool { return s.Errors >= 5000 })
		r.Apply(hosts(1000, rtnltest.Host, route.Entry{}))
		r.awaitStatus(t, func(s Status) bool { return healthy(s) && s.Routes == 0 })
	})
}

func TestHostBitsAreMaskedAndBadChangesLeakNothing(t *testing.T) {
	inIPv4(t, func(t *testing.T, r *rig) {
		r.set(match("10.36.149.229/6"), r.forward(r.a))
		expect(t, match("8.0.0.1/32"), "a")
		r.awaitStatus(t, healthy)

		mixed := match(r.dst)
		mixed.Src = netip.MustParsePrefix("fd00::/8")
		r.Apply([]route.Change{{Entry: drop}, {Match: mixed, Entry: drop}, {Match: udpTo(r.dst, 1), Entry: local}, {Match: match("10.2.0.0/16"), Entry: route.Entry{Kind: route.Forward}}})
		expect(t, match(r.dst), "a")
		expect(t, udpTo(r.dst, 1), "drop")
		expect(t, match("10.2.0.0/16"), "drop")
		r.awaitStatus(t, func(s Status) bool { return s.Errors == 4 && mentions("not valid")(s) })

		r.set(udpTo(r.dst, 65535), drop)
		r.awaitStatus(t, mentions("IPv4 rule for table 718101"))
	})
}

func TestStatusDoesNotWaitForApply(t *testing.T) {
	inIPv4(t, func(t *testing.T, r *rig) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if s := r.Status(); s.Rules != 3 {
			t.Errorf("%+v", s)
		}
	})
}
