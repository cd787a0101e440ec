// Package ctib chooses control paths by trust (Fan and Yang, IEEE Access 8,
// 2020, doi:10.1109/ACCESS.2019.2963475).
//
// A [Meter] turns a port's statistics into a link's trust, an [Algorithm]
// finds the tree of most trusted paths, and a [Chooser] decides when to move
// to it. Nothing here has a socket, a clock or a goroutine.
package ctib

import (
	"math"
	"time"
)

// Trust is remaining bandwidth in bits a second.
type Trust uint64

// Unlimited is the trust of the root's own, empty path.
const Unlimited Trust = math.MaxUint64

// Meter measures the load on one port. The zero value is ready.
type Meter struct {
	at     time.Time
	rx, tx uint64
	load   Trust
}

// Sample takes the port's byte counters. The first sample, and one after the
// counters were reset, keep the load as it was.
func (m *Meter) Sample(now time.Time, rxBytes, txBytes uint64) {
	if !now.After(m.at) {
		return
	}
	if !m.at.IsZero() && rxBytes >= m.rx && txBytes >= m.tx {
		bits := 8 * (float64(rxBytes-m.rx) + float64(txBytes-m.tx))
		m.load = Trust(min(bits/now.Sub(m.at).Seconds(), 1<<62))
	}
	m.at, m.rx, m.tx = now, rxBytes, txBytes
}

// Load returns the sum of both directions' rates between the last two samples.
func (m *Meter) Load() Trust { return m.load }

// Trust returns what the load leaves of a capacity in bits a second. A link's
// trust is the lesser of its two ports'.
func (m *Meter) Trust(capacity uint64) Trust {
	return Trust(capacity) - min(m.load, Trust(capacity))
}
