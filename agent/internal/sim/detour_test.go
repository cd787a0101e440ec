package sim

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/beat"
	message "github.com/magnalium/magnalium/internal/wire"
)

// A ring of seven with a leaf on each of b and c. Packets for a from b and c have no standby,
// and the nearest way round b-a is at d.
const ringWithLeaves = "a-b b-c c-d d-e e-f f-g g-a b-x c-y"

func ringAtRest(t *testing.T, herd int) (*world, packet) {
	w := newWorld(1, "sdn", "olsr")
	w.link(ringWithLeaves)
	w.repair, w.herd, w.oracle.noLoop = true, herd, "P5"
	w.watchAll()
	p := w.watch("x", "a", 80)
	w.open(t)
	w.rest(2 * time.Second)
	expectPath(t, p, "x b a")
	return w, p
}

func TestOnlyTheRoutersOnTheWayToTheDetourWakeForAFailure(t *testing.T) {
	w, p := ringAtRest(t, 0)
	sent := w.record()
	w.rewire(func() { w.wire("a", "b").from.plugged = false })
	w.run(beat.Interval / 2)
	expectPath(t, p, "x b c d e f g a")
	// The other way, a asks g, which asks f.
	want := []string{"a>g", "b>c", "c>b", "c>d", "d>c", "f>g", "g>a", "g>f"}
	if got := slices.Sorted(maps.Keys(sent)); !slices.Equal(got, want) {
		t.Errorf("messages went %v, want %v", got, want)
	}
	if w.settle(w.grace + detection); sent["b>x"] == 0 {
		t.Error("the leaf never hears of its new path")
	}
	w.verify(t)
}

func TestASilentLinkIsLeftBeforeItIsLost(t *testing.T) {
	w, p := ringAtRest(t, 0)
	w.rewire(func() { w.wire("a", "b").from.segment.silent = true })
	w.run(hello * 11 / 4)
	expectPath(t, p, "x b c d e f g a")
	w.settle(w.grace + detection)
	w.verify(t)
}

func TestAHerdTurnsBeforeAnyOfItsRoutesIsWritten(t *testing.T) {
	w, p := ringAtRest(t, 1)
	restored := false
	w.observe = func(n *node, out output) {
		if restored = restored || p.follow(w.router("x")).ending == delivered; !restored && len(out.Routes) > 0 && n.name == "b" {
			t.Errorf("b writes %v first", out.Routes)
		}
	}
	w.rewire(func() { w.wire("a", "b").from.plugged = false })
	w.run(beat.Interval / 2)
	expectPath(t, p, "x b c d e f g a")
	w.oracle.forbidLoss("the end of the turn")
	if w.settle(w.grace + detection); w.turns < 3 {
		t.Errorf("%d herds turned, want at least those of b, c and d", w.turns)
	}
	w.verify(t)
}

// deadRouter boots a network, and then takes the carrier from all links of x.
func deadRouter(t *testing.T, links, from, before string) (*world, packet) {
	w := newWorld(1, "sdn", "olsr")
	w.link(links)
	w.repair = true
	p := w.watch(from, "d", 80)
	w.open(t)
	w.rest(2 * time.Second)
	expectPath(t, p, before)
	w.rewire(func() { w.router("x").unplugged = true })
	return w, p
}

func TestAStandbyGoesRoundTheWholeNextRouter(t *testing.T) {
	// The way by m is as short as that by p, and is found first.
	w, p := deadRouter(t, "n-x x-d n-m m-x n-p p-q q-d", "n", "n x d")
	expectPath(t, p, "n p q d")
	w.settle(w.grace + detection)
	w.verify(t)
}

func TestNeighboursThatTurnToEachOtherTakeTheirRouterForDead(t *testing.T) {
	// Each of n and m is the other's standby. The nearest way round x is at u, and t has one that meets x again.
	w, p := deadRouter(t, "n-x x-d n-m m-x t-n t-v v-x u-t u-p p-q q-r r-s s-d", "m", "m x d")
	if ending := p.follow(w.router("m")).ending; ending != looped {
		t.Fatalf("the standbys leave the packet %s", ending)
	}
	w.observe = func(n *node, out output) {
		for _, m := range out.Messages {
			decoded, _ := message.Decode(n.name, m.Payload) // The simulator checks each.
			if probe, ok := decoded.(*message.Probe); ok && probe.Path.Last() == "d" {
				t.Errorf("%s asks for a handshake along %v", n.name, probe.Path)
			}
		}
	}
	w.run(beat.Interval * 3 / 2)
	if k := p.follow(w.router("m")); k.ending != delivered {
		t.Errorf("half a beat after the first, the packet is %v", k)
	}
	w.observe = nil
	w.settle(w.grace + detection)
	w.verify(t)
}
