package router

import (
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

const (
	// duplicateHold is P_HOLD_TIME, RX_HOLD_TIME and F_HOLD_TIME.
	duplicateHold = 30 * time.Second
	// maxDuplicates bounds each generation. A full one ends early.
	maxDuplicates = 1 << 17
)

// A record is a tuple of the Received Message Information Base.
type record struct {
	originator [16]byte
	// index is set in the sets that each interface has.
	index ident.IfIndex
	// tag is a TC's checksum or a HELLO's timestamp, so that a restarted router may
	// use a sequence number again.
	tag uint32
	seq uint16
	set recordSet
}

type recordSet uint8

const (
	processed recordSet = iota
	received
	forwarded
	// greeted holds signed HELLOs.
	greeted
)

func (r record) in(set recordSet, index ident.IfIndex) record {
	r.set, r.index = set, index
	return r
}

// duplicates keeps each record for between one and two hold times, in two
// generations, and so needs no timer.
type duplicates struct {
	hold       time.Duration
	young, old map[record]struct{}
	ends       time.Time
}

func (d *duplicates) age(now time.Time) {
	if now.Before(d.ends) && len(d.young) < maxDuplicates {
		return
	}
	if d.old = d.young; now.Sub(d.ends) >= d.hold {
		d.old = nil
	}
	d.young, d.ends = make(map[record]struct{}), now.Add(d.hold)
}

func (d *duplicates) has(r record) bool {
	_, found := d.young[r]
	if !found {
		_, found = d.old[r]
	}
	return found
}

// add reports whether r is new.
func (d *duplicates) add(r record) bool {
	if d.has(r) {
		return false
	}
	d.young[r] = struct{}{}
	return true
}
