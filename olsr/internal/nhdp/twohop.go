package nhdp

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
)

// A twoHop is a 2-Hop Tuple. Its metrics are as the neighbour sees them.
type twoHop struct {
	in, out metric.Link
	expires time.Time
}

// TwoHops returns the symmetric two-hop addresses behind a link, sorted.
func (l *Link) TwoHops() []netip.Addr {
	if l.Status != message.Symmetric {
		return nil
	}
	return slices.SortedFunc(maps.Keys(l.twoHops), netip.Addr.Compare)
}

// refreshTwoHops is section 12.6. It reports whether all of them fitted.
func (b *Base) refreshTwoHops(now time.Time, l *Link, h *reading) bool {
	if !l.symmetric.After(now) {
		return true
	}
	valid, fitted := now.Add(h.Validity), true
	if l.twoHops == nil {
		l.twoHops = map[netip.Addr]twoHop{}
	}
	for _, a := range h.Addresses {
		old, known := l.twoHops[a.Addr]
		switch {
		case !a.IsSymmetric():
			if known && (a.IsNeighbor() || a.Local != 0) {
				delete(l.twoHops, a.Addr)
				b.changed = true
			}
		case b.Owns(a.Addr):
		case !known && len(l.twoHops) >= MaxTwoHopAddresses:
			fitted = false
		default:
			t := twoHop{a.Metrics[message.NeighborIn], a.Metrics[message.NeighborOut], valid}
			b.changed = b.changed || !known || t.in != old.in || t.out != old.out
			l.twoHops[a.Addr] = t
		}
	}
	if valid.Before(l.twoHopsExpire) {
		l.twoHopsExpire = valid
	}
	return fitted
}

func (b *Base) expireTwoHops(now time.Time, l *Link) {
	if !l.twoHopsExpire.After(now) {
		l.twoHopsExpire = l.symmetric
		for a, t := range l.twoHops {
			if !t.expires.After(now) {
				delete(l.twoHops, a)
				b.changed = true
			} else if t.expires.Before(l.twoHopsExpire) {
				l.twoHopsExpire = t.expires
			}
		}
	}
	b.pending(now, l.twoHopsExpire)
}
