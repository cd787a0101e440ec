package flood

import (
	"math/bits"
	"time"
)

// qualitySpan is the number of hellos over which quality is measured.
const qualitySpan = 32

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
