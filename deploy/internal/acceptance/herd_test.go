package acceptance

import (
	"fmt"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// On the diamond b has no standby for d, so a must turn the herd first and b after it.
func TestManyPrefixesLeaveALinkAsAHerd(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n, prefixes := up(t, diamond, lab.Settings{}), scattered(600)
		n.spread(prefixes, true)
		// A herd that is whole may yet be scattered by a handshake.
		n.awaitRest()
		for _, r := range []string{"a", "b"} {
			n.awaitMetric(r, "herded_prefixes", float64(len(prefixes)+1))
		}
		n.cut("d", "b")
		for r, next := range map[string]string{"a": "c", "b": "a"} {
			n.awaitMetric(r, "herd_turns_total", 1)
			n.eventually(func() error {
				rules, route := n.ip(r, "rule"), n.ip(r, "route get %v", prefixes[len(prefixes)-1].Addr())
				if strings.Count(rules, "proto 181") != 1 || !strings.Contains(route, "dev "+n.device(r, next)+" table 7181 ") {
					return fmt.Errorf("%s has the rules\n%sand the route %s", r, rules, route)
				}
				return nil
			})
		}
	})
}
