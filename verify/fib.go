package verify

import (
	"net/netip"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
)

const (
	// maxOutline is the most prefixes of a family in which a revision says what changed.
	maxOutline = 256
	// maxGaps is how many of a plane's unmodelled rules a revision names.
	maxGaps = 20
)

// A FIB works out which of a plane's rules wins for each packet. That takes as long
// as an update is large, so it may be done in another goroutine than the Table's. The
// zero FIB has no rules.
type FIB struct{ rules rules }

// A Revision is a FIB after one update. It takes a Table little time, whatever the
// size of the update.
type Revision struct {
	of      *FIB
	winners *headerspace.Map[*action]
	changed [2]outline // by family
	retired []*action
	totals
	gaps []Gap
}

// Apply changes the rules. An error says how many exceeded the limit, and the
// revision holds the rest.
func (f *FIB) Apply(u fib.Update) (*Revision, error) {
	r := &Revision{of: f}
	err := f.rules.apply(u, func(b headerspace.Box) { r.changed[b.Family()].add(b) }, func(a *action) { r.retired = append(r.retired, a) })
	r.winners, r.totals, r.gaps = f.rules.winners.Snapshot(), f.rules.totals, f.rules.gaps(maxGaps)
	return r, err
}

// Revise takes the rules of a revision, in place of those that Apply has given. A
// table must be given all the revisions of a FIB, in order, until it turns to another.
func (t *Table) Revise(r *Revision) {
	if t.revision == nil || t.revision.of != r.of {
		clear(t.actions)
		for _, all := range headerspace.Everything() {
			t.proposed(all)
		}
	}
	t.revision, t.winners = r, r.winners
	for _, a := range r.retired {
		t.retire(a)
	}
	for _, o := range r.changed {
		for _, p := range o.prefixes {
			t.proposed(headerspace.To(p))
		}
	}
}

// An outline covers the destinations of some boxes of one family, which come in
// order. It is exact while they are few, and after that takes ever shorter prefixes.
type outline struct {
	prefixes []netip.Prefix
	// blur is the number of an address's last bits that are ignored.
	blur int
}

func (o *outline) add(b headerspace.Box) {
	for p := range b.Prefixes() {
		o.append(p)
		for len(o.prefixes) > maxOutline {
			finer := o.prefixes
			o.prefixes, o.blur = finer[:0], o.blur+1
			for _, p := range finer {
				o.append(p)
			}
		}
	}
}

func (o *outline) append(p netip.Prefix) {
	p, _ = p.Addr().Prefix(min(p.Bits(), p.Addr().BitLen()-o.blur))
	if n := len(o.prefixes); n == 0 || o.prefixes[n-1].Bits() > p.Bits() || !o.prefixes[n-1].Contains(p.Addr()) {
		o.prefixes = append(o.prefixes, p)
	}
}
