package daemon

import (
	"math"
	"time"
)

const (
	// churnMemory is the time constant with which calculations are forgotten.
	churnMemory = 2 * time.Second
	// freeCalculations are enough for the news of one failure.
	freeCalculations = 8
	holdDownStep     = 25 * time.Millisecond
)

// A damper spaces out route calculations while the topology churns, so that they
// leave time for the HELLOs. Steady churn settles at about six a second.
type damper struct {
	recent float64
	last   time.Time
}

// holdDown counts a calculation, and returns how long to wait before the next.
func (d *damper) holdDown(now time.Time) time.Duration {
	d.recent, d.last = 1+d.recent*math.Exp(-now.Sub(d.last).Seconds()/churnMemory.Seconds()), now
	return time.Duration(max(d.recent-freeCalculations, 0) * float64(holdDownStep))
}
