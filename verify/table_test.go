package verify

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/wire"
)

var subnet = netip.MustParsePrefix("10.0.0.0/24")

// neighborsOfA gives a the neighbours b and c. The first may have lost carrier, or its voice.
func neighborsOfA(carrier, heard bool) *adjacency.Table {
	near, far := []netip.Prefix{netip.MustParsePrefix("fe80::1/64")}, []netip.Addr{netip.MustParseAddr("fe80::2")}
	return adjacency.New(
		[]netif.Interface{{Index: 1, Up: carrier, Addrs: near}, {Index: 2, Up: true, Addrs: near}},
		[]adjacency.Peer{{Neighbor: "b", IfIndex: 1, Addrs: far, Heard: heard}, {Neighbor: "c", IfIndex: 2, Addrs: far, Heard: true}},
	)
}

func forward(to ...ident.Router) fib.Action {
	a := fib.Action{Kind: fib.Forward}
	for _, r := range to {
		a.NextHops = append(a.NextHops, fib.NextHop{Neighbor: r})
	}
	return a
}

func set(t *testing.T, table *Table, dst netip.Prefix, a fib.Action) {
	t.Helper()
	if err := table.Apply(fib.Update{Set: []fib.Rule{{Key: fib.Key{Match: headerspace.Match{Dst: dst}}, Action: a}}}); err != nil {
		t.Fatal(err)
	}
}

// hear has the first router of a path announce that it delivers the subnet.
func hear(t *testing.T, table *Table, path ...ident.Router) {
	t.Helper()
	if err := table.Receive(path[0], []wire.Entry[paths.Path]{{Box: headerspace.To(subnet), Value: paths.New(paths.Delivered, path...)}}); err != nil {
		t.Fatal(err)
	}
}

func settle(table *Table) (all []wire.Entry[paths.Path]) {
	for batch := range table.Settle() {
		all = append(all, batch...)
	}
	return all
}

func announced(table *Table) (text string) {
	for _, e := range settle(table) {
		text += fmt.Sprintf("%v %v: %v;", e.Box, e.Value.Fate(), e.Value)
	}
	return text
}

func TestOnlyChangesAreAnnounced(t *testing.T) {
	table := NewTable("a", nil)
	table.SetNeighbors(neighborsOfA(true, true))
	half := netip.MustParsePrefix("10.0.0.128/25")
	for i, step := range []struct {
		do   func()
		want string
	}{
		{func() { set(t, table, subnet, forward("b")) }, "10.0.0.0/24 dropped: a b;"},
		{func() { hear(t, table, "b", "x", "z") }, "10.0.0.0/24 delivered: a b x z;"},
		{func() { hear(t, table, "c", "z") }, ""},
		{func() { set(t, table, half, forward("b")) }, ""},
		{func() { set(t, table, half, forward("b", "c")) }, "10.0.0.128/25 delivered: a c z;"},
		{func() { table.SetNeighbors(neighborsOfA(true, false)) }, "10.0.0.0/25 silent: a b;"},
		{func() { table.SetNeighbors(neighborsOfA(false, false)) }, "10.0.0.0/25 link-down: a b;"},
		{func() { table.SetNeighbors(neighborsOfA(true, true)) }, "10.0.0.0/25 delivered: a b x z;"},
		{func() { hear(t, table, "b", "a", "c", "z") }, "10.0.0.0/25 loop: a b a;"},
		{func() { table.Forget("c") }, "10.0.0.128/25 loop: a b a;"},
		{func() { set(t, table, half, fib.Action{Kind: fib.Unmodelled, Why: "tos"}) }, "10.0.0.128/25 dropped: ;"},
	} {
		step.do()
		if got := announced(table); got != step.want {
			t.Fatalf("step %d: got %q, want %q", i, got, step.want)
		}
	}
	if all, unmodelled := table.Rules(); all != 2 || unmodelled != 1 || !slices.Equal(table.Gaps(5), []Gap{{headerspace.Match{Dst: half}, "tos"}}) {
		t.Errorf("%d rules, %d unmodelled, gaps %v", all, unmodelled, table.Gaps(5))
	}
}

func TestOwnersOverruleThePlane(t *testing.T) {
	now := time.Unix(1e9, 0)
	owners := owner.New("a", 1, now)
	owners.Own(now, []netip.Prefix{netip.MustParsePrefix("10.0.1.0/24")})
	if err := owners.Receive(now, "b", &wire.Owned{Router: "z", Life: time.Hour, Whole: true, Add: []netip.Prefix{subnet}}); err != nil {
		t.Fatal(err)
	}
	table := NewTable("a", owners.Map())
	table.SetNeighbors(neighborsOfA(true, true))
	for _, a := range []fib.Action{{Kind: fib.Deliver}, {Kind: fib.Drop}} {
		set(t, table, netip.MustParsePrefix("0.0.0.0/0"), a)
		settle(table)
		for dst, want := range map[string]paths.Path{"10.0.1.1": paths.New(paths.Delivered, "a"), "10.0.0.1": {}, "10.0.2.1": {}} {
			if p := (headerspace.Packet{Dst: netip.MustParseAddr(dst)}).Box(); table.Path(&p) != want {
				t.Errorf("with %v, %s takes %q", a.Kind, dst, table.Path(&p))
			}
		}
	}
	// A default gateway does not deliver another router's subnet.
	if got := Judge(paths.New(paths.Delivered, "a", "gateway"), ident.GroupOf("z")); got != BlackHole {
		t.Errorf("delivery by the wrong router is %s", got)
	}
}

// Rules of equal rank may overlap in no set order, so ports are drawn from ranges
// that do not overlap.
func randomKey(random *rand.Rand) fib.Key {
	within := func(base byte) netip.Prefix {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{base, 0, 0, byte(random.IntN(8))}), 29+random.IntN(4)).Masked()
	}
	k := fib.Key{Match: headerspace.Match{Dst: within(10)}, Priority: uint16(random.IntN(4) / 3)}
	if random.IntN(3) == 0 {
		k.Src = within(11)
	}
	if random.IntN(2) == 0 {
		k.Proto = headerspace.UDP
		k.DPort, _ = headerspace.ParsePorts([]string{"1-2", "3"}[random.IntN(2)])
		if random.IntN(3) == 0 {
			k.DPort = headerspace.Ports{}
		}
	}
	return k
}

func TestTableAgreesWithASearchOfAllRules(t *testing.T) {
	actions := []fib.Action{forward("b"), forward("c"), {Kind: fib.Deliver}, {Kind: fib.Drop}}
	results := []paths.Path{paths.New(paths.Dropped, "a", "b"), paths.New(paths.Dropped, "a", "c"), paths.New(paths.Delivered, "a"), {}}
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		table, rules := NewTable("a", nil), map[fib.Key]int{}
		table.SetNeighbors(neighborsOfA(true, true))
		var told headerspace.Map[paths.Path]
		var used []fib.Key
		for range 40 {
			u := fib.Update{Replace: random.IntN(20) == 0}
			if u.Replace {
				clear(rules)
			}
			for range min(len(used), random.IntN(3)) {
				k := used[random.IntN(len(used))]
				u.Delete = append(u.Delete, k)
				delete(rules, k)
			}
			for range random.IntN(3) {
				k, a := randomKey(random), random.IntN(len(actions))
				u.Set, used, rules[k] = append(u.Set, fib.Rule{Key: k, Action: actions[a]}), append(used, k), a
			}
			if err := table.Apply(u); err != nil {
				t.Fatal(err)
			}
			for _, e := range settle(table) {
				told.Set(e.Box, e.Value)
			}
			if count, _ := table.Rules(); count != len(rules) {
				t.Fatalf("seed %d: %d rules, want %d", seed, count, len(rules))
			}
			for range 30 {
				p := headerspace.Packet{
					Dst: netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(9))}), Src: netip.AddrFrom4([4]byte{11, 0, 0, byte(random.IntN(9))}),
					Proto: []headerspace.Proto{headerspace.UDP, headerspace.TCP}[random.IntN(2)], DPort: uint16(1 + random.IntN(4)),
				}.Box()
				var want paths.Path
				var best *fib.Key
				for k, a := range rules {
					if _, matches := k.Box().Intersect(p); matches && (best == nil || outranks(k, *best)) {
						best, want = &k, results[a]
					}
				}
				if got := table.Path(&p); got != want || told.At(&p) != want {
					t.Fatalf("seed %d: %v takes %q, and neighbours believe %q; want %q by %v", seed, p, got, told.At(&p), want, best)
				}
			}
		}
	}
}

func outranks(a, b fib.Key) bool {
	return cmp.Or(cmp.Compare(a.Priority, b.Priority), a.Dst.Bits()-b.Dst.Bits(), a.Src.Bits()-b.Src.Bits(), cmp.Compare(a.Tier(), b.Tier())) > 0
}
