package netif

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// A history holds what Watch has emitted. Holding mu stalls the watcher.
type history struct {
	mu    sync.Mutex
	lists [][]Interface
}

func watchHistory(t *testing.T) *history {
	h := &history{}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() {
		done <- Watch(ctx, func(list []Interface) {
			h.mu.Lock()
			defer h.mu.Unlock()
			if n := len(h.lists); n > 0 && slices.EqualFunc(list, h.lists[n-1], sameInterface) {
				t.Error("an unchanged list was emitted")
			}
			h.lists = append(h.lists, list)
		})
	}()
	t.Cleanup(func() {
		cancel()
		rtnltest.Must(t, <-done)
	})
	h.await(t, "lo", func(i Interface) bool { return i.Up && !i.Ethernet })
	return h
}

func named(list []Interface, name string) Interface {
	if i := slices.IndexFunc(list, func(i Interface) bool { return i.Name == name }); i >= 0 {
		return list[i]
	}
	return Interface{}
}

// await waits until the last list is what a dump gives, and its interface is ok.
func (h *history) await(t *testing.T, name string, ok func(Interface) bool) {
	t.Helper()
	nettest.Eventually(t, rtnltest.Patience, func() error {
		want, err := List()
		h.mu.Lock()
		defer h.mu.Unlock()
		if err != nil || len(h.lists) == 0 {
			return errors.Join(err, errors.New("no list"))
		}
		if last := h.lists[len(h.lists)-1]; !ok(named(last, name)) || !slices.EqualFunc(last, want, sameInterface) {
			return fmt.Errorf("emitted %v, and the kernel has %v", last, want)
		}
		return nil
	})
}

func TestWatchFollowsLinksAndAddresses(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		must := rtnltest.Must
		h := watchHistory(t)
		w := rtnltest.NewWire(t, "a")
		h.await(t, "a", func(i Interface) bool {
			return i.Up && i.Ethernet && i.Index == w.Index && i.MTU == 1500 && i.MAC == MAC(w.Near.Attrs().HardwareAddr)
		})

		rtnltest.Sysctl(t, "ipv6/conf/a/dad_transmits", "1000")
		must(t, netlink.AddrAdd(w.Near, &netlink.Addr{IPNet: rtnltest.Net("fd00::7/64")})) // stays tentative
		must(t, netlink.AddrAdd(w.Near, rtnltest.Addr("fd00::1/64")))
		must(t, netlink.AddrAdd(w.Near, &netlink.Addr{IPNet: rtnltest.Net("10.0.0.9/32"), Peer: rtnltest.Net("10.9.9.9/32")}))
		must(t, netlink.AddrAdd(w.Near, rtnltest.Addr("10.0.0.1/24")))
		h.await(t, "a", func(i Interface) bool { return fmt.Sprint(i.Addrs) == "[10.0.0.1/24 10.0.0.9/32 fd00::1/64]" })
		must(t, netlink.AddrDel(w.Near, rtnltest.Addr("10.0.0.1/24")))
		h.await(t, "a", func(i Interface) bool { return len(i.Addrs) == 2 })

		bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br"}}
		must(t, errors.Join(netlink.LinkAdd(bridge), netlink.LinkSetMaster(w.Near, bridge), netlink.LinkSetNoMaster(w.Near)))
		must(t, netlink.LinkSetMTU(w.Near, 1400))
		h.await(t, "a", func(i Interface) bool { return i.MTU == 1400 && len(i.Addrs) == 2 })

		w.SetCarrier(t, false)
		h.await(t, "a", func(i Interface) bool { return i.Index == w.Index && !i.Up })
		must(t, errors.Join(netlink.LinkSetDown(w.Near), netlink.LinkSetName(w.Near, "b")))
		h.await(t, "b", func(i Interface) bool { return i.Index == w.Index })
		must(t, netlink.LinkDel(w.Near))
		h.await(t, "b", func(i Interface) bool { return i.Index == 0 })
	})
}

func TestWatchShowsAFlapThatEndedBeforeItWasRead(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		w := rtnltest.NewWire(t, "a")
		h := watchHistory(t)
		h.mu.Lock()
		rtnltest.Must(t, netlink.LinkSetMTU(w.Near, 1400))
		w.SetCarrier(t, false)
		w.SetCarrier(t, true)
		rtnltest.Must(t, netlink.LinkSetMTU(w.Near, 1300))
		h.mu.Unlock()
		h.await(t, "a", func(i Interface) bool { return i.Up && i.MTU == 1300 })
		if !slices.ContainsFunc(h.lists, func(list []Interface) bool { return !named(list, "a").Up }) {
			t.Error("the loss of carrier was never emitted")
		}
	})
}

func TestWatchSurvivesENOBUFS(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		w := rtnltest.NewWire(t, "a")
		h := watchHistory(t)
		h.mu.Lock()
		for n := range 4000 {
			rtnltest.Must(t, netlink.LinkSetMTU(w.Near, 2000+n))
		}
		rtnltest.Must(t, netlink.AddrAdd(w.Near, rtnltest.Addr("10.0.0.1/24")))
		h.mu.Unlock()
		h.await(t, "a", func(i Interface) bool { return i.MTU == 5999 && len(i.Addrs) == 1 })
		w.SetCarrier(t, false)
		h.await(t, "a", func(i Interface) bool { return !i.Up })
		if len(h.lists) >= 4000 {
			t.Error("no event was lost, so this tested nothing")
		}
	})
}

func TestListIsWholeWhileAddressesChange(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		const count = 600
		w := rtnltest.NewWire(t, "a")
		addr := func(n int) *netlink.Addr { return rtnltest.Addr(rtnltest.Host(n).String()) }
		for n := range count {
			rtnltest.Must(t, netlink.AddrAdd(w.Near, addr(n)))
		}
		// The addresses are a sliding window, so a whole list has no gap.
		rtnltest.Repeat(t, func(n int) error {
			_, err := netlink.LinkList() // leaves dumps some room
			return errors.Join(err, netlink.AddrAdd(w.Near, addr(count+n)), netlink.AddrDel(w.Near, addr(n)))
		})
		for range 20 {
			list, err := List()
			rtnltest.Must(t, err)
			var previous netip.Addr
			addrs := named(list, "a").Addrs
			for _, p := range addrs {
				if len(addrs) < count || previous.IsValid() && previous.Next() != p.Addr() {
					t.Fatalf("%d addresses, with %v after %v", len(addrs), p, previous)
				}
				previous = p.Addr()
			}
		}
	})
}
