package kernel

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/gaissmai/bart"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// apply writes changes in rounds.
//
// A lookup takes longer than a write. One that has passed a selector's table just
// before an entry was added there could meet a later change to a lower tier, which
// the entry was meant to hide from it. So such a change is held over, with the later
// ones that overlap it, until the lookups under way have ended.
func (k *Kernel) apply(changes []route.Change) {
	for len(changes) > 0 {
		var r round
		for _, given := range changes {
			c, err := canonical(given)
			if err != nil {
				k.reject(given.Match, err)
			}
			if c.Match.Dst.IsValid() && !r.holdOver(c) && k.change(c) {
				r.noteAddition(c.Match)
			}
			k.flushIfDue()
		}
		if changes = r.held; len(changes) > 0 {
			k.outwait()
		}
	}
}

func (k *Kernel) reject(m headerspace.Match, err error) {
	k.tally.Errors++
	k.board.post(topicInput, fmt.Sprintf("%v: %v", m, err))
}

func (k *Kernel) flushIfDue() {
	if len(k.queued) >= rtnl.BatchSize || len(k.doubted) > 0 {
		k.flush()
	}
}

// change queues c, and reports whether it adds an entry to a selector's table.
func (k *Kernel) change(c route.Change) bool {
	s := scope{family: rtnl.FamilyOf(c.Match.Dst.Addr()), selector: c.Match.Selector}
	if c.Entry.Kind == route.Absent && k.tables[s] == nil {
		return false
	}
	p := place{k.tableFor(s), c.Match.Dst}
	adds := !s.isBase() && c.Entry.Kind != route.Absent && p.record().entry.Kind == route.Absent
	k.converge(p, c.Entry, 0)
	return adds
}

// A round is the changes that are written with no wait between them.
type round struct {
	// added holds, by tier, the destinations of the selectors' new entries.
	added [headerspace.Tiers]*bart.Lite
	held  []route.Change
	// heldDsts holds the destinations in held.
	heldDsts *bart.Lite
}

func insert(set **bart.Lite, p netip.Prefix) {
	if *set == nil {
		*set = new(bart.Lite)
	}
	(*set).Insert(p)
}

func overlaps(set *bart.Lite, p netip.Prefix) bool { return set != nil && set.OverlapsPrefix(p) }

func (r *round) noteAddition(m headerspace.Match) { insert(&r.added[m.Tier()], m.Dst) }

// holdOver keeps c for the next round if it cannot be written in this one.
func (r *round) holdOver(c route.Change) bool {
	// A removal uncovers the lower tiers, so it waits for its own tier too.
	tier := c.Match.Tier()
	if c.Entry.Kind != route.Absent {
		tier++
	}
	hold := overlaps(r.heldDsts, c.Match.Dst)
	for _, added := range r.added[tier:] {
		hold = hold || overlaps(added, c.Match.Dst)
	}
	if hold {
		r.held = append(r.held, c)
		insert(&r.heldDsts, c.Match.Dst)
	}
	return hold
}

// outwait sends what is queued, and waits for the lookups that may have missed it.
func (k *Kernel) outwait() {
	k.flush()
	outwaitLookups()
}

// outwaitLookups returns once every route lookup that is under way has ended. A
// lookup is an RCU reader, and a global membarrier is an RCU grace period. Where
// that is refused, a pause must do.
func outwaitLookups() {
	const global = 1 // MEMBARRIER_CMD_GLOBAL
	if _, _, errno := unix.Syscall(unix.SYS_MEMBARRIER, global, 0, 0); errno != 0 {
		time.Sleep(10 * time.Millisecond)
	}
}
