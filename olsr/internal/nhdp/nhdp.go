// Package nhdp is a router's neighbourhood in one address family: the information
// bases of RFC 6130 and RFC 7466, with the metrics and MPRs that RFC 7181 adds.
//
// A caller changes it with Configure and Receive, and then calls Update, which
// draws the consequences.
package nhdp

import (
	"maps"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/message"
)

// The bounds of the sets. They keep a HELLO within one datagram.
const (
	MaxLinks             = 256
	MaxNeighborAddresses = 1536
	MaxLostAddresses     = 512
	// MaxTwoHopAddresses is for each link.
	MaxTwoHopAddresses = 2048
)

// originatorHold is O_HOLD_TIME.
const originatorHold = 30 * time.Second

// Config holds the parameters.
type Config struct {
	HelloInterval time.Duration
	Will          message.Will
	// Accept and Reject are the thresholds of hysteresis, which is off if Accept is 0.
	Accept, Reject float64
	// AdvertiseAll advertises every symmetric neighbour, not only MPR selectors.
	AdvertiseAll bool
}

// hold is each of H_HOLD_TIME, L_HOLD_TIME, N_HOLD_TIME and I_HOLD_TIME.
func (c Config) hold() time.Duration { return 3 * c.HelloInterval }

// A Base holds the information bases. Its callers only read what it hands out.
type Base struct {
	config     Config
	originator netip.Addr
	interfaces []*Interface
	// local holds the router's addresses, and removed those that it lately had.
	local     map[netip.Addr]bool
	removed   deadlines
	neighbors []*Neighbor
	byAddr    map[netip.Addr]*Neighbor
	lost      deadlines
	// changed means that something other than a time has changed since Update.
	changed bool
	next    time.Time
}

// New returns a neighbourhood without interfaces.
func New(c Config) *Base {
	return &Base{config: c, removed: deadlines{}, lost: deadlines{}, byAddr: map[netip.Addr]*Neighbor{}}
}

// Originator returns the router's originator address.
func (b *Base) Originator() netip.Addr { return b.originator }

// Interfaces returns the MANET interfaces.
func (b *Base) Interfaces() []*Interface { return b.interfaces }

// Neighbors returns the Neighbor Set, oldest first.
func (b *Base) Neighbors() []*Neighbor { return b.neighbors }

// Deadline returns when Update is next needed, or zero. The link metrics need it
// once in each HELLO interval besides.
func (b *Base) Deadline() time.Time { return b.next }

// Update expires what is due, applies section 13 of RFC 6130 and section 17 of
// RFC 7181, and reports whether anything has changed since the last call.
func (b *Base) Update(now time.Time) bool {
	b.next = time.Time{}
	for _, n := range b.neighbors {
		n.tally = tally{}
	}
	for _, i := range b.interfaces {
		b.updateLinks(now, i)
	}
	b.updateNeighbors(now)
	b.changed = b.removed.expire(now) || b.changed
	b.changed = b.lost.expire(now) || b.changed
	changed := b.changed
	if changed {
		b.selectMPRs()
	}
	b.changed = false
	return changed
}

// pending reports whether t has yet to come, and if so asks to be updated then.
func (b *Base) pending(now, t time.Time) bool {
	if !t.After(now) {
		return false
	}
	if b.next.IsZero() || t.Before(b.next) {
		b.next = t
	}
	return true
}

// set stores v, and notes whether that is a change.
func set[T comparable](b *Base, field *T, v T) {
	if *field != v {
		*field, b.changed = v, true
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// deadlines is a set of addresses that each leave it at some time.
type deadlines map[netip.Addr]time.Time

func (d deadlines) expire(now time.Time) bool {
	before := len(d)
	if before > 0 {
		maps.DeleteFunc(d, func(_ netip.Addr, t time.Time) bool { return !t.After(now) })
	}
	return len(d) < before
}
