package routing

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/topology"
)

func router(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }

func neighbor(n int, m metric.Link) message.Advert {
	return message.Advert{Prefix: message.Host(router(n)), Kinds: message.Originator | message.Routable, Metric: m}
}

// graphOf returns the graph of router 0, whose links are adverts[0].
func graphOf(t testing.TB, adverts [][]message.Advert) Graph {
	base := topology.New()
	g := Graph{Advertisers: base.Advertisers(), IsOwn: func(p netip.Prefix) bool { return p == message.Host(router(0)) }}
	for _, a := range adverts[0] {
		to := a.Prefix.Addr()
		g.FirstHops = append(g.FirstHops, FirstHop{NextHop{1, to}, a.Metric, to, []netip.Addr{to}})
	}
	for n := 1; n < len(adverts); n++ {
		if _, err := base.Receive(time.Unix(1, 0), &message.TC{Originator: router(n), Complete: true, Adverts: adverts[n]}); err != nil {
			t.Fatal(err)
		}
	}
	return g
}

func TestSection19(t *testing.T) {
	network := func(p string, m metric.Link) message.Advert {
		return message.Advert{Prefix: netip.MustParsePrefix(p), Kinds: message.Gateway, Metric: m, Hops: 3}
	}
	routes := graphOf(t, [][]message.Advert{
		0: {neighbor(2, 2), neighbor(1, 1)},
		1: {neighbor(0, 1), neighbor(2, 1), neighbor(3, 9), network("10.0.0.3/32", 1), network("192.0.2.0/24", 9), network("224.0.0.0/4", 1)},
		2: {neighbor(3, 5), network("192.0.2.0/24", 1), network("127.0.0.0/8", 1)},
		3: {},
		4: {neighbor(1, 1), network("198.51.100.0/24", 1)},
	}).Calculate()
	for dst, want := range map[string]Route{
		"10.0.0.1/32":  {NextHop{1, router(1)}, 1, 1},
		"10.0.0.2/32":  {NextHop{1, router(2)}, 2, 1}, // Of equal paths, the one of fewer hops.
		"10.0.0.3/32":  {NextHop{1, router(2)}, 7, 2}, // A network never replaces a router.
		"192.0.2.0/24": {NextHop{1, router(2)}, 3, 4},
	} {
		if got := routes[netip.MustParsePrefix(dst)]; got != want {
			t.Errorf("%s: %+v, not %+v", dst, got, want)
		}
	}
	if len(routes) != 4 {
		t.Errorf("routes to what is own, unreachable or not routable: %v", routes)
	}
}

func TestTheQueueSorts(t *testing.T) {
	var q queue
	for _, m := range rand.New(rand.NewPCG(1, 1)).Perm(300) {
		q.push(visit{path: path{metric: metric.Path(m)}})
	}
	var got []metric.Path
	for len(q) > 0 {
		got = append(got, q.pop().metric)
	}
	if len(got) != 300 || !slices.IsSorted(got) {
		t.Error(got)
	}
}

// BenchmarkThousandRouters has 3,000 links, all advertised from both ends, and one
// attached network on each router.
func BenchmarkThousandRouters(b *testing.B) {
	const size = 1000
	r, adverts := rand.New(rand.NewPCG(1, 1)), make([][]message.Advert, size)
	for n := range size {
		for _, other := range []int{(n + 1) % size, (n + 2 + r.IntN(size-3)) % size, (n + 2 + r.IntN(size-3)) % size} {
			adverts[n] = append(adverts[n], neighbor(other, metric.Link(1+r.IntN(100))))
			adverts[other] = append(adverts[other], neighbor(n, metric.Link(1+r.IntN(100))))
		}
		if n > 0 {
			p := netip.PrefixFrom(netip.AddrFrom4([4]byte{11, byte(n >> 8), byte(n), 0}), 24)
			adverts[n] = append(adverts[n], message.Advert{Prefix: p, Kinds: message.Gateway, Metric: 1})
		}
	}
	g := graphOf(b, adverts)
	b.ReportAllocs()
	for b.Loop() {
		if routes := g.Calculate(); len(routes) != 2*(size-1) {
			b.Fatal(len(routes), "routes")
		}
	}
}
