package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"

	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

// A story is a run that a person has scripted, on routers with one-letter names.
// The oracle watches it as it does a random one. After each step the network comes
// to rest, and the story shows what became of each watched packet.
type story struct {
	*testing.T
	w       *world
	senders map[string]bool
	// brief shows how each route was chosen, in place of the trace.
	brief bool
	// ambush, if set, sees each router that is about to write a route.
	ambush func(*node)
}

func TestStories(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		s := &story{T: t, w: newWorld(1, "sdn", "olsr"), senders: map[string]bool{}}
		s.w.oracle.noLoop = "P4 and P5"
		s.w.observe = func(n *node, out output) {
			if len(out.Messages) > 0 {
				s.senders[string(n.name)] = true
			}
			if len(out.Routes) > 0 && s.ambush != nil {
				s.ambush(n)
			}
		}
		datadriven.RunTest(t, path, func(_ *testing.T, d *datadriven.TestData) string {
			var args []string
			for _, a := range d.CmdArgs {
				args = append(args, a.Key)
			}
			return s.step(d.Cmd, args, d.Input)
		})
	})
}

// rule writes "PLANE DESTINATION ROUTER ... [drop]" along a path.
func (s *story) rule(words []string) {
	plane := slices.Index(s.w.planes, ident.Plane(words[0]))
	key := fib.Key{Match: headerspace.Match{Dst: s.w.router(words[1]).prefixes[0]}}
	for i := 2; i+1 < len(words); i++ {
		rule := fib.Rule{Key: key}
		if words[i+1] != "drop" {
			rule.Action = s.w.forward(s.w.wire(words[i], words[i+1]))
		}
		s.w.router(words[i]).write(plane, fib.Update{Set: []fib.Rule{rule}})
	}
}

func (s *story) step(command string, args []string, input string) string {
	w := s.w
	clear(s.senders)
	switch command {
	case "links":
		w.link(input)
		w.repair, s.brief = slices.Contains(args, "repair"), slices.Contains(args, "brief")
		return ""
	case "share": // The second router owns the first one's prefix too.
		w.router(args[1]).prefixes = append(w.router(args[1]).prefixes, w.router(args[0]).prefixes[0])
		return ""
	case "watch":
		for line := range strings.Lines(input) {
			var src, dst string
			var port uint16
			if _, err := fmt.Sscan(line, &src, &dst, &port); err != nil {
				s.Fatal(err)
			}
			w.watch(src, dst, port)
		}
		return ""
	case "policy":
		cfg, err := config.Parse("story", "name: x\ninsecure: true\npolicy:\n"+input)
		if err != nil {
			s.Fatal(err)
		}
		w.impose(cfg.Policy)
		return ""
	case "boot", "write":
		for line := range strings.Lines(input) {
			s.rule(strings.Fields(line))
		}
		if command == "boot" {
			w.boot()
		}
	case "cut", "mend":
		w.rewire(func() { w.wire(args[0], args[1]).from.plugged = command == "mend" })
	case "weaken", "strengthen":
		w.oracle.forbidLoss("a fading link")
		w.fade(w.wire(args[0], args[1]), map[string]float64{"weaken": weakSignal, "strengthen": strongSignal}[command], time.Second)
		w.settle(detection)
		w.oracle.checkRest()
	case "ambush": // The link between two routers is cut as a third writes its next route.
		s.ambush = func(n *node) {
			if n == w.router(args[2]) {
				s.ambush = nil
				w.after(0, func() { w.rewire(func() { w.wire(args[0], args[1]).from.plugged = false }) })
			}
		}
		return ""
	case "restart":
		w.router(args[0]).kill()
		w.after(w.grace/2, w.router(args[0]).start)
		w.run(w.grace / 2)
	case "wait":
		w.rest(w.grace + detection)
		w.oracle.checkRest()
	default:
		s.Fatalf("unknown command %s", command)
	}
	return s.outcome(args)
}

func (s *story) outcome(args []string) string {
	w := s.w
	if slices.Contains(args, "lossless") {
		w.oracle.forbidLoss("the story")
	}
	w.rest(detection)
	if w.oracle.noLoss = ""; w.oracle.failure != nil {
		s.Fatal(w.oracle.failure)
	}
	var b strings.Builder
	for _, p := range w.oracle.packets {
		for _, n := range p.ingresses {
			snapshot := n.agent.router.Snapshot(w.now)
			if box := p.Box(); s.brief {
				a := snapshot.Assignments.At(&box)
				fmt.Fprintf(&b, "%s to %s:%d %v: %s %q by eth%d, standby %q, weak %v, weak planes %v\n",
					n.name, p.owners[0].name, p.DPort, p.follow(n), a.Step, a.Plane, a.Via.IfIndex, a.Standby.Neighbor, a.Weak, a.WeakPlanes.Names())
				continue
			}
			t := report.TraceOf(snapshot, p.Packet)
			fmt.Fprintf(&b, "%s to %s:%d %v: %s\n", n.name, p.owners[0].name, p.DPort, p.follow(n), t.Reason)
			for _, plane := range t.Planes {
				fmt.Fprintf(&b, "    %s\n", strings.TrimSpace(fmt.Sprintf("%-4s %s %v %s", plane.Name, plane.Verdict, plane.Path, plane.How)))
			}
		}
	}
	if slices.Contains(args, "senders") {
		fmt.Fprintln(&b, "messages came from", slices.Sorted(maps.Keys(s.senders)))
	}
	return b.String()
}
