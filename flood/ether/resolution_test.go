package ether

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl"
)

func TestAnOutcomeOutlivesItsMessage(t *testing.T) {
	addr := netip.MustParseAddr("10.0.0.2")
	head := netlink.Ndmsg{Family: unix.AF_INET, Index: 1, State: unix.NUD_FAILED}
	body := slices.Concat(head.Serialize(), nl.NewRtAttr(unix.NDA_DST, addr.AsSlice()).Serialize())
	seen := outcomes{}
	seen.note(rtnl.Message{Type: unix.RTM_NEWNEIGH, Body: body})
	clear(body)
	if n := seen[entry{1, addr}]; n == nil || n.IP.String() != addr.String() {
		t.Errorf("got %v", n)
	}
}

func TestFailedResolutionCountsAndAFlushDoesNot(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		a, b := pair(t)
		link := find(t, "a1")
		local, err := netlink.ParseAddr("10.0.0.1/24")
		must(t, err)
		must(t, netlink.AddrAdd(link, local))
		const retransTime = "/proc/sys/net/ipv4/neigh/a1/retrans_time_ms"
		must(t, os.WriteFile(retransTime, []byte("100"), 0))

		// b announces two addresses, for which no kernel answers.
		flushed, silent := netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.3")
		links := b.links
		links[0].Addrs = []netip.Prefix{netip.PrefixFrom(flushed, 24), netip.PrefixFrom(silent, 24)}
		b.SetInterfaces(links, nil)
		nettest.Eventually(t, patience, func() error {
			if len(a.Neighbors()[0].Addrs) != 2 {
				return os.ErrNotExist
			}
			return nil
		})
		entry := netlink.Neigh{LinkIndex: link.Attrs().Index, IP: flushed.AsSlice(), HardwareAddr: links[0].MAC[:], State: netlink.NUD_STALE}
		must(t, netlink.NeighSet(&entry))
		must(t, netlink.NeighDel(&entry))

		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(silent, 9)))
		must(t, err)
		defer conn.Close()
		_, err = conn.Write([]byte("x"))
		must(t, err)
		a.finds(0, flood.SourceDrops, true)
		b.finds(0, flood.SourceNeighbor, true)

		// With no more traffic, the kernel is made to ask again, also once it has
		// learnt the address from a question of the neighbour's.
		entry.IP = silent.AsSlice()
		awaitState := func(state int) {
			t.Helper()
			nettest.Eventually(t, patience, func() error {
				if n, _ := netlink.NeighList(entry.LinkIndex, netlink.FAMILY_V4); len(n) != 1 || n[0].State != state {
					return fmt.Errorf("want state %d: %+v", state, n)
				}
				return nil
			})
		}
		awaitState(netlink.NUD_INCOMPLETE)
		must(t, os.WriteFile(retransTime, []byte("1000"), 0))
		must(t, netlink.NeighSet(&entry))
		awaitState(netlink.NUD_PROBE)

		entry.State = netlink.NUD_REACHABLE
		must(t, netlink.NeighSet(&entry))
		a.finds(1, flood.SourceHellos, false)
		if drops := a.Counters().Drops; drops != 1 {
			t.Errorf("%d drops", drops)
		}
	})
}
