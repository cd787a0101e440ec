package acceptance

import (
	"strings"
	"testing"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
)

func TestKeyChangesWithNoOutage(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "line:3", lab.Settings{Planes: []string{"olsr"}, NoRepair: true})
		const rest = "delivered by olsr: r1 r2 r3; olsr ok;"
		fresh := labtest.File(t, "key", strings.Repeat("k", 32))
		n.settle("r1", "r3", rest)
		tr := n.traffic("r1", "r3")
		for _, step := range []func(*lab.Config){
			func(c *lab.Config) { c.AcceptKeyFiles = []string{fresh} },
			func(c *lab.Config) { c.KeyFile, c.AcceptKeyFiles = fresh, []string{c.KeyFile} },
			func(c *lab.Config) { c.AcceptKeyFiles = nil },
		} {
			// The middle router goes first, and so differs from both of its neighbours.
			n.reload("r2", step)
			tr.flowFor(slowHello * 3 / 2)
			n.settle("r1", "r3", rest)
			n.reload("r1", step)
			n.reload("r3", step)
			n.settle("r1", "r3", rest)
		}
		tr.lostNothing()
		for _, r := range n.Routers {
			if refused := n.metric(string(r.Name), `frames_dropped_total{reason="unauthenticated"}`); refused > 0 {
				t.Errorf("%s refused %v frames", r.Name, refused)
			}
		}
	})
}
