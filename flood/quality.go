package flood

import (
	"math/bits"
	"time"
)

const (
	// qualitySpan is the number of hellos over which quality is measured.
	qualitySpan = 32
	// collapse is how many more hellos of the newer half must be missing than of
	// the older, to make a trend. Steady loss does that about once in a million.
	collapse = 12
	// lossNoise is the usual error of a quality that is measured by so few hellos.
	lossNoise = 0.1
)

// A history records which of a sender's last periodic hellos arrived.
type history struct {
	// missed has bit i set if hello seq-i did not arrive.
	missed uint32
	known  uint32
	seq    uint32
	at     time.Time
}

func (h *history) arrive(now time.Time, seq uint32) {
	if ahead := seq - h.seq; int32(ahead) > 0 {
		h.miss(ahead)
		h.seq, h.at = seq, now
	}
	h.missed &^= 1 << (h.seq - seq)
}

func (h *history) miss(n uint32) {
	n = min(n, qualitySpan)
	h.missed = h.missed<<n | uint32(uint64(1)<<n-1)
	h.known = min(h.known+n, qualitySpan)
}

// quality returns the share that arrived. A hello that is half an interval
// overdue counts as missed.
func (h *history) quality(now time.Time, interval time.Duration) float64 {
	view := *h
	view.miss(uint32(min(max((now.Sub(h.at)-interval/2)/interval, 0), qualitySpan)))
	return 1 - float64(bits.OnesCount32(view.missed))/float64(view.known)
}

// estimate judges by gaps in the numbers alone, since a late hello may be the
// fault of a busy host. Hellos from before we met count as arrived.
func (h *history) estimate() estimate {
	const half = qualitySpan / 2
	newer, older := bits.OnesCount32(h.missed<<half), bits.OnesCount32(h.missed>>half)
	e := steady(SourceHellos, 1-float64(newer+older)/qualitySpan)
	if newer-older >= collapse {
		e.forecast = 1 - float64(newer)/half
	}
	if h.missed != 0 {
		e.noise = lossNoise
	}
	return e
}

// lossiness is 0 for a link that drops hardly any hellos, and 1 or 2 for others.
func (h *history) lossiness() int { return min(bits.OnesCount32(h.missed)/missedHellos, 2) }
