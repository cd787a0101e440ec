package router

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/integrity"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/nhdp"
	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
)

// maxBlocks lets a TC, which nobody may alter on its way, cross any IPv6 link whole.
const maxBlocks = 1280 - headerRoom - rfc5444.PacketHeaderSize - message.TCOverhead - integrity.Overhead

// An advertisement is what one family's TCs say.
type advertisement struct {
	// hold is T_HOLD_TIME and A_HOLD_TIME.
	hold       time.Duration
	originator netip.Addr
	neighbors  []message.Advert
	networks   map[netip.Prefix]bool
	// withdrawn holds what was lately advertised. A TC in several parts is never
	// complete, and must name these to have them removed.
	withdrawn map[netip.Prefix]withdrawal
	// parts holds the encoded adverts, and is nil when they have changed.
	parts [][]byte
	// lastNeeded is when there was last something to advertise.
	lastNeeded time.Time
	seq, ansn  message.Seq
	schedule   schedule
}

type withdrawal struct {
	kinds message.Kinds
	until time.Time
}

func newAdvertisement(now time.Time, c Config) advertisement {
	return advertisement{
		hold: 3 * c.TCInterval, withdrawn: map[netip.Prefix]withdrawal{},
		seq: tick(now) - 1, ansn: tick(now) - 1,
		// A TC sent before every neighbour has spoken would withdraw the links that a
		// restart has left standing.
		schedule: schedule{minInterval: c.TCMinInterval, notBefore: now.Add(c.HelloInterval)},
	}
}

// maxLag is how far, in ticks, the ANSN may fall behind the clock.
const maxLag = 1 << 13

// tick is the clock that sequence numbers keep up with. A router that restarts
// therefore goes on from higher numbers, as other implementations require, though
// it has stored nothing.
func tick(now time.Time) message.Seq { return message.Seq(now.UnixMilli() / 125) }

// follow returns the number after n.
func follow(n message.Seq, now time.Time) message.Seq {
	if lag := tick(now) - n; lag > 0 && lag < 2*maxLag {
		return tick(now)
	}
	return n + 1
}

// SetNetworks replaces the attached networks, which must be masked.
func (r *Router) SetNetworks(now time.Time, networks []netip.Prefix) {
	for _, f := range r.families {
		a, wanted := &f.advertisement, map[netip.Prefix]bool{}
		for _, p := range networks {
			if p.Addr().BitLen() == f.bits {
				wanted[p] = true
			}
		}
		if maps.Equal(wanted, a.networks) {
			continue
		}
		for p := range a.networks {
			if !wanted[p] {
				a.withdrawn[p] = withdrawal{message.Gateway, now.Add(a.hold)}
			}
		}
		a.networks, a.parts, r.routesChanged = wanted, nil, true
		a.schedule.request(now)
	}
}

// setNeighbors takes the advertised neighbours from a neighbourhood, and reports
// whether they have changed (section 17.4).
func (a *advertisement) setNeighbors(now time.Time, b *nhdp.Base, originatorsOnly bool) bool {
	byPrefix := map[netip.Prefix]message.Advert{}
	add := func(addr netip.Addr, kind message.Kinds, m metric.Link) {
		p := message.Host(addr)
		byPrefix[p] = message.Advert{Prefix: p, Kinds: byPrefix[p].Kinds | kind, Metric: m}
	}
	for _, n := range b.Neighbors() {
		if !n.Advertised {
			continue
		}
		if n.Originator.IsValid() {
			add(n.Originator, message.Originator, n.Out)
		}
		for _, addr := range n.Addrs {
			if message.IsRoutable(addr) && (!originatorsOnly || addr == n.Originator) {
				add(addr, message.Routable, n.Out)
			}
		}
	}
	neighbors := slices.SortedFunc(maps.Values(byPrefix), compareAdverts)
	if a.originator == b.Originator() && slices.Equal(neighbors, a.neighbors) {
		return false
	}
	for _, old := range a.neighbors {
		if _, stays := byPrefix[old.Prefix]; !stays && len(a.withdrawn) < len(a.networks)+nhdp.MaxNeighborAddresses {
			a.withdrawn[old.Prefix] = withdrawal{old.Kinds, now.Add(a.hold)}
		}
	}
	a.originator, a.neighbors, a.parts = b.Originator(), neighbors, nil
	return true
}

func compareAdverts(a, b message.Advert) int { return a.Prefix.Compare(b.Prefix) }

// encode puts the neighbours first, and withdrawals last.
func (a *advertisement) encode() [][]byte {
	// No address may be said to be two things, or to be the originator's neighbour.
	taken := map[netip.Prefix]bool{message.Host(a.originator): true}
	for _, n := range a.neighbors {
		taken[n.Prefix] = true
	}
	adverts := slices.Clone(a.neighbors)
	for p := range a.networks {
		if !taken[p] {
			adverts = append(adverts, message.Advert{Prefix: p, Kinds: message.Gateway, Metric: metric.Minimum, Hops: 1})
		}
	}
	slices.SortFunc(adverts[len(a.neighbors):], compareAdverts)
	parts := message.Split(adverts, maxBlocks)
	if len(parts) == 1 {
		return parts
	}
	var gone []message.Advert
	for p, w := range a.withdrawn {
		if !taken[p] && !a.networks[p] {
			gone = append(gone, message.Advert{Prefix: p, Kinds: w.kinds})
		}
	}
	if len(gone) > 0 {
		slices.SortFunc(gone, compareAdverts)
		parts = append(parts, message.Split(gone, maxBlocks)...)
	}
	return parts
}

// originate queues a TC on every port, if there is reason to (section 16.2).
func (r *Router) originate(now time.Time, f *family) {
	a := &f.advertisement
	for p, w := range a.withdrawn {
		if !w.until.After(now) {
			delete(a.withdrawn, p)
			if len(a.parts) > 1 {
				a.parts = nil
			}
		}
	}
	if len(a.neighbors)+len(a.networks) > 0 {
		a.lastNeeded = now
	}
	listened := slices.ContainsFunc(f.ports, func(p *port) bool { return p.iface.HasListener(nil) })
	if !listened || now.Sub(a.lastNeeded) > a.hold {
		a.schedule.due = time.Time{}
		return
	}
	a.schedule.sent(now)
	// olsrd2 takes an incomplete TC only if its ANSN is new.
	if len(a.parts) != 1 || tick(now).IsGreater(a.ansn+maxLag) {
		a.ansn = follow(a.ansn, now)
	}
	if a.parts == nil {
		a.parts = a.encode()
	}
	for _, part := range a.parts {
		a.seq = follow(a.seq, now)
		tc := message.TC{
			Originator: a.originator, Seq: a.seq, ANSN: a.ansn, Complete: len(a.parts) == 1,
			Times: message.Times{Validity: a.hold, Interval: r.config.TCInterval},
		}
		m := tc.Message(part)
		if r.guard != nil {
			r.guard.Sign(now, &m, netip.Addr{})
		}
		if !r.flood(f, m.Append(nil), nil, now, now) {
			r.counters.Overflows++
		}
	}
}
