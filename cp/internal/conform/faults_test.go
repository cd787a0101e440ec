package conform

import (
	"flag"
	"fmt"
	"testing"
	"time"
)

var seeds = flag.Uint64("seeds", 150, "how many random schedules of faults to run")

// parentLink returns the link by which a switch reaches the controller.
func (n *network) parentLink(node int) [2]end {
	p, _ := n.switches[node].Upstream()
	return [2]end{{node, p}, n.reaches[end{node, p}][0]}
}

// Times are simulated, so they are the same on any machine. Run with -v for
// the table in the docs.
func TestRecovery(t *testing.T) {
	const hellos = 150 * time.Millisecond // until the embedding switch reports silence
	for _, c := range []struct {
		name  string
		n     *network
		limit time.Duration
	}{
		{"ring of 12", newNetwork(t, 1, 12).ring(), 30 * time.Millisecond},
		{"87 switches", newNetwork(t, 1, 87).mesh(161), 30 * time.Millisecond},
		{"1000 switches", newNetwork(t, 1, 1000).mesh(2000), 50 * time.Millisecond},
		{"ring of 50", newNetwork(t, 1, 50).ring(), 50 * time.Millisecond},
		{"ring of 100", newNetwork(t, 1, 100).ring(), 90 * time.Millisecond},
	} {
		n := c.n
		n.form()
		var cut, restart time.Duration
		for node := 1; node <= 4; node++ {
			l := n.parentLink(node)
			n.setLink(l, false, false)
			n.run(hellos)
			n.setLink(l, false, true)
			cut = max(cut, n.settle(c.limit))
			n.setLink(l, true, true)
			n.run(time.Millisecond)
			n.apply(n.controller.Reboot(idOf(0)))
			n.settle(c.limit)
			n.restart(node)
			restart = max(restart, n.settle(c.limit))
		}
		n.startController(true)
		t.Logf("%s: port down %v, switch restart %v, controller restart %v", c.name, cut, restart, n.settle(c.limit))
	}
}

func TestFaultLeavesOtherBranchesAlone(t *testing.T) {
	n := newNetwork(t, 1, 4).line()
	n.form()
	n.connect(1, 2) // a parallel link that appears later
	n.run(time.Second)
	n.setLink(n.links[1], false, true)
	n.settle(10 * time.Millisecond)
	if got := n.activations(); got != 6 {
		t.Errorf("%d activations, want four and then two", got)
	}
}

func TestDownstreamOnlyFromTheControllerPort(t *testing.T) {
	n := newNetwork(t, 1, 3).line()
	n.form()
	for _, in := range []Port{1, 2, Local} {
		if _, ok := n.switches[1].Downstream(idOf(2), in); ok != (in == 1) {
			t.Errorf("from port %d: %v", in, ok)
		}
	}
}

func TestOneWayFailure(t *testing.T) {
	for i := range 4 {
		n, side := newNetwork(t, 1, 5).ring(), i%2
		n.form()
		n.cut[n.links[0][side]] = true
		if i < 2 {
			n.run(advHold + advInterval)
		} else { // the deaf end is told
			n.setPort(n.links[0][1-side], false)
			n.run(10 * time.Millisecond)
		}
		for node := range n.switches {
			if err := n.channel(node); err != nil {
				t.Error(err)
			}
		}
		if p, _ := n.switches[1].Upstream(); p == n.links[0][1].port {
			t.Error("the half-dead link is still in use")
		}
	}
}

func TestSharedMediumIsNotUsed(t *testing.T) {
	n := newNetwork(t, 1, 5).line()
	n.segment(0, 2, 3, 4)
	frames := 0
	n.tap = func(end, *frame, []byte) bool { frames++; return false }
	n.form()
	n.run(20 * time.Second)
	n.settle(0)
	if limit := 21 * 12 * (advReplies + 1) * int(time.Second/advInterval); frames > limit || n.activations() != 5 {
		t.Errorf("%d frames, %d activations", frames, n.activations())
	}
}

// downstreamLoop reports whether a packet for any switch, arriving by any port, could circle.
func (n *network) downstreamLoop() bool {
	for to := range n.switches {
		for at := range n.reaches {
			for hops := 0; at != controllerEnd; hops++ {
				out, ok := n.switches[at.node].Downstream(idOf(to), at.port)
				if !ok {
					break
				}
				if at = n.reaches[end{at.node, out}][0]; hops > len(n.switches) {
					return true
				}
			}
		}
	}
	return false
}

// Faults overlap with each other's repair, while frames are delayed and lost.
func TestRandomFaults(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			size := 3 + int(seed%10)
			if seed%50 == 49 {
				size = 87
			}
			n := newNetwork(t, seed, size).mesh(2 * size)
			n.jitter = time.Duration(n.rand.IntN(3)) * time.Millisecond
			loss := 0.15 * float64(n.rand.IntN(3))
			n.form()
			n.tap = func(end, *frame, []byte) bool { return n.rand.Float64() < loss }
			for range 60 {
				node, l := n.rand.IntN(size), n.links[n.rand.IntN(len(n.links))]
				switch n.rand.IntN(12) {
				case 0, 1:
					n.restart(node)
				case 2:
					n.startController(n.rand.IntN(2) == 0)
				case 3:
					n.apply(n.controller.Reboot(idOf(node)))
				case 4:
					n.connect(node, n.rand.IntN(size))
				case 5: // only one end notices
					n.setPort(l[0], false)
					n.setPort(l[0], true)
				case 6, 7, 8:
					n.setLink(l, false, n.rand.IntN(2) == 0)
				default:
					n.setLink(l, true, true)
				}
				n.run(hopTime << n.rand.IntN(14))
				if size < 87 && n.downstreamLoop() {
					t.Fatal("the DownstreamPorts loop")
				}
			}
			n.tap = nil
			n.run(2*advHold + refreshInterval)
			n.settle(0)
			before := n.activations()
			n.run(refreshInterval)
			if n.settle(0); n.activations() != before {
				t.Error("the network does not come to rest")
			}
		})
	}
}
