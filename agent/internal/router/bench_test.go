package router

import (
	"fmt"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/resource"
)

// BenchmarkRing is the routers' own work, without frames or kernels, when four in a
// ring learn prefixes of which no two are adjacent.
func BenchmarkRing(b *testing.B) {
	for _, prefixes := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(prefixes), func(b *testing.B) {
			for b.Loop() {
				r := newRing(prefixes)
				if forwarded := r.settle(); forwarded < 3*prefixes {
					b.Fatalf("only %d routes were installed", forwarded)
				}
				var m runtime.MemStats
				runtime.GC()
				runtime.ReadMemStats(&m)
				b.ReportMetric(float64(m.HeapAlloc)/4e6, "MB/router")
				runtime.KeepAlive(r)
			}
		})
	}
}

// BenchmarkPolicy is their work when 1,000 requirements come in force over the
// 10,000 prefixes of one router, each requirement with its own port.
func BenchmarkPolicy(b *testing.B) {
	for b.Loop() {
		b.StopTimer()
		r := newRing(40_000)
		r.settle()
		all := make([]policy.Requirement, 1000)
		for n, dst := range r[2].settings.Prefixes {
			i := n % len(all)
			port := uint16(1000 + 2*i)
			all[i] = policy.Requirement{Dst: append(all[i].Dst, dst), Proto: []headerspace.Proto{headerspace.UDP}, DPort: []headerspace.Ports{{First: port, Last: port}}}
			switch i % 3 {
			case 0:
				all[i].Deny = true
			case 1:
				all[i].Via, all[i].Src = []ident.Router{"d"}, r[0].settings.Prefixes[:1]
			case 2:
				all[i].Avoid = []ident.Router{"b"}
			}
		}
		b.StartTimer()
		for _, each := range r {
			each.settings.Policy = all
			each.Configure(time.Time{}, each.settings)
		}
		if r.settle() == 0 {
			b.Fatal("no route was installed")
		}
	}
}

type ring [4]*Router

func ringName(i int) ident.Router { return ident.Router(rune('a' + i%4)) }

func newRing(prefixes int) (r ring) {
	var owned [4][]netip.Prefix
	for n := range prefixes {
		owned[n%4] = append(owned[n%4], netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(20 + n>>15), byte(n >> 7), byte(n << 1)}), 24))
	}
	near, far := []netip.Prefix{netip.MustParsePrefix("fe80::1/64")}, []netip.Addr{netip.MustParseAddr("fe80::2")}
	for i := range r {
		settings := Settings{Prefixes: owned[i], Planes: []ident.Plane{"left", "right"}, Repair: true, Grace: time.Minute, Runs: func(string) bool { return true }}
		r[i] = New(Config{Name: ringName(i), Settings: settings, Seed: uint64(i), Interfaces: []netif.Interface{
			{Index: 1, Up: true, Addrs: near}, {Index: 2, Up: true, Addrs: near},
		}}, time.Time{})
		for side, plane := range settings.Planes {
			next := ringName(i + 1 + 2*side)
			r[i].Handle(time.Time{}, flood.Event{Kind: flood.Up, Session: flood.Session{Neighbor: next}, Links: []flood.Link{{Index: ident.IfIndex(side + 1), Addrs: far}}})
			u := fib.Update{Set: make([]fib.Rule, 0, prefixes)}
			for _, list := range owned {
				for _, p := range list {
					u.Set = append(u.Set, fib.Rule{Key: fib.Key{Match: headerspace.Match{Dst: p}}, Action: fib.Action{Kind: fib.Forward, NextHops: []fib.NextHop{{Neighbor: next}}}})
				}
			}
			r[i].Update(plane, u)
		}
	}
	return r
}

func (r ring) paced(b resource.Budget) ring {
	for _, each := range r {
		each.settings.Budget = b
		each.Configure(time.Time{}, each.settings)
	}
	return r
}

// settle passes messages until there is none, and counts the routes that forward.
func (r ring) settle() (forwarded int) {
	forwarded, _ = r.settleAt(time.Time{})
	return forwarded
}

// settleAt also returns the first deadline.
func (r ring) settleAt(now time.Time) (forwarded int, next time.Time) {
	for busy := true; busy; {
		busy, next = false, now.Add(time.Hour)
		for i, from := range r {
			out := from.Settle(now)
			for _, c := range out.Routes {
				if c.Entry.Kind == route.Forward {
					forwarded++
				}
			}
			for _, m := range out.Messages {
				busy = true
				r[m.To.Neighbor[0]-'a'].Handle(now, flood.Event{Kind: flood.Message, Session: flood.Session{Neighbor: ringName(i)}, Payload: m.Payload})
			}
			if due := from.Deadline(); due.Before(next) {
				next = due
			}
		}
	}
	return forwarded, next
}
