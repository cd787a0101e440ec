package nhdp

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/dat"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
)

// A Link is a Link Tuple, with the 2-Hop Tuples learnt over it.
type Link struct {
	// Neighbor is nil once no link to that router is heard.
	Neighbor *Neighbor
	Addrs    []netip.Addr
	// Source is where its HELLOs come from, and so the best next hop.
	Source  netip.Addr
	Status  message.Status
	In, Out metric.Link
	// MPRSelector means that the neighbour floods through this router.
	MPRSelector bool
	Loss        *dat.Link

	heard, symmetric, expires time.Time
	pending, lost             bool
	hearsOthers               bool

	twoHops map[netip.Addr]twoHop
	// twoHopsExpire is no later than the first of them does.
	twoHopsExpire time.Time
}

// status is L_status (section 7.1).
func (l *Link) status(now time.Time) message.Status {
	switch {
	case l.pending:
		return message.Pending
	case l.lost:
		return message.Lost
	case l.symmetric.After(now):
		return message.Symmetric
	case l.heard.After(now):
		return message.Heard
	}
	return message.Lost
}

func (b *Base) updateLinks(now time.Time, i *Interface) {
	i.Links = slices.DeleteFunc(i.Links, func(l *Link) bool {
		l.Loss.Advance(now)
		b.applyHysteresis(now, l)
		if !b.pending(now, l.expires) || len(l.Addrs) == 0 {
			b.changed = true
			return true
		}
		in := i.Cost
		if in == metric.Unknown {
			in = l.Loss.Metric(i.Bitrate)
		}
		set(b, &l.In, in)
		set(b, &l.Status, l.status(now))
		l.MPRSelector = l.MPRSelector && l.Status == message.Symmetric
		// RFC 7466 keeps these while only the link's quality is wanting.
		if b.pending(now, l.symmetric) {
			b.expireTwoHops(now, l)
		} else {
			l.twoHops = nil
		}
		if b.pending(now, l.heard) && l.Neighbor != nil {
			l.Neighbor.tally.add(l)
		}
		return false
	})
}

// applyHysteresis is section 14.3.
func (b *Base) applyHysteresis(now time.Time, l *Link) {
	switch quality, hold := l.Loss.Quality(), b.config.hold(); {
	case quality >= b.config.Accept && (l.pending || l.lost):
		l.pending, l.lost = false, false
		l.expires = later(l.expires, l.heard.Add(hold))
	case quality < b.config.Reject && !l.pending && !l.lost:
		l.lost = true
		if end := now.Add(hold); end.Before(l.expires) {
			l.expires = end
		}
	}
}

// linkFor returns the link that a HELLO came over, or a new one (section 12.5).
func (b *Base) linkFor(now time.Time, i *Interface, h *reading) *Link {
	var found *Link
	matches := 0
	for _, l := range i.Links {
		if h.cameOver(l) {
			found = l
			matches++
		}
	}
	if matches == 1 {
		return found
	}
	l := &Link{Loss: dat.New(now), pending: b.config.Accept > 0, expires: now.Add(h.Validity)}
	i.Links = append(slices.DeleteFunc(i.Links, h.cameOver), l)
	b.changed = true
	return l
}

// refreshLink is the rest of section 12.5, and section 15.3.2 of RFC 7181.
func (b *Base) refreshLink(now time.Time, l *Link, h *reading) {
	valid, hold := now.Add(h.Validity), b.config.hold()
	switch h.status {
	case message.Heard, message.Symmetric:
		l.symmetric = valid
		set(b, &l.Out, h.out)
	case message.Lost:
		if l.symmetric.After(now) {
			l.symmetric = time.Time{}
			if l.status(now) == message.Heard {
				l.expires = now.Add(hold)
			}
		}
	}
	if l.Out == metric.Unknown {
		l.symmetric = time.Time{}
	}
	if h.status == message.Symmetric {
		l.MPRSelector = h.roles&message.Flooding != 0
	}
	if !slices.Equal(l.Addrs, h.sending) {
		l.Addrs, b.changed = h.sending, true
	}
	set(b, &l.Source, h.source)
	l.hearsOthers = h.hearsOthers
	l.heard = later(valid, l.symmetric)
	if l.pending || l.lost {
		// A lost link is kept too, so that it must still earn its way back.
		l.expires = later(l.expires, l.heard)
	} else {
		l.expires = later(l.expires, l.heard.Add(hold))
	}
}
