package kernel

import (
	"errors"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

func from(src netip.Prefix, m headerspace.Match) headerspace.Match {
	m.Src = src
	return m
}

func TestPacketWithNoSourceIsRoutedAsIfItHadOurs(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		own := netip.MustParsePrefix(r.own)
		receiver, to := r.newPeer(t, r.b, r.target()), net.UDPAddrFromAddrPort(netip.AddrPortFrom(r.target(), 53))
		unbound := func() error {
			conn, err := net.ListenUDP("udp", nil)
			must(t, err)
			defer conn.Close()
			_, err = conn.WriteToUDP([]byte("unbound"), to)
			return err
		}
		connected := func() error {
			conn, err := net.DialUDP("udp", nil, to)
			if err != nil {
				return err
			}
			_, err = conn.Write([]byte("connected"))
			return errors.Join(err, conn.Close())
		}
		check := func(want string) {
			t.Helper()
			expect(t, udpTo(r.dst, 53), want)
			for _, send := range []func() error{unbound, connected} {
				if err := send(); (err == nil) != (want == "b") {
					t.Fatalf("sending gave %v, want %s", err, want)
				} else if err != nil {
					continue
				}
				if src, _, _ := receiver.receive(t); src != own.Addr() {
					t.Fatalf("the packet came from %v", src)
				}
			}
		}
		// This holds the unspecified address, and not ours.
		lowest := netip.PrefixFrom(netip.PrefixFrom(own.Addr(), 0).Masked().Addr(), 8)
		r.Apply([]route.Change{
			{Match: match(r.dst), Entry: drop},
			{Match: from(own, match(r.dst)), Entry: r.forward(r.b)},
			{Match: from(lowest, udpTo(r.dst, 53)), Entry: r.forward(r.c)},
		})
		r.Configure(Setup{Interfaces: setup.Interfaces, Source4: own.Addr(), Source6: own.Addr()})
		r.awaitStatus(t, func(Status) bool { return strings.Contains(state(t), "src "+own.Addr().String()) })
		check("b")
		r.set(match(r.dst), r.forward(r.b))
		r.set(from(own, match(r.dst)), drop)
		check("drop")
		r.set(from(netip.PrefixFrom(own.Addr(), 16), udpTo(r.dst, 53)), r.forward(r.b))
		check("b")
		r.deny(from(lowest, match(r.dst)))
		check("b")
		r.deny(from(own, match(r.dst)))
		check(refused)

		other := netip.PrefixFrom(match(r.cover).Dst.Addr().Next(), own.Bits())
		must(t, netlink.AddrAdd(r.sys.Near, rtnltest.Addr(other.String())))
		r.set(match(r.dst), r.forward(r.a))
		r.Configure(Setup{Interfaces: setup.Interfaces, Source4: other.Addr(), Source6: other.Addr()})
		r.awaitStatus(t, func(s Status) bool { return rtnltest.Lookup(udpTo(r.dst, 53)) == "a" && s.Rules == ownRules(t) })
	})
}
