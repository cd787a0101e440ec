package acceptance

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// The cheapest way from a to d is the longer one.
const weighted = "a d 10\na b 1\nb c 1\nc d 1\n"

func TestBundledOLSRAloneCarriesTheTraffic(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, weighted, lab.Settings{Planes: []string{"olsr"}, NoRepair: true, Grace: new(time.Minute)})
		n.settle("a", "d", "delivered by olsr: a b c d;")

		// A restart of the agent restarts its router, and so does a new prefix.
		tr := n.traffic("a", "d")
		must(t, n.KillAgent("b"))
		must(t, n.StartAgent(n.ctx(), "b"))
		n.reload("d", func(c *lab.Config) { c.Prefixes = append(c.Prefixes, netip.MustParsePrefix("192.0.2.0/24")) })
		n.awaitTrace("a", "dst=192.0.2.1", "delivered by olsr: a b c d;")
		n.settle("a", "d", "delivered by olsr: a b c d;")
		tr.lostNothing()

		_, err := n.Cut(lab.Span{A: "b", B: "c"})
		must(t, err)
		n.settle("a", "d", "delivered by olsr: a d;")

		must(t, n.StopAgent("a"))
		if o := n.magnalium("a", "flush", "--config", n.router("a").Config); o.status != 0 {
			t.Fatal(o.stderr)
		}
		for _, family := range []string{"-4", "-6"} {
			if left := n.ip("a", "%s route show table all", family); strings.Contains(left, "proto 182") {
				t.Errorf("flush has left the router's routes:\n%s", left)
			}
		}
	})
}

func TestBundledOLSRSignsWithAKeyOfItsOwn(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{Planes: []string{"olsr", "static"}})
		n.settle("a", "b", "delivered by olsr")
		var doc struct{ Status struct{ Integrity bool } }
		o := n.magnalium("a", "olsr", "show", "status", "--json")
		if err := json.Unmarshal([]byte(o.stdout), &doc); err != nil || !doc.Status.Integrity {
			t.Errorf("integrity is not on: %v\n%s%s", err, o.stdout, o.stderr)
		}

		// The agents still agree, but the routers no longer do.
		n.reload("b", func(c *lab.Config) { c.Planes[0].OLSR.Integrity = new(false) })
		n.settle("a", "b", "delivered by static")
	})
}
