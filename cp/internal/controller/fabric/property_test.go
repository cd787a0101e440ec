package fabric

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// randomNetwork is connected, and may have parallel links and several stations on a switch.
func randomNetwork(t *testing.T, seed uint64) *network {
	r := rand.New(rand.NewPCG(seed, 1))
	size := 3 + r.IntN(5)
	var links [][2]int
	for i := 1; i < size; i++ {
		links = append(links, [2]int{r.IntN(i), i})
	}
	for range 1 + r.IntN(size) {
		a := r.IntN(size)
		links = append(links, [2]int{a, (a + 1 + r.IntN(size-1)) % size})
	}
	n := newNetwork(t, seed, Config{Broadcast: []Broadcast{Both, Proxy, Trees}[seed%3], Rate: 10_000, Age: time.Hour}, size, links...)
	n.addStation(n.bridges[r.IntN(size)].addSocket())
	return n
}

// distances counts the working links from one switch to each that it can reach.
func (n *network) distances(from *bridge) map[*bridge]int {
	distances := map[*bridge]int{from: 0}
	for queue := []*bridge{from}; len(queue) > 0; queue = queue[1:] {
		for _, s := range queue[0].ports {
			if s.peer == nil || !s.works() || !s.peer.works() {
				continue
			}
			if _, seen := distances[s.peer.bridge]; !seen {
				distances[s.peer.bridge], queue = distances[queue[0]]+1, append(queue, s.peer.bridge)
			}
		}
	}
	return distances
}

// check sends frames between all the stations that have a path.
func (n *network) check() {
	n.t.Helper()
	for _, from := range n.stations {
		if !from.socket.works() {
			continue
		}
		distances := n.distances(from.socket.bridge)
		t := carried[n.rand.IntN(2)]
		n.send(from, n.frame(from, everyone, t))
		asked := n.packetIns[tableAsk]
		copies := n.send(from, n.frame(from, everyone, t))
		if n.config.Broadcast != Proxy && (n.hops != len(distances)-1 || n.packetIns[tableAsk] != asked) {
			n.t.Fatalf("a broadcast crossed %d links to reach %d switches, or came to the controller", n.hops, len(distances))
		}
		for i, to := range n.stations {
			distance, reached := distances[to.socket.bridge]
			if to == from && copies[i] != 0 || to != from && reached && copies[i] != 1 {
				n.t.Fatalf("the stations got %v copies of a broadcast from %s", copies, from.mac)
			}
			if to == from || !reached {
				continue
			}
			if first := n.send(from, n.frame(from, to.mac, t)); first[i] != 1 {
				n.t.Fatalf("%s got %d copies of the first frame from %s", to.mac, first[i], from.mac)
			}
			if n.app.hosts[to.mac] == nil {
				continue
			}
			want := make([]int, len(n.stations))
			want[i], asked = 1, n.packetIns[tableAsk]
			n.expect(from, n.frame(from, to.mac, carried[n.rand.IntN(2)]), want...)
			if n.hops != distance || n.packetIns[tableAsk] != asked {
				n.t.Fatalf("a frame from %s to %s crossed %d links in place of %d, or came to the controller", from.mac, to.mac, n.hops, distance)
			}
			n.expect(from, n.frame(from, to.mac, []openflow.EtherType{otherType, openflow.EtherARP}[n.rand.IntN(2)]), want...)
		}
	}
}

// harass broadcasts between any two messages, and fails if a station hears one twice.
func (n *network) harass() {
	n.between = func() {
		if n.rand.IntN(8) > 0 {
			return
		}
		n.forgetHeard()
		from := n.stations[n.rand.IntN(len(n.stations))]
		frame := n.frame(from, everyone, openflow.EtherIPv6)
		// Under Proxy each broadcast makes more messages, and so more broadcasts.
		if n.config.Broadcast == Proxy && n.rand.IntN(4) > 0 {
			return
		}
		if n.inject(from, frame); slices.Max(n.copies(frame)) > 1 {
			n.t.Fatalf("in the middle of a change the stations got %v copies of a broadcast", n.copies(frame))
		}
	}
}

func (n *network) disturb() {
	link, b := n.links[n.rand.IntN(len(n.links))], n.bridges[n.rand.IntN(len(n.bridges))]
	switch n.rand.IntN(6) {
	case 0, 1:
		link.setCarrier(!link.Up())
	case 2:
		link.setSilent(!link.silent)
	case 3:
		if b.dead {
			n.connect(b)
		} else {
			n.kill(b)
		}
	case 4:
		s := n.stations[n.rand.IntN(len(n.stations))]
		if !b.dead {
			s.socket.setCarrier(n.rand.IntN(2) == 0)
			s.socket = b.addSocket()
		}
	case 5:
		n.restart()
		for _, b := range n.bridges {
			if !b.dead {
				n.connect(b)
				n.pass(time.Second)
			}
		}
		if n.pass(time.Second); !n.app.settled {
			n.pass(settlePatience)
		}
	}
}

// Whatever happens to links, switches, stations and the controller, no broadcast is doubled
// meanwhile, and afterwards frames take shortest paths and broadcasts a spanning tree.
func TestRandomNetworks(t *testing.T) {
	for seed := range uint64(15) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			n := randomNetwork(t, seed)
			n.harass()
			for _, i := range n.rand.Perm(len(n.bridges)) {
				n.connect(n.bridges[i])
				n.pass(time.Duration(n.rand.IntN(4)) * time.Second)
			}
			for range 6 {
				n.harass()
				n.disturb()
				n.pass(8 * time.Second)
				n.between = nil
				for _, s := range n.stations {
					n.send(s, n.frame(s, everyone, openflow.EtherIPv4))
				}
				n.pass(probation * time.Second)
				n.check()
			}
		})
	}
}
