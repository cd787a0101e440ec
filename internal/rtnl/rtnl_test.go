package rtnl

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

var must = rtnltest.Must

func newWriter(t *testing.T) *Writer {
	w, err := NewWriter()
	must(t, err)
	t.Cleanup(func() { w.Close() })
	return w
}

func blackhole(n int, table uint32) *Route {
	return &Route{Dst: rtnltest.Host(n), Table: table, Type: unix.RTN_BLACKHOLE}
}

func TestWriterMatchesEachErrorToItsRequest(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		w := newWriter(t)
		w.seq = ^uint32(200) // wraps on the way
		for _, every := range []int{1, 7} {
			for n := range 1000 {
				if n%every == 0 {
					w.DeleteRoute(blackhole(n, 100))
				} else {
					w.ReplaceRoute(blackhole(n, 100))
				}
			}
			results := w.Flush(nil)
			if len(results) != 1000 {
				t.Fatalf("%d results", len(results))
			}
			for n, err := range results {
				if n%every == 0 && !errors.Is(err, unix.ESRCH) || n%every != 0 && err != nil {
					t.Fatalf("request %d, with one in %d failing: %v", n, every, err)
				}
			}
		}
	})
}

func TestFilterPassesOnlyItsTablesAndNoEchoes(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		own, other := newWriter(t), newWriter(t)
		s, err := Subscribe(t.Context(), Filter{[]Tables{{5, 5}, {718100, 722195}}, own.Port()}, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE)
		must(t, err)
		defer s.Close()
		for _, table := range []uint32{4, 5, 6, 261, 5 << 24, 718099, 718100, 720896, 722195, 722196} {
			own.ReplaceRoute(blackhole(1, table))
			other.ReplaceRoute(blackhole(2, table))
			other.ReplaceRoute(&Route{Dst: rtnltest.Host6(2), Table: table, Type: unix.RTN_BLACKHOLE})
		}
		must(t, errors.Join(other.Flush(own.Flush(nil))...))
		var got []uint32
		must(t, s.Poll(100, func(m Message) {
			r, err := ParseRoute(m.Body)
			must(t, err)
			got = append(got, r.Table)
		}))
		if want := []uint32{5, 5, 718100, 718100, 720896, 720896, 722195, 722195}; !slices.Equal(got, want) {
			t.Errorf("events for tables %v, want %v", got, want)
		}
	})
}

func TestSubscriptionStartsAfreshAfterENOBUFS(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		s, err := Subscribe(t.Context(), Filter{Tables: []Tables{{100, 100}}}, unix.RTNLGRP_IPV4_ROUTE)
		must(t, err)
		defer s.Close()
		w := newWriter(t)
		for n := range 50_000 {
			w.ReplaceRoute(blackhole(n, 100))
		}
		must(t, errors.Join(w.Flush(nil)...))
		var got []uint16
		visit := func(m Message) { got = append(got, m.Type) }
		if err := s.Receive(time.Time{}, 10, visit); !errors.Is(err, ErrOverrun) {
			t.Fatalf("got %v, want an overrun", err)
		}
		w.DeleteRoute(blackhole(0, 100))
		must(t, w.Flush(nil)[0])
		must(t, s.Receive(time.Time{}, 10, visit))
		if !slices.Equal(got, []uint16{unix.RTM_DELROUTE}) {
			t.Errorf("events %v, want the deletion alone", got)
		}
	})
}

func TestDumpWhileAddressesChangeIsRetriedAndNeverPartial(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		const count = 1500
		link := rtnltest.NewWire(t, "a").Near
		for n := range count {
			must(t, netlink.AddrAdd(link, rtnltest.Addr(rtnltest.Host(n).String())))
		}
		// Deleting an address that was listed makes the kernel skip one that was not.
		attempts, seen := 0, 0
		must(t, Retry(t.Context(), func() error {
			attempts, seen = attempts+1, 0
			return query(t.Context(), unix.RTM_GETADDR, unix.NLM_F_DUMP, []byte{unix.AF_INET, 7: 0}, ParseAddr, func(a Addr) {
				if seen++; attempts == 1 && a.Prefix == rtnltest.Host(0) {
					must(t, netlink.AddrDel(link, rtnltest.Addr(a.Prefix.String())))
				}
			})
		}))
		if attempts != 2 || seen != count { // one fewer, and loopback's
			t.Errorf("%d attempts gave %d addresses, want 2 and %d", attempts, seen, count)
		}
	})
}

func TestRetryEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Retry(ctx, func() error { return ErrInterrupted }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
