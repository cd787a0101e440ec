package compile

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/route"
)

type table map[headerspace.Match]route.Entry

func (t table) apply(c route.Change) {
	if t[c.Match] = c.Entry; c.Entry.Kind == route.Absent {
		delete(t, c.Match)
	}
}

// lookup returns every entry that the kernel might give a packet: selectors of one
// tier are tried in no set order.
func (t table) lookup(p headerspace.Packet) []route.Entry {
	longest, top := map[headerspace.Selector]headerspace.Match{}, 0
	for m := range t {
		if _, ok := m.Box().Intersect(p.Box()); ok && m.Dst.Bits() > longest[m.Selector].Dst.Bits() {
			longest[m.Selector], top = m, max(top, m.Tier())
		}
	}
	var entries []route.Entry
	for s, m := range longest {
		if s.Tier() == top {
			entries = append(entries, t[m])
		}
	}
	return entries
}

func via(i int) route.Entry {
	return route.Entry{Kind: route.Forward, Via: route.Hop{IfIndex: ident.IfIndex(i)}}
}

func TestEachPacketSeesOnlyItsOldOrItsNewEntry(t *testing.T) {
	addr := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }
	all := netip.PrefixFrom(addr(0), 29)
	var packets []headerspace.Packet
	for n := range 8 * 4 {
		packets = append(packets, headerspace.Packet{Dst: addr(n / 4), Src: addr(n % 2), Proto: headerspace.TCP, DPort: []uint16{22, 80}[n/2%2]})
	}

	for seed := range uint64(40) {
		r := rand.New(rand.NewPCG(seed, 0))
		prefix := func() netip.Prefix { return netip.PrefixFrom(addr(r.IntN(8)), 29+r.IntN(4)).Masked() }
		var (
			c      Compiler
			want   headerspace.Map[route.Entry]
			kernel = table{}
		)
		set := func(b headerspace.Box, e route.Entry) {
			c.Set(b, e)
			want.Set(b, e)
		}
		c.Anchor(all, Steered, true)
		set(headerspace.To(all), route.Entry{Kind: route.Drop})
		for _, change := range c.Changes() {
			kernel.apply(change)
		}
		for range 15 {
			before := want.Snapshot()
			for range 1 + r.IntN(3) {
				c.Anchor(prefix(), Owned, r.IntN(2) == 0)
				m := headerspace.Match{Dst: prefix()}
				if r.IntN(3) == 0 {
					m.Proto, m.DPort = headerspace.TCP, []headerspace.Ports{{}, {First: 22, Last: 22}, {First: 80, Last: 65535}}[r.IntN(3)]
				}
				if r.IntN(4) == 0 {
					m.Src = netip.PrefixFrom(addr(r.IntN(2)), 32)
				}
				set(m.Box(), via(1+r.IntN(3)))
			}
			check := func(allowed ...*headerspace.Map[route.Entry]) {
				for _, p := range packets {
					got := kernel.lookup(p)
					for _, e := range got {
						if e != allowed[0].Get(p) && e != allowed[len(allowed)-1].Get(p) {
							t.Fatalf("seed %d: %+v may see %v, and its entry goes from %v to %v", seed, p, e, before.Get(p), want.Get(p))
						}
					}
					if len(got) == 0 {
						t.Fatalf("seed %d: %+v has no route", seed, p)
					}
				}
			}
			for _, change := range c.Changes() {
				kernel.apply(change)
				check(before, &want)
			}
			check(&want)
		}

		c.Set(headerspace.To(all), route.Entry{})
		c.Release(Owned | Steered)
		for _, change := range c.Changes() {
			kernel.apply(change)
		}
		if len(kernel) > 0 {
			t.Fatalf("seed %d: %v is left behind", seed, kernel)
		}
	}
}

func TestOwnedPrefixesKeepTheirOwnRoutesButShareThoseOfASelector(t *testing.T) {
	var c Compiler
	p := netip.MustParsePrefix
	ssh := headerspace.Selector{Proto: headerspace.TCP, DPort: headerspace.Ports{First: 22, Last: 22}}
	c.Anchor(p("10.0.0.0/24"), Owned, true)
	c.Anchor(p("10.0.1.0/24"), Owned, true)
	c.Set(headerspace.To(p("10.0.0.0/23")), via(1))
	c.Set(headerspace.Match{Dst: p("10.0.0.0/23"), Selector: ssh}.Box(), via(2))
	got := table{}
	for _, change := range c.Changes() {
		got.apply(change)
	}
	want := table{{Dst: p("10.0.0.0/24")}: via(1), {Dst: p("10.0.1.0/24")}: via(1), {Dst: p("10.0.0.0/23"), Selector: ssh}: via(2)}
	if !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
