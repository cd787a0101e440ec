package nhdp

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/mpr"
)

// A Neighbor is a Neighbor Tuple.
type Neighbor struct {
	// Originator is invalid if the neighbour has not made it known.
	Originator netip.Addr
	// Addrs is sorted.
	Addrs     []netip.Addr
	Will      message.Will
	Symmetric bool
	// In and Out are the least over its symmetric links.
	In, Out metric.Link
	// MPR is what this router has selected it for.
	MPR message.Roles
	// MPRSelector means that it has selected this router as a routing MPR.
	MPRSelector bool
	Advertised  bool

	// advertisedUntil carries Advertised across a brief lapse of MPRSelector, such
	// as the neighbour's restart.
	advertisedUntil time.Time
	tally           tally
}

// A tally sums up the links to a neighbour that are heard.
type tally struct {
	heard, symmetric bool
	in, out          metric.Link
}

func (t *tally) add(l *Link) {
	t.heard = true
	if l.Status == message.Symmetric {
		t.symmetric, t.in, t.out = true, metric.Least(t.in, l.In), metric.Least(t.out, l.Out)
	}
}

func (b *Base) updateNeighbors(now time.Time) {
	b.neighbors = slices.DeleteFunc(b.neighbors, func(n *Neighbor) bool {
		if n.Symmetric != n.tally.symmetric {
			for _, a := range n.Addrs {
				if n.Symmetric {
					b.lose(now, a)
				} else {
					delete(b.lost, a)
				}
			}
		}
		set(b, &n.Symmetric, n.tally.symmetric)
		set(b, &n.In, n.tally.in)
		set(b, &n.Out, n.tally.out)
		if !n.Symmetric {
			n.MPRSelector, n.advertisedUntil = false, time.Time{}
		}
		volunteer := b.config.AdvertiseAll && b.config.Will.Routing != mpr.WillNever
		set(b, &n.Advertised, n.Symmetric && (n.MPRSelector || volunteer || b.pending(now, n.advertisedUntil)))
		if !n.tally.heard {
			b.dissolve(n, nil)
		}
		return !n.tally.heard
	})
}

// lose adds a Lost Neighbor Tuple. One that does not fit only delays the news.
func (b *Base) lose(now time.Time, a netip.Addr) {
	if _, known := b.lost[a]; !known && len(b.lost) < MaxLostAddresses && !b.local[a] {
		b.lost[a] = now.Add(b.config.hold())
	}
}

// dissolve unindexes a neighbour, and hands its links to heir, which may be nil.
func (b *Base) dissolve(n, heir *Neighbor) {
	for _, a := range n.Addrs {
		delete(b.byAddr, a)
	}
	for _, i := range b.interfaces {
		for _, l := range i.Links {
			if l.Neighbor == n {
				l.Neighbor = heir
			}
		}
	}
	b.changed = true
}

// matching returns the neighbours that share an address or the originator with
// the sender of a HELLO.
func (b *Base) matching(h *reading) []*Neighbor {
	var found []*Neighbor
	for _, a := range h.all {
		if n := b.byAddr[a]; n != nil && !slices.Contains(found, n) {
			found = append(found, n)
		}
	}
	for _, n := range b.neighbors {
		if n.Originator == h.Originator && n.Originator.IsValid() && !slices.Contains(found, n) {
			found = append(found, n)
		}
	}
	return found
}

// merge makes one neighbour of those that match a HELLO (sections 12.3 to 12.5).
func (b *Base) merge(now time.Time, matching []*Neighbor, h *reading) *Neighbor {
	if len(matching) == 1 && slices.Equal(matching[0].Addrs, h.all) {
		return matching[0]
	}
	if len(matching) == 0 {
		matching = []*Neighbor{{}}
		b.neighbors = append(b.neighbors, matching[0])
	}
	kept := matching[0]
	removed := map[netip.Addr]bool{}
	for _, n := range matching {
		for _, a := range n.Addrs {
			if _, stays := slices.BinarySearchFunc(h.all, a, netip.Addr.Compare); !stays {
				removed[a] = true
				if n.Symmetric {
					b.lose(now, a)
				}
			}
		}
		b.dissolve(n, kept)
	}
	b.neighbors = slices.DeleteFunc(b.neighbors, func(n *Neighbor) bool { return slices.Contains(matching[1:], n) })
	for _, i := range b.interfaces {
		for _, l := range i.Links {
			l.Addrs = slices.DeleteFunc(l.Addrs, func(a netip.Addr) bool { return removed[a] })
		}
	}
	kept.Addrs = h.all
	for _, a := range h.all {
		b.byAddr[a] = kept
		if kept.Symmetric {
			delete(b.lost, a)
		}
	}
	return kept
}

func (b *Base) refreshNeighbor(now time.Time, n *Neighbor, h *reading) {
	set(b, &n.Originator, h.Originator)
	set(b, &n.Will, h.Will)
	if h.status != message.Symmetric {
		return
	}
	if n.MPRSelector && h.roles&message.Routing == 0 {
		n.advertisedUntil = now.Add(h.Validity)
	}
	n.MPRSelector = h.roles&message.Routing != 0
}
