package demo

import (
	"fmt"
	"strings"
)

// Introduction sets the scene for people.
var Introduction = fmt.Sprintf(`Ten routers, each a network namespace with its own agent and two control planes:
%q, which is preferred, and %q.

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
	fmt.Fprintf(&text, "  kernels use   %-11s %s\n", s.Plane, s.Path)
	fmt.Fprintf(&text, "  packets       %d sent, %d lost", s.Sent, s.Lost)
	if s.Lost > 0 {
		fmt.Fprintf(&text, ", longest gap %.1f ms", s.LongestGapMS)
	}
	return text.String()
}
