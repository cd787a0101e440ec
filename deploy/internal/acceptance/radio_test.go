package acceptance

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/internal/nettest"
)

func TestFadingLinkIsLeftBeforeItDies(t *testing.T) {
	for _, predict := range []bool{true, false} {
		t.Run(fmt.Sprint("predict=", predict), func(t *testing.T) {
			// The warning comes only some 200 ms before the link dies.
			nettest.IsolateAlone(t, func(t *testing.T) {
				n := up(t, diamond, lab.Settings{Hello: quickHello})
				for _, r := range n.Routers {
					n.reload(string(r.Name), func(c *lab.Config) { c.LinkQuality.Predict = &predict })
				}
				n.settle("a", "d", "delivered by static: a b d; static ok;")
				stream, err := probe.Start(n.ctx(), n.Lab, "a", "d", probe.Options{Rate: 5000})
				must(t, err)
				t.Cleanup(func() { _, _ = stream.Stop() })

				_, err = n.Fade(n.ctx(), lab.Span{A: "b", B: "d"}, 0, 3*time.Second)
				must(t, err)
				n.settle("a", "d", "delivered by backup: a c d;")
				must(t, stream.Flowing(n.ctx(), 100))
				result, err := stream.Stop()
				must(t, err)
				if t.Log(result); (result.Lost == 0) != predict {
					t.Errorf("there were %v", result)
				}

				n.mend("b", "d")
				n.settle("a", "d", "delivered by static: a b d;")
			})
		})
	}
}

func TestLinkThatDropsOnlyResolutionIsLeftAndReturns(t *testing.T) {
	for f, drop := range map[lab.Family]struct{ table, match string }{
		lab.IPv4: {"arp", ""},
		lab.IPv6: {"ip6", "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert }"},
	} {
		t.Run(fmt.Sprint(f), func(t *testing.T) {
			isolate(t, func(t *testing.T) {
				program := nettest.Program(t, "nft")
				n := up(t, diamond, lab.Settings{})
				nft := func(format string, args ...any) {
					t.Helper()
					if o := n.run("d", exec.Command(program, fmt.Sprintf(format, args...))); o.status != 0 {
						t.Fatal(o.stderr)
					}
				}
				n.settle("a", "d", "delivered by static: a b d; static ok;")
				stream, err := probe.Start(n.ctx(), n.Lab, "a", "d", probe.Options{Family: f, Rate: 100})
				must(t, err)
				t.Cleanup(func() { _, _ = stream.Stop() })

				nft("table %s fault { chain in { type filter hook input priority 0; iifname %q %s drop; }; }", drop.table, n.device("d", "b"), drop.match)
				n.ip("b", "neigh flush dev %s", n.device("b", "d"))
				n.settle("a", "d", "delivered by backup: a c d;")
				must(t, stream.Flowing(n.ctx(), 10))
				_, err = stream.Stop()
				must(t, err)

				// No traffic is left, so only the agent can make the kernel ask again.
				nft("delete table %s fault", drop.table)
				n.eventually(func() error {
					if entry := n.ip("b", "neigh show %v dev %s", n.gateway("b", "d", f), n.device("b", "d")); !strings.Contains(entry, "REACHABLE") {
						return fmt.Errorf("b has the entry %q", entry)
					}
					return nil
				})
				n.settle("a", "d", "delivered by static: a b d;")
				n.reaches("a", "d", "")
			})
		})
	}
}

func TestWeakLinkThatIsTheOnlyWayIsUsed(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "line:3", lab.Settings{})
		tr := n.traffic("r1", "r3")
		must(t, n.TellQuality(lab.Span{A: "r2", B: "r3"}, 0.1))
		n.awaitText("r1", "/trace?dst="+n.router("r3").Address.String(), `"weak":true`)
		n.settle("r1", "r3", "delivered by static: r1 r2 r3;")
		tr.lostNothing()
	})
}

// awaitDirect waits until every plane of a router goes straight to a neighbour.
func (n network) awaitDirect(router, neighbor string) {
	n.t.Helper()
	for _, f := range families {
		n.eventually(func() error {
			trace, err := n.Trace(n.ctx(), router, neighbor, f)
			for _, p := range trace.Planes {
				if p.Verdict != "ok" || len(p.Path) != 2 {
					return fmt.Errorf("from %s to %s in %v: %+v", router, neighbor, f, p)
				}
			}
			return err
		})
	}
}

func TestCutIsNotToldToThoseItDoesNotTouch(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "paper", lab.Settings{Planes: []string{"sdn", "olsr"}})
		// A plane delivers before it knows every link, and may find the last after a silence.
		for _, l := range n.Links {
			n.awaitDirect(string(l.A), string(l.B))
			n.awaitDirect(string(l.B), string(l.A))
		}
		n.settle("a", "h", "d g h; sdn ok; olsr ok;")
		// j has no neighbour but e.
		overEJ := func() [2]float64 {
			return [2]float64{n.metric("j", "messages_received_total"), n.metric("j", "messages_sent_total")}
		}
		n.awaitRest()
		before := overEJ()

		n.cut("g", "d")
		n.settle("a", "h", "d f g h; sdn ok; olsr ok;")
		n.reaches("a", "h", "")
		n.awaitRest()
		if after := overEJ(); after != before {
			t.Errorf("j had received and sent %v messages, and now %v", before, after)
		}
	})
}

func TestMediumRoutesThroughTheMiddle(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "line:3", lab.Settings{Planes: []string{"olsr"}, Medium: &lab.Medium{}})
		n.awaitNeighbors("r1", "r2@eth1")
		n.awaitNeighbors("r2", "r1@eth1", "r3@eth1")
		n.settle("r1", "r3", "delivered by olsr: r1 r2 r3;")
		n.settle("r3", "r1", "delivered by olsr: r3 r2 r1;")
		n.traffic("r3", "r1").lostNothing()
	})
}

func TestLossyMediumComesToRest(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "ring:5", lab.Settings{Planes: []string{"static"}, Hello: 200 * time.Millisecond, Medium: &lab.Medium{Loss: 0.3}})
		must(t, n.AwaitSilence(n.ctx()))
		for _, p := range n.pairs() {
			if p.family == lab.IPv4 {
				n.settle(string(p.from.Name), string(p.to.Name), "delivered by static")
			}
		}
		n.reaches("r1", "r3", "")
	})
}
