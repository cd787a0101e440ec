package verify

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/sweep"
)

func TestADeferringTableAgreesWithOneThatSettles(t *testing.T) {
	actions := []fib.Action{forward("b"), forward("c"), forward("b", "c"), {Kind: fib.Deliver}, {Kind: fib.Drop}}
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		prompt, lazy, rules := NewTable("a", nil), NewTable("a", nil), new(FIB)
		var told headerspace.Map[paths.Path]
		work := func(dropped float64) {
			for _, class := range lazy.Cut(1+random.IntN(4), true, nil) {
				if random.Float64() >= dropped {
					changes, _ := lazy.Verify(class.Boxes, 1+random.IntN(4), nil)
					for _, e := range changes {
						told.Set(e.Box, e.Value)
					}
				}
			}
		}
		compare := func() {
			stale := lazy.Stale()
			for p := range headerspace.IPv4.All().Pieces() {
				if want := prompt.Path(p); lazy.Path(p) != want || !stale.At(p) && told.At(p) != want {
					t.Fatalf("seed %d: %v takes %q, and neighbours believe %q; want %q", seed, p, lazy.Path(p), told.At(p), want)
				}
			}
		}
		for range 40 {
			switch random.IntN(8) {
			case 0:
				neighbors := neighborsOfA(random.IntN(3) > 0, random.IntN(3) > 0)
				prompt.SetNeighbors(neighbors)
				lazy.SetNeighbors(neighbors)
			case 1:
				hear(t, prompt, "b", "x")
				hear(t, lazy, "b", "x")
			case 2:
				prompt.Forget("b")
				lazy.Forget("b")
			default:
				u := fib.Update{Replace: random.IntN(10) == 0, Set: []fib.Rule{{Key: randomKey(random), Action: actions[random.IntN(len(actions))]}}}
				if u.Replace && random.IntN(2) == 0 {
					rules = new(FIB)
				}
				revision, _ := rules.Apply(u)
				lazy.Revise(revision)
				_ = prompt.Apply(u)
			}
			settle(prompt)
			lazy.Defer()
			work(0.2)
			compare()
		}
		for i := 0; !sweep.IsEmpty(lazy.Stale()); i++ {
			if work(0); i > 10_000 {
				t.Fatalf("seed %d: the work does not end", seed)
			}
		}
		compare()
	}
}

func TestARevisionIsSmallAndCoversEveryChange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var u fib.Update
	for range 10 * maxOutline {
		dst := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(random.Uint32()), byte(random.Uint32()), byte(random.Uint32())}), 20+random.IntN(13))
		u.Set = append(u.Set, fib.Rule{Key: fib.Key{Match: headerspace.Match{Dst: dst.Masked()}}, Action: forward("b")})
	}
	revision, _ := new(FIB).Apply(u)
	outline := revision.changed[headerspace.IPv4].prefixes
	var covered headerspace.Map[bool]
	for _, p := range outline {
		covered.Set(headerspace.To(p), true)
	}
	if len(outline) > maxOutline || covered.Get(headerspace.Packet{Dst: netip.MustParseAddr("11.0.0.0")}) {
		t.Errorf("the outline is too large: %v", outline)
	}
	for _, r := range u.Set {
		if covered.Set(r.Box(), true) {
			t.Fatalf("the outline lacks %v", r.Dst)
		}
	}
}
