package sim

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest"
	message "github.com/magnalium/magnalium/internal/wire"
)

// paperLinks is the network of the paper's Fig. 2.
const paperLinks = "a-b a-c b-d c-d d-f d-g f-g g-h h-k e-f e-j"

// record returns a count of the messages of every kind that each router sends each
// neighbour from now on, under keys such as "a>b".
func (w *world) record() map[string]int {
	sent := map[string]int{}
	w.observe = func(n *node, out output) {
		for _, m := range out.Messages {
			sent[fmt.Sprint(n.name, ">", m.To.Neighbor)]++
		}
	}
	return sent
}

// Section III-B: "links such as EJ will not be disturbed".
func TestACutIsNotHeardOfWherePathsStay(t *testing.T) {
	for seed := range uint64(12) {
		w := newWorld(seed, "sdn", "olsr")
		w.link(paperLinks)
		w.repair, w.weather.spread, w.oracle.noLoop = seed%2 == 0, time.Duration(seed%3)*time.Millisecond, "P5"
		w.watchAll()
		aToH := w.watch("a", "h", 80)
		w.open(t)
		expectPath(t, aToH, "a b d g h")

		sent, cut, silent := w.record(), w.wire("d", "g").from, seed%4 >= 2
		for _, mended := range []bool{false, true} {
			w.rewire(func() { cut.plugged, cut.segment.silent = mended || silent, !mended && silent })
			w.converge(0, oneEach, false, 20*time.Millisecond)
			w.converge(1, oneEach, true, 2*time.Second)
			w.settle(w.grace + detection)
			w.verify(t)
			if !mended {
				expectPath(t, aToH, "a b d f g h")
			}
			if sent["e>j"]+sent["j>e"]+sent["e>f"]+sent["f>e"] > 0 || sent["d>b"] == 0 {
				t.Fatalf("seed %d, mended %v: the messages were %v, want some from d to b and none to or from e", seed, mended, sent)
			}
		}
	}
}

func TestRoutersWhoseTablesStaySendNothing(t *testing.T) {
	w := newWorld(1, "sdn", "olsr")
	w.link(paperLinks + " h-x k-x")
	w.repair = true
	w.watchAll()
	w.open(t)

	sent := w.record()
	w.converge(0, oneEach, true, time.Second)
	w.fade(w.wire("d", "g"), 0.7, 10*time.Second)
	if w.run(time.Minute); len(sent) > 0 {
		t.Errorf("a plane that wrote its rules again, and a link that stayed sound, caused %v", sent)
	}

	// Nobody's packets pass through x, so its neighbours hear of its change and stop it.
	rule := fib.Rule{Action: w.forward(w.wire("x", "k"))}
	rule.Dst = w.router("a").prefixes[0]
	w.router("x").write(1, fib.Update{Set: []fib.Rule{rule}})
	if w.settle(detection); len(sent) != 2 || sent["x>h"] != 1 || sent["x>k"] != 1 {
		t.Errorf("a change that concerns x alone caused %v, want one message to each of its neighbours", sent)
	}
	w.verify(t)
}

// rocketfuel returns a network of the reference data, with its links' weights.
func rocketfuel(t testing.TB, file string) (*world, func(*segment) int) {
	text, err := os.ReadFile(nettest.Data(t, file))
	if err != nil {
		t.Fatal(err)
	}
	w, names := newWorld(1, "weights", "hops"), map[string]*node{}
	var weights []int
	for line := range strings.Lines(string(text)) {
		fields := strings.Fields(line)
		weight, err := strconv.ParseFloat(fields[2], 64)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range fields[:2] {
			if names[name] == nil {
				names[name] = w.addRouter(ident.Router(fmt.Sprint("r", len(names)+1)))
			}
		}
		if fields[0] < fields[1] { // Each link is listed both ways.
			w.connect(true, names[fields[0]], names[fields[1]])
			weights = append(weights, int(2*weight))
		}
	}
	return w, func(s *segment) int { return weights[s.id] }
}

// BenchmarkSelectiveFlooding fails each link of AS1755 in turn, while two planes
// reroute, and counts the bytes of all messages until the network rests.
//
// The baselines are worked out from the same run. An update is one router's Paths or
// Offers message, counted once however many neighbours get it. Flooding sends it over
// every link but the one that it came by. No scheme can reach every router with fewer
// copies than a spanning tree has links. Neither baseline pays for handshakes.
func BenchmarkSelectiveFlooding(b *testing.B) {
	for b.Loop() {
		w, weights := rocketfuel(b, "rocketfuel/as1755.weights.intra")
		w.repair, w.radio.Mobility = true, false // One failure after another is no motion.
		w.watch("r1", "r87", 80)
		costs := []func(*segment) int{weights, oneEach}
		converge := func(within time.Duration) {
			for plane, cost := range costs {
				w.converge(plane, cost, false, within)
			}
		}
		converge(0)
		w.boot()

		plug := func(s *segment, plugged bool, calm time.Duration) {
			w.rewire(func() { s.ports[0].plugged = plugged })
			converge(100 * time.Millisecond)
			w.rest(calm)
			w.verify(b)
		}

		var selective, updates, speakers int
		for _, s := range w.segments {
			spoke := map[*node]bool{}
			w.observe = func(n *node, out output) {
				var seen []string
				for _, m := range out.Messages {
					selective, spoke[n] = selective+len(m.Payload), true
					switch decoded, _ := message.Decode(n.name, m.Payload); decoded.(type) {
					case *message.Paths, *message.Offers:
						if !slices.Contains(seen, string(m.Payload)) {
							seen, updates = append(seen, string(m.Payload)), updates+len(m.Payload)
						}
					}
				}
			}
			plug(s, false, w.grace+hello)
			w.observe = nil
			plug(s, true, detection)
			speakers += len(spoke)
		}

		routers, links := len(w.nodes), len(w.segments)
		flooded, tree := updates*(2*links-(routers-1)), updates*(routers-1)
		for unit, total := range map[string]int{"selective-B": selective, "flooded-B": flooded, "tree-B": tree, "senders": speakers} {
			b.ReportMetric(float64(total)/float64(links), unit+"/failure")
		}
		if 5*selective > tree {
			b.Errorf("%d bytes are more than a fifth of the %d that reach every router", selective, tree)
		}
	}
}
