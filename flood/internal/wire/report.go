package wire

import "math"

const (
	reportWeak      = 0x80
	reportSteadiest = 0x40
	reportSteps     = 50
)

// A Report is what the sender itself finds of its link to one neighbour.
type Report struct {
	// Quality runs from 0 to 1, and is rounded up to a fiftieth on the way.
	Quality float64
	Weak    bool
	// Steadiest means that the sender is moving, and has no steadier link.
	Steadiest bool
}

func (r Report) encode() byte {
	// A quality that is a whole number of steps may lie a rounding error above it.
	b := byte(math.Ceil(r.Quality*reportSteps - 1e-9))
	if r.Weak {
		b |= reportWeak
	}
	if r.Steadiest {
		b |= reportSteadiest
	}
	return b
}

func decodeReport(b byte) Report {
	steps := min(b&^(reportWeak|reportSteadiest), reportSteps)
	return Report{Quality: float64(steps) / reportSteps, Weak: b&reportWeak != 0, Steadiest: b&reportSteadiest != 0}
}
