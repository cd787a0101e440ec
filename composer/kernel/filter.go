package kernel

import (
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/composer/kernel/internal/nft"
	"github.com/magnalium/magnalium/internal/headerspace"
)

// A filter is the wanted state of our nftables table.
type filter struct {
	table *nft.Table
	// denials is nil if there are none, and ported is set if any names a port.
	denials     *nft.Denials
	ported      bool
	controllers []netip.AddrPort
	// holding keeps whatever else is in the table: from Open, and from the start of a
	// change of denials, until Enforce comes to remove the old ones.
	holding bool
	// err is the last failure. Until the upkeep retries, nothing else does.
	err error
}

func (f *filter) close() {
	if f.table != nil {
		f.table.Close()
	}
}

// checksForwarded reports whether nftables alone is enough for every denial.
func (f *filter) checksForwarded() bool {
	return f.denials != nil && f.denials.Forwarded && f.err == nil
}

func (k *Kernel) needsReassembly() bool { return k.ported > 0 || k.filter.ported }

// adoptNftables leaves the table as it is. Should it be lost before the first
// Enforce, the adopted routes say what to restore.
func (k *Kernel) adoptNftables() {
	f := &k.filter
	f.table, f.holding = nft.Open(func() { k.request(jobNftables) })
	var adopted []headerspace.Match
	for s, t := range k.tables {
		for dst, r := range t.records {
			if r.entry == prohibited {
				adopted = append(adopted, headerspace.Match{Dst: dst, Selector: s.selector})
			}
		}
	}
	if adopted != nil {
		f.denials = &nft.Denials{Matches: adopted}
	}
	if !f.holding && (f.denials != nil || k.needsReassembly()) {
		k.request(jobNftables)
	}
}

// denyInNftables adds matches to what the table denies.
func (k *Kernel) denyInNftables(matches []headerspace.Match, forwarded bool) {
	f := &k.filter
	switch {
	case len(matches) == 0:
		f.denials = nil
	case f.denials == nil || f.denials.Forwarded != forwarded || !slices.Equal(f.denials.Matches, matches):
		f.denials = &nft.Denials{Matches: matches, Forwarded: forwarded, Controllers: f.controllers}
	}
	f.holding = true
	f.ported = slices.ContainsFunc(matches, func(m headerspace.Match) bool { return hasPorts(m.Selector) })
	k.fillNftables()
}

// setControllers writes the denials again if their exceptions have changed.
func (k *Kernel) setControllers(controllers []netip.AddrPort) {
	f := &k.filter
	if slices.Equal(controllers, f.controllers) {
		return
	}
	if f.controllers = slices.Clone(controllers); f.denials == nil {
		return
	}
	f.denials = &nft.Denials{Matches: f.denials.Matches, Forwarded: f.denials.Forwarded, Controllers: f.controllers}
	// While the table is held, the next Enforce writes it.
	if !f.holding {
		k.fillNftables()
		k.pruneNftables()
	}
}

func (k *Kernel) fillNftables() {
	var err error
	if k.needsReassembly() {
		err = k.filter.table.Reassemble()
	}
	if err == nil {
		err = k.filter.table.Deny(k.filter.denials)
	}
	k.concludeNftables(err)
}

// reassemble comes before each rule that names a port.
func (k *Kernel) reassemble() {
	if k.filter.err == nil {
		k.concludeNftables(k.filter.table.Reassemble())
	}
}

// pruneNftables removes what is no longer wanted. That is usually nothing, and
// then costs no system call.
func (k *Kernel) pruneNftables() {
	f := &k.filter
	denials, reassembly := f.denials != nil, k.needsReassembly()
	if f.table != nil && !f.holding && (f.err == nil || !denials && !reassembly) {
		k.concludeNftables(f.table.Prune(denials, reassembly))
	}
}

// restoreNftables writes the table afresh, after a failure or someone else's change.
func (k *Kernel) restoreNftables() {
	k.mu.Lock()
	defer k.unlock()
	tampered := k.filter.err == nil && (k.filter.denials != nil || k.needsReassembly())
	k.filter.table.Refresh()
	if k.fillNftables(); tampered && k.filter.err == nil {
		k.tally.Restored++
	}
}

func (k *Kernel) concludeNftables(err error) {
	f := &k.filter
	if err == nil && f.err == nil {
		return
	}
	if f.err = err; err == nil {
		k.board.post(topicNftables)
	} else {
		k.tally.Errors++
		k.agenda.postpone(jobNftables, nil)
		k.board.post(topicNftables, "nftables: fragments may escape port rules, and denials hold only where a rule does: "+explain(err).Error())
	}
	for _, t := range k.tables {
		if t.role == denying && t.ruled == 0 && t.id == 0 {
			k.doubt(t)
		}
	}
}
