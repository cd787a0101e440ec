package conform

import (
	"errors"
	"math"
	"slices"
	"testing"
	"time"
)

// Section IV. The one interval more for each rank is the adv by which a switch
// learns that its neighbour has become active.
func TestMessagesAndTimeByRank(t *testing.T) {
	n := newNetwork(t, 1, MaxRank+1).line()
	n.run(10 * time.Millisecond)
	sent := map[ID]int{}
	n.tap = func(_ end, f *frame, _ []byte) bool {
		if f.kind != adv {
			sent[f.subject]++
		}
		return false
	}
	start := n.now
	n.startController(true)
	n.settle(3 * time.Second)
	n.run(100 * time.Millisecond)
	for r, s := range n.switches {
		if got := sent[idOf(r)]; got != 4*(r+1) {
			t.Errorf("M(%d) = %d", r, got)
		}
		if got := int(s.activeAt.Sub(start) / hopTime); got != 2*(r+1)*(r+2)+r {
			t.Errorf("T(%d) = %d", r, got)
		}
	}
}

func TestControllerMessagesAndShortestTree(t *testing.T) {
	for _, size := range [][2]int{{1, 0}, {10, 25}, {87, 161}, {1000, 2000}} {
		n := newNetwork(t, 1, size[0]).mesh(size[1])
		var in, out int
		n.tap = func(from end, _ *frame, _ []byte) bool {
			switch from {
			case rootEnd:
				in++
			case controllerEnd:
				out++
			}
			return false
		}
		took := n.form()
		n.run(300 * time.Millisecond)
		t.Logf("%d switches formed in %v", size[0], took)
		if in != 2*size[0] || out != 2*size[0] {
			t.Errorf("%d switches: the controller received %d and sent %d", size[0], in, out)
		}
		for node, rank := range n.ranks() {
			if got := len(n.view[idOf(node)].Route); got != rank {
				t.Errorf("switch %d has rank %d, not %d", node, got, rank)
			}
		}
	}
}

// The Markov chain takes a step for each request, and 2/(1-Pe) of them to reach
// Active. Here each link loses each request or answer with probability p, so
// Pe is ρ at the root when ρ = 1-(1-p)². Run with -v for the table in the docs.
func TestActivationUnderLoss(t *testing.T) {
	const runs, switches = 400, 9
	for _, rho := range []float64{0.01, 0.05, 0.1} {
		p := 1 - math.Sqrt(1-rho)
		var requests [switches]float64
		var elapsed [switches]time.Duration
		for seed := range uint64(runs) {
			n := newNetwork(t, seed, switches).line()
			n.tap = func(from end, f *frame, _ []byte) bool {
				if len(f.route) == 0 && (f.kind == regReq || f.kind == updReq && f.state != Active) {
					requests[from.node]++
				}
				return f.kind != adv && n.rand.Float64() < p
			}
			start := n.now.Add(10 * time.Millisecond)
			n.form()
			for r, s := range n.switches {
				elapsed[r] += s.activeAt.Sub(start)
			}
		}
		for _, r := range []int{0, 2, 4, 8} {
			got, exact := requests[r]/runs, 2/math.Pow(1-rho, float64(r+1))
			paper := 2 / (1 - (rho + 1 - math.Exp(-rho*float64(r))))
			t.Logf("ρ %.2f, rank %d: paper %.2f, independent losses %.2f, simulated %.2f, active after %v",
				rho, r, paper, exact, got, (elapsed[r] / runs).Round(hopTime))
			if math.Abs(got/exact-1) > 0.08 {
				t.Errorf("ρ %.2f, rank %d: %.2f requests, want about %.2f", rho, r, got, exact)
			}
		}
	}
}

func TestRebootAndTopologyVersion(t *testing.T) {
	n := newNetwork(t, 1, 4).line()
	n.form()
	check := func(what string, version uint32, activations int) {
		t.Helper()
		n.settle(refreshInterval + time.Second)
		if id, v := n.switches[3].Controller(); id != controllerID || v != version || n.controller.Version() != version || n.activations() != activations {
			t.Fatalf("%s: controller %v, version %d, %d activations", what, id, v, n.activations())
		}
	}
	check("cold start", 1, 4)
	n.apply(n.controller.Reboot(idOf(2)))
	check("reboot of a branch", 1, 6)
	n.apply(n.controller.Reboot(idOf(0)))
	check("reboot of the network", 2, 10)
	n.startController(true)
	check("controller's restart", 3, 14)
	n.startController(false)
	check("restart that the root does not notice", 4, 18)
	n.controller.Reboot(idOf(3))
	check("reboot that is lost", 4, 19)
	n.run(3 * refreshHold)
	check("at rest", 4, 19)
}

func TestNeighborTableInParts(t *testing.T) {
	const leaves = 2*maxNeighbors + 5
	n := newNetwork(t, 1, 1+leaves)
	var want []Neighbor
	for i := 1; i <= leaves; i++ {
		n.connect(0, i)
		want = append(want, Neighbor{idOf(i), Port(i)})
	}
	n.form()
	n.setLink(n.links[40], false, false)
	n.settle(advHold + advInterval)
	n.run(time.Millisecond)
	if got := n.controller.Switch(idOf(0)).Neighbors; !slices.Equal(got, slices.Delete(want, 40, 41)) || n.activations() != 1+leaves {
		t.Errorf("%d activations, neighbours %v", n.activations(), got)
	}
}

func TestLimits(t *testing.T) {
	n := newNetwork(t, 1, MaxRank+2).line()
	n.startController(true)
	n.run(4 * time.Second)
	if a, b := n.switches[MaxRank].State(), n.switches[MaxRank+1].State(); a != Active || b != Unregistered {
		t.Errorf("at the greatest rank %v, beyond it %v", a, b)
	}

	config := Config{Plane: testPlane}
	c, keys := NewController(config, nil), newKeyring(config)
	for i := range MaxSwitches + 1 {
		_, err := c.Receive(n.now, keys.seal(keys.originate(message{kind: regReq, subject: idOf(i), session: 1})))
		if errors.Is(err, ErrFull) != (i == MaxSwitches) {
			t.Fatalf("switch %d: %v", i, err)
		}
	}
	if c.Tick(n.now.Add(2 * refreshHold)); len(c.Switches()) != 0 {
		t.Error("silent switches are not forgotten")
	}
}
