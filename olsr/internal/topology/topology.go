// Package topology is the Topology Information Base of RFC 7181 for one address
// family: what other routers advertise in their TCs.
package topology

import (
	"errors"
	"maps"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/internal/moment"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
)

// The bounds of the base.
const (
	MaxAdvertisers = 1 << 14
	MaxTuples      = 1 << 19
)

// ErrFull means that a TC, or some of its addresses, did not fit the bounds.
var ErrFull = errors.New("the topology is full")

// A Tuple is an edge from an advertiser.
type Tuple struct {
	Metric metric.Link
	Hops   uint8

	// round is that of its advertiser when it was last advertised.
	round   uint16
	expires time.Time
}

// Tuples is one advertiser's part of one set.
type Tuples map[netip.Prefix]Tuple

// An Advertiser is an Advertising Remote Router Tuple, with what it advertises.
type Advertiser struct {
	ANSN message.Seq
	// Routers, Addresses and Networks are in the Router Topology Set, the Routable
	// Address Topology Set and the Attached Network Set.
	Routers, Addresses, Networks Tuples

	// round counts its complete TCs, each of which replaces all that came before.
	// The ANSN would serve, but for restarts.
	round uint16
	// seq and timestamp are those of the TC that brought the ANSN, and stragglers is
	// until when one sent before it may still be on its way.
	timestamp  uint32
	seq        message.Seq
	stragglers time.Time
	expires    time.Time
	// due is no later than it, or any of its tuples, expires.
	due time.Time
}

// A Base is the information base. Its callers only read what it hands out.
type Base struct {
	advertisers map[netip.Addr]*Advertiser
	tuples      int
	// due is no later than that of any advertiser, or zero if there is none.
	due time.Time
}

// New returns an empty base.
func New() *Base { return &Base{advertisers: map[netip.Addr]*Advertiser{}} }

// Advertisers returns the advertisers by originator.
func (b *Base) Advertisers() map[netip.Addr]*Advertiser { return b.advertisers }

// An Outcome is what a TC did.
type Outcome struct {
	// Changed means that an edge came, went or has a new metric.
	Changed bool
	// Stranger means that its originator was unknown, or has restarted.
	Stranger bool
}

// isStraggler reports whether a TC with an old ANSN was overtaken by a later one.
// The RFC discards every such TC, and so ignores a restarted router until its
// tuple expires. Only a straggler comes soon after its successor, and with a
// sequence number a little lower; or else it was signed earlier.
func (a *Advertiser) isStraggler(now time.Time, tc *message.TC) bool {
	const window = 4096
	return now.Before(a.stragglers) && a.seq-tc.Seq <= window || tc.Timestamp < a.timestamp
}

// Receive processes a TC (sections 16.3.3 and 16.3.4).
func (b *Base) Receive(now time.Time, tc *message.TC) (out Outcome, err error) {
	if !tc.Complete && len(tc.Adverts) == 0 {
		return out, nil
	}
	valid := now.Add(tc.Validity)
	a := b.advertisers[tc.Originator]
	switch {
	case a == nil && len(b.advertisers) >= MaxAdvertisers:
		return out, ErrFull
	case a == nil:
		a = &Advertiser{Routers: Tuples{}, Addresses: Tuples{}, Networks: Tuples{}, due: valid}
		b.advertisers[tc.Originator], out.Stranger = a, true
	case a.ANSN.IsGreater(tc.ANSN):
		if a.isStraggler(now, tc) {
			return out, nil
		}
		out.Stranger = true
	}
	if out.Stranger || a.ANSN != tc.ANSN {
		a.ANSN, a.seq, a.timestamp, a.stragglers = tc.ANSN, tc.Seq, tc.Timestamp, now.Add(tc.Validity/3)
	}
	if tc.Complete {
		a.round++
	}
	a.expires = valid
	a.due, b.due = moment.Sooner(a.due, valid), moment.Sooner(b.due, valid)
	for _, advert := range tc.Adverts {
		for bit, set := range a.sets() {
			if advert.Kinds&(1<<bit) == 0 {
				continue
			}
			changed, full := b.put(set, advert.Prefix, Tuple{advert.Metric, advert.Hops, a.round, valid})
			out.Changed = out.Changed || changed
			if full {
				err = ErrFull
			}
		}
	}
	if tc.Complete {
		out.Changed = b.purge(a, func(t Tuple) bool { return t.round != a.round }) || out.Changed
	}
	return out, err
}

// sets is in the order of the bits of message.Kinds.
func (a *Advertiser) sets() [3]Tuples { return [...]Tuples{a.Routers, a.Addresses, a.Networks} }

// put stores a tuple, or removes it if its metric is unknown.
func (b *Base) put(set Tuples, p netip.Prefix, t Tuple) (changed, full bool) {
	old, known := set[p]
	switch {
	case t.Metric == metric.Unknown:
		if known {
			delete(set, p)
			b.tuples--
		}
		return known, false
	case !known && b.tuples >= MaxTuples:
		return false, true
	case !known:
		b.tuples++
	}
	set[p] = t
	return old.Metric != t.Metric || old.Hops != t.Hops, false
}

func (b *Base) purge(a *Advertiser, stale func(Tuple) bool) bool {
	before := b.tuples
	for _, set := range a.sets() {
		b.tuples -= len(set)
		maps.DeleteFunc(set, func(_ netip.Prefix, t Tuple) bool { return stale(t) })
		b.tuples += len(set)
	}
	return b.tuples < before
}

// Withdraw removes the edges from an advertiser to an address of its neighbour,
// and reports whether there were any.
func (b *Base) Withdraw(from, to netip.Addr) bool {
	a := b.advertisers[from]
	if a == nil {
		return false
	}
	router, _ := b.put(a.Routers, message.Host(to), Tuple{})
	address, _ := b.put(a.Addresses, message.Host(to), Tuple{})
	return router || address
}

// Deadline returns when Expire is next needed, or zero.
func (b *Base) Deadline() time.Time { return b.due }

// Expire removes what is no longer valid, and reports whether an edge went.
func (b *Base) Expire(now time.Time) (changed bool) {
	if b.due.IsZero() || now.Before(b.due) {
		return false
	}
	b.due = time.Time{}
	for originator, a := range b.advertisers {
		gone := !a.expires.After(now)
		// All are brought up to date together, which saves waking for each in turn.
		if a.due.Before(a.expires) || gone {
			a.due = a.expires
			changed = b.purge(a, func(t Tuple) bool {
				if gone || !t.expires.After(now) {
					return true
				}
				a.due = moment.Sooner(a.due, t.expires)
				return false
			}) || changed
		}
		if gone {
			delete(b.advertisers, originator)
		} else {
			b.due = moment.Sooner(b.due, a.due)
		}
	}
	return changed
}
