package sim

import (
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/textfile"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/mpr"
	"github.com/magnalium/magnalium/olsr/internal/router"
)

func as1755(t *testing.T) *Network {
	text, err := textfile.Read(nettest.Data(t, "rocketfuel/as1755.weights.intra"), 1<<20)
	if err != nil {
		t.Fatal(err)
	}
	n, nodes, ends := New(1755), map[string]*Node{}, map[[2]string]*End{}
	for _, words := range textfile.Fields(text) {
		from, to := words[0], words[1]
		for _, name := range words[:2] {
			if nodes[name] == nil {
				nodes[name] = n.Add(defaults())
				nodes[name].Originators = nodes[name].Originators[:1]
			}
		}
		if ends[[2]string{from, to}] == nil {
			m := n.Join(nodes[from], nodes[to])
			ends[[2]string{to, from}], ends[[2]string{from, to}] = m.Ends[0], m.Ends[1]
		}
		weight, err := strconv.ParseFloat(words[2], 64)
		if err != nil {
			t.Fatal(err)
		}
		ends[[2]string{from, to}].Cost = metric.Link(2 * weight)
	}
	if len(n.Nodes) != 87 || len(n.Media) != 161 {
		t.Fatalf("%d routers and %d links", len(n.Nodes), len(n.Media))
	}
	return n
}

func TestAS1755RoutesByShortestPaths(t *testing.T) {
	t.Parallel()
	n := as1755(t)
	n.Start()
	n.Run(10 * time.Second)
	checkAll(t, n)
	for _, m := range []int{3, 50, 120} {
		n.Media[m].SetCarrier(false)
	}
	n.Run(4 * time.Second)
	checkAll(t, n)
}

// randomNetwork mixes wires, parallel ones too, with a radio channel on which some
// pairs hear each other one way only. Low costs make for many ties.
func randomNetwork(seed uint64) *Network {
	r, n := rand.New(rand.NewPCG(seed, 2)), New(seed)
	for range 3 + r.IntN(8) {
		c := defaults()
		c.Will.Flooding, c.Will.Routing = mpr.Willingness(1+r.IntN(15)), mpr.Willingness(r.IntN(16))
		c.AdvertiseAll = r.IntN(10) == 0
		node := n.Add(c)
		node.Originators = node.Originators[seed%2:][:1]
	}
	size := len(n.Nodes)
	for range r.IntN(2 * size) {
		if a, b := r.IntN(size), r.IntN(size); a != b {
			n.Join(n.Nodes[a], n.Nodes[b])
		}
	}
	if r.IntN(3) > 0 {
		hears, density := map[[2]int]bool{}, 0.2+0.4*r.Float64()
		for a := range size {
			for b := range a {
				near := r.Float64() < density
				hears[[2]int{a, b}], hears[[2]int{b, a}] = near, near && r.IntN(8) > 0
			}
		}
		n.Join(n.Nodes...).Loss = func(from, to *End) float64 {
			return map[bool]float64{false: 1}[hears[[2]int{from.Node.ID, to.Node.ID}]]
		}
	}
	highest := []int{3, 20, 100_000}[r.IntN(3)]
	for _, m := range n.Media {
		for _, e := range m.Ends {
			e.Cost = metric.Link(1 + r.IntN(highest)).Rounded()
		}
	}
	return n
}

func TestRandomNetworksRouteByShortestPaths(t *testing.T) {
	t.Parallel()
	for seed := range uint64(500) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			n := randomNetwork(seed)
			n.Start()
			n.Run(12 * time.Second)
			checkAll(t, n)
			if seed%10 > 1 || len(n.Media) == 0 {
				return
			}
			n.Media[0].SetCarrier(false)
			n.Nodes[1].Stop()
			n.Run(25 * time.Second)
			checkAll(t, n)
		})
	}
}

func TestOneSeedGivesOneRun(t *testing.T) {
	digest := func(seed uint64) uint64 {
		n, h := randomNetwork(seed), fnv.New64()
		n.Tap = func(from *End, p router.Packet) { fmt.Fprint(h, n.Now, from.Node.ID, p) }
		n.Start()
		n.Run(10 * time.Second)
		for _, node := range n.Nodes {
			fmt.Fprint(h, node.Router.Routes()[n.Nodes[0].Networks[seed%2]])
		}
		return h.Sum64()
	}
	for seed := range uint64(6) {
		if first, second := digest(seed), digest(seed); first != second {
			t.Errorf("seed %d gave two runs", seed)
		}
	}
}
