package bench

import (
	"context"
	"slices"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// An Overlap says whether the planes all need the link that fails. If they do, composing
// them cannot be quicker than the quicker one.
type Overlap string

// The overlaps, as seen from the routers that the packets pass before the link.
const (
	Shared Overlap = "shared"
	Apart  Overlap = "apart"
)

// overlap asks the agents on a path, up to the link that leaves its router at hop.
func overlap(ctx context.Context, l *lab.Lab, path lab.Path, hop int) (Overlap, error) {
	for _, from := range path[:hop+1] {
		trace, err := l.Trace(ctx, string(from), string(path[len(path)-1]), lab.IPv4)
		if err != nil {
			return "", err
		}
		for _, plane := range trace.Planes {
			near := slices.Index(plane.Path, path[hop])
			if plane.Verdict == "ok" && (near < 0 || plane.Path[near+1] != path[hop+1]) {
				return Apart, nil
			}
		}
	}
	return Shared, nil
}
