package owner

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/wire"
)

func prefixes(list ...string) (all []netip.Prefix) {
	for _, s := range list {
		all = append(all, netip.MustParsePrefix(s))
	}
	return all
}

// A ring is registries that each know the one before and after by its place.
// Links keep their order, and take turns at random.
type ring struct {
	*testing.T
	seed     uint64
	now      time.Time
	random   *rand.Rand
	nodes    []*Registry
	flight   []parcel
	messages int
}

type parcel struct {
	from, to int
	message  wire.Message
}

func place(i int) ident.Router { return ident.Router(fmt.Sprint(i)) }

func newRing(t *testing.T, seed uint64, names ...ident.Router) *ring {
	r := &ring{T: t, seed: seed, now: time.Unix(1e9, 0), random: rand.New(rand.NewPCG(seed, 0))}
	for _, name := range names {
		r.nodes = append(r.nodes, New(name, r.random.Uint64(), r.now))
	}
	for i := range names {
		r.greet(i)
	}
	return r
}

func (r *ring) beside(i int) [2]int {
	return [2]int{(i + 1) % len(r.nodes), (i + len(r.nodes) - 1) % len(r.nodes)}
}

func (r *ring) greet(i int) {
	r.nodes[i].Drain()
	for _, j := range r.beside(i) {
		for _, p := range []parcel{{from: i, to: j}, {from: j, to: i}} {
			for _, p.message = range r.nodes[p.from].Whole(r.now) {
				r.flight = append(r.flight, p)
			}
		}
	}
}

func (r *ring) restart(i int, owned []netip.Prefix) {
	r.flight = slices.DeleteFunc(r.flight, func(p parcel) bool { return p.from == i || p.to == i })
	r.nodes[i] = New(r.nodes[i].self, r.random.Uint64(), r.now)
	r.nodes[i].Own(r.now, owned)
	r.greet(i)
}

// deliver hands over up to limit messages.
func (r *ring) deliver(limit int) {
	for range limit {
		for i, node := range r.nodes {
			out := node.Drain()
			for _, j := range r.beside(i) {
				for _, a := range out.Announce {
					if a.Except != place(j) {
						r.flight = append(r.flight, parcel{i, j, a.Message})
					}
				}
				for _, s := range out.Send {
					if s.To == place(j) {
						r.flight = append(r.flight, parcel{i, j, s.Message})
					}
				}
			}
		}
		if len(r.flight) == 0 {
			return
		}
		link := r.flight[r.random.IntN(len(r.flight))]
		first := slices.IndexFunc(r.flight, func(p parcel) bool { return p.from == link.from && p.to == link.to })
		p := r.flight[first]
		r.flight, r.messages = slices.Delete(r.flight, first, first+1), r.messages+1
		switch m := p.message.(type) {
		case *wire.Owned:
			if err := r.nodes[p.to].Receive(r.now, place(p.from), m); err != nil {
				r.Fatal(err)
			}
		case *wire.WantOwned:
			r.nodes[p.to].Answer(r.now, place(p.from), m)
		}
	}
}

// run lets time pass, with each Tick exactly when it is due.
func (r *ring) run(d time.Duration) {
	r.Helper()
	for end := r.now.Add(d); ; {
		if r.deliver(2000); len(r.flight) > 0 {
			r.Fatalf("seed %d: the messages never stop", r.seed)
		}
		next := slices.MinFunc(r.nodes, func(a, b *Registry) int { return a.Deadline().Compare(b.Deadline()) })
		if next.Deadline().After(end) {
			r.now = end
			return
		}
		r.now = next.Deadline()
		next.Tick(r.now)
	}
}

func (r *ring) expect(name ident.Router, want []netip.Prefix) {
	r.Helper()
	for _, node := range r.nodes {
		var got []netip.Prefix
		if rec := node.records[name]; rec != nil {
			got = rec.prefixes
		}
		if !slices.Equal(got, want) {
			r.Fatalf("seed %d: %s believes that %s owns %v, want %v", r.seed, node.self, name, got, want)
		}
	}
}

func TestLongestPrefixDecides(t *testing.T) {
	r := newRing(t, 1, "a", "b", "c")
	r.nodes[0].Own(r.now, prefixes("0.0.0.0/0", "10.0.0.0/24"))
	r.nodes[1].Own(r.now, prefixes("10.0.0.0/24", "10.0.0.8/32", "10.0.0.8/32"))
	expect := func(wants map[string]string) {
		t.Helper()
		r.run(time.Second)
		for dst, want := range wants {
			p := headerspace.Packet{Dst: netip.MustParseAddr(dst)}.Box()
			if got := r.nodes[2].Map().At(&p).Value.String(); got != want {
				t.Errorf("%s is owned by %q, want %q", dst, got, want)
			}
		}
	}
	expect(map[string]string{"10.0.0.8": "b", "10.0.0.9": "a b", "10.0.1.0": "a", "::1": ""})
	r.nodes[1].Own(r.now, nil)
	expect(map[string]string{"10.0.0.8": "a", "10.0.0.9": "a"})
}

func TestRestartNearTheWrap(t *testing.T) {
	for _, edge := range []uint64{0, 1 << 63, math.MaxUint32} {
		t.Log("the edge is", edge)
		for seed := range uint64(200) {
			r := newRing(t, seed, "a", "b", "c", "d", "e")
			r.run(time.Minute)
			// The network has followed a's number up to just short of the edge.
			for _, node := range r.nodes {
				node.records["a"].version.Seq = edge - seed%8
			}
			for i := range seed % 5 {
				r.nodes[0].Own(r.now, prefixes(fmt.Sprintf("10.0.%d.0/24", i)))
				r.deliver(r.random.IntN(6))
			}
			r.messages = 0
			want := prefixes("192.0.2.0/24")
			r.restart(0, want)
			r.run(3 * contestPause)
			r.expect("a", want)
			if r.messages > 100 || r.nodes[0].NameIsShared(r.now) {
				t.Fatalf("%d messages, and the name is shared: %v", r.messages, r.nodes[0].NameIsShared(r.now))
			}
		}
	}
}

func TestChangesAndRestartsComeToRest(t *testing.T) {
	for seed := range uint64(300) {
		r := newRing(t, seed, "a", "b", "c", "d")
		want := make([][]netip.Prefix, len(r.nodes))
		for range 20 {
			i := r.random.IntN(len(r.nodes))
			want[i] = sorted(prefixes(fmt.Sprintf("10.%d.0.0/16", r.random.IntN(4)), fmt.Sprintf("fd0%d::/16", r.random.IntN(4))))
			if r.random.IntN(3) == 0 {
				r.restart(i, want[i])
			} else {
				r.nodes[i].Own(r.now, want[i])
			}
			r.deliver(1 + r.random.IntN(20))
		}
		r.run(5 * contestPause)
		for i, node := range r.nodes {
			r.expect(node.self, want[i])
		}
	}
}

func TestTwoRoutersWithOneName(t *testing.T) {
	r := newRing(t, 1, "a", "b", "a", "c")
	r.nodes[0].Own(r.now, prefixes("10.0.0.1/32"))
	r.nodes[2].Own(r.now, prefixes("10.0.0.3/32"))
	r.run(time.Minute)
	if !r.nodes[0].NameIsShared(r.now) || !r.nodes[2].NameIsShared(r.now) || r.nodes[1].NameIsShared(r.now) || r.messages > 60*20 {
		t.Errorf("the clash is not known to exactly its two routers, or %d messages are a storm", r.messages)
	}
	r.nodes[2].self = "z"
	r.restart(2, nil)
	r.run(time.Minute)
	r.expect("a", prefixes("10.0.0.1/32"))
	if r.nodes[0].NameIsShared(r.now) {
		t.Error("the clash is still reported")
	}
}

func TestRecordOutlivesItsOwnerForAWhile(t *testing.T) {
	r := newRing(t, 1, "a", "b", "c")
	owned := prefixes("10.0.0.0/24")
	r.nodes[0].Own(r.now, owned)
	r.run(3 * life)
	r.expect("a", owned)
	r.nodes[0].self = "z"
	r.restart(0, nil)
	// Handing the record to a restarted router must not renew it.
	r.run(life / 2)
	r.restart(1, nil)
	r.run(time.Second)
	r.expect("a", owned)
	r.run(life / 2)
	r.expect("a", nil)
}

func TestRouterLimit(t *testing.T) {
	now := time.Unix(1e9, 0)
	r := New("self", 1, now)
	for i := 1; i <= maxRouters; i++ {
		if err := r.Receive(now, "b", &wire.Owned{Router: place(i), Life: life, Whole: true}); (err != nil) != (i == maxRouters) {
			t.Fatalf("router %d: %v", i, err)
		}
	}
}
