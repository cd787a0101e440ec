package sdnsim

import (
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/textfile"
)

// as1755 builds Rocketfuel's map of Ebone, whose file lists each direction of a link.
func as1755(t *testing.T, bootstrap inband.Bootstrap) *network {
	text, err := textfile.Read(nettest.Data(t, "rocketfuel/as1755.weights.intra"), 1<<20)
	if err != nil {
		t.Fatal(err)
	}
	n, index, ports := newNetwork(t, 1, bootstrap, 87), map[string]int{}, map[[2]int]*port{}
	for _, words := range textfile.Fields(text) {
		for _, name := range words[:2] {
			if _, known := index[name]; !known {
				index[name] = len(index)
			}
		}
		a, b := index[words[0]], index[words[1]]
		if ports[[2]int{a, b}] == nil {
			l := n.join(a, b)
			ports[[2]int{a, b}], ports[[2]int{b, a}] = l.ends[0], l.ends[1]
		}
		w, _ := strconv.ParseFloat(words[2], 64)
		ports[[2]int{a, b}].weight = uint32(2 * w)
	}
	if len(n.links) != 161 {
		t.Fatalf("%d links", len(n.links))
	}
	n.hello = 300 * time.Millisecond
	return n
}

// busiest returns the root's link that the most control paths cross.
func (n *network) busiest() *link {
	count := map[*link]int{}
	for _, p := range n.paths() {
		for _, port := range n.routers[0].ports {
			if len(p.Path) > 1 && p.Path[1] == port.far.router.name && slices.Contains(n.treeLinks(port.far.router), port.link) {
				count[port.link]++
			}
		}
	}
	return slices.MaxFunc(n.routers[0].ports, func(p, q *port) int { return count[p.link] - count[q.link] }).link
}

// One processor runs all 87 routers, and each frame, segment or timer keeps it for 60 µs.
func TestAS1755OnOneSlowProcessor(t *testing.T) {
	n := as1755(t, inband.Reactive)
	n.cost = 60 * time.Microsecond
	n.start().await(20*time.Second, n.operating)
	t.Logf("operating after %v, with %d frames and %d retransmissions", n.now.Sub(epoch), n.frames, n.retransmissions)
	n.run(8 * time.Second)
	n.await(0, n.routed)
	h := n.host
	t.Logf("routed after %v, with %+v and %+v", n.fibChanged.Sub(epoch), h.core.Counters, h.channel.Counters)

	before, frames := h.core.Counters, n.frames
	n.run(10 * time.Second)
	t.Logf("at rest, each second: %d messages sent and %d frames besides keep-alives", (h.core.Counters.Sent-before.Sent)/10, (n.frames-frames)/10)

	cut, frames := n.now, n.frames
	n.setCarrier(n.busiest(), false)
	n.run(4 * time.Second)
	n.await(0, n.routed)
	t.Logf("after the loss of the busiest control link, routed in %v with %d frames", n.fibChanged.Sub(cut), n.frames-frames)
	n.await(5*time.Second, n.answering())
	if c := h.core.Counters; c.Sessions != 87 || c.LinkChanges != 162 || h.channel.Counters.Missed > 0 {
		t.Errorf("%+v, %+v", c, h.channel.Counters)
	}
}

// TestGrowth counts what Fongen estimates in his section IX, on random networks with one
// and a half links for each switch. Links take 0.1 to 0.5 ms, and processing takes no time.
func TestGrowth(t *testing.T) {
	sizes := []int{8, 32}
	if *growth {
		sizes = []int{8, 16, 32, 64, 128, 256}
	}
	for _, bootstrap := range bootstraps[:2] {
		var least float64
		for _, size := range sizes {
			var depth, messages, cold, mend float64
			for seed := range uint64(*seeds) {
				n := newNetwork(t, seed, bootstrap, size).looped(size / 2)
				n.hello = time.Second
				for _, r := range n.routers {
					r.prefixes = nil
				}
				n.start().await(time.Minute, n.operating)
				cold += n.now.Sub(epoch).Seconds()
				n.run(50 * time.Millisecond)
				messages += float64(n.host.pathMessages)
				for _, p := range n.paths() {
					depth += float64(len(p.Path)-1) / float64(size-1)
				}
				n.setCarrier(n.busiest(), false)
				n.run(time.Millisecond)
				mend += (time.Millisecond + n.await(time.Second, n.answering())).Seconds()
			}
			runs := float64(*seeds)
			ratio := messages / runs / (float64(size) * math.Log2(float64(size)))
			t.Logf("%s N=%d: depth %.1f, messages %.0f (%.1f N log N), cold %.2f s, reconnection %.0f ms", bootstrap, size, depth/runs, messages/runs, ratio, cold/runs, 1000*mend/runs)
			if least == 0 {
				least = ratio
			}
			if ratio > 1.25*least {
				t.Errorf("messages grow faster than N log N")
			}
		}
	}
}
