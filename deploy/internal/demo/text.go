package demo

import (
	"fmt"
	"slices"
	"strings"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// Introduction sets the scene for people.
var Introduction = fmt.Sprintf(`Ten routers, each a network namespace with its own agent and two control planes:
%q, an in-band OpenFlow controller on a, which is preferred, and %q, which is OLSRv2.

      b
     / \
    a   d --- g --- h --- k
     \ / \   /
      c    f --- e --- j

Router %s sends %d packets a second to %s. Each fault is undone before the next.
`, preferred, second, source, rate, sink)

// String tells the scene to people.
func (s Scene) String() string {
	var text strings.Builder
	fmt.Fprintln(&text, s.Action)
	for _, p := range s.Planes {
		fmt.Fprintf(&text, "  plane %-7s %-11s %s\n", p.Name, p.Verdict, p.Path)
	}
	used := string(s.Plane)
	if used == "" {
		used = "no path"
	} else if !slices.ContainsFunc(s.Planes, func(p lab.PlaneTrace) bool { return slices.Equal(p.Path, s.Path) }) {
		used = "a mixture"
	}
	fmt.Fprintf(&text, "  kernels use   %-11s %s\n", used, s.Path)
	fmt.Fprintf(&text, "  packets       %d sent, %d lost", s.Sent, s.Lost)
	if s.Lost > 0 {
		fmt.Fprintf(&text, ", longest gap %.1f ms", s.LongestGapMS)
	}
	if w := s.Waypoint; w != nil {
		fmt.Fprintf(&text, "\n  waypoint %-4s %d seen, %d went round it", w.Router, w.Seen, w.Bypassed)
	}
	return text.String()
}
