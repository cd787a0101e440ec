package kernel

import (
	"cmp"
	"context"
	"slices"

	"github.com/magnalium/magnalium/internal/rtnl"
)

const (
	// minIndexed is the fewest selectors that are worth an index.
	minIndexed = 6
	// maxBypasses is how many new selectors are sent past the index one by one.
	// After that, every packet is.
	maxBypasses = 16
)

// An index spares a packet the scan of every selector's rule. It is a search tree
// over copies of those rules, which lies before them in one of two bands of
// priorities. Gates lead into it, and it ends at the base table's rule.
//
// The list of rules stays the authority, so the index is never edited. A selector
// that it lacks gets a bypass, which sends its packets to the list, and a copy for a
// selector that has gone finds an empty table. In the background the next tree is
// written to the other band, and the gates are turned to it.
type index struct {
	// frame is the list's mark, and the jump to it for packets that take no gate. It
	// is there whenever any other part is.
	frame, gates, tree, bypasses []rtnl.Rule
	// obsolete counts the leading bypasses that the tree being written makes needless.
	obsolete int
	// stale is set when the selectors have changed, and suspect when the kernel may
	// not hold what is described here.
	stale, suspect bool
}

func (x *index) size() int { return len(x.frame) + len(x.gates) + len(x.tree) + len(x.bypasses) }

func inIndex(r rtnl.Rule) bool {
	return ownsRule(r) && r.Priority >= bypassPriority && r.Priority <= listPriority
}

func indexFrame(family rtnl.Family) []rtnl.Rule {
	return []rtnl.Rule{jump(family, listPriority, everything, 0), jump(family, skipPriority, everything, listPriority)}
}

// listedIn reports whether a dump holds the family's index exactly.
func (x *index) listedIn(dump []rtnl.Rule, family rtnl.Family) bool {
	want := slices.Concat(x.frame, x.gates, x.tree, x.bypasses)
	slices.SortStableFunc(want, func(a, b rtnl.Rule) int { return int(a.Priority) - int(b.Priority) })
	return slices.Equal(indexRules(dump, family), want)
}

func indexRules(dump []rtnl.Rule, family rtnl.Family) []rtnl.Rule {
	return slices.DeleteFunc(slices.Clone(dump), func(r rtnl.Rule) bool { return r.Family != family || !inIndex(r) })
}

// announce makes sure that the index does not hide t, whose rules are in the list.
func (k *Kernel) announce(t *table) {
	if t.indexed || t.fixedID() != 0 {
		return
	}
	x := &k.chains[t.family].index
	if recent := len(x.bypasses) - x.obsolete; x.frame != nil && recent <= maxBypasses {
		bypass := jump(t.family, bypassPriority, t.selector, listPriority)
		if recent == maxBypasses {
			bypass.Selector = everything
		}
		if err := k.sendRules([]rtnl.Rule{bypass}, k.writer.AppendRule); err != nil {
			k.ruleFailed(t, err)
			return
		}
		x.bypasses = append(x.bypasses, bypass)
	}
	t.indexed = true
	k.reindexSoon(t.family)
}

// sendRules adds or deletes rules at once, and returns the first failure. Finding
// nothing to delete is none.
func (k *Kernel) sendRules(rules []rtnl.Rule, queue func(rtnl.Rule)) error {
	k.drain()
	for _, r := range rules {
		queue(r)
	}
	k.tally.Writes += uint64(len(rules))
	k.results = k.writer.Flush(k.results[:0])
	return cmp.Or(slices.DeleteFunc(k.results, isGone)...)
}

// indexable returns the family's selector tables by priority, in a fixed order.
func (k *Kernel) indexable(family rtnl.Family) []*table {
	var tables []*table
	for _, t := range k.byID {
		if t.family == family && t.indexed {
			tables = append(tables, t)
		}
	}
	slices.SortFunc(tables, func(a, b *table) int {
		return cmp.Or(cmp.Compare(a.priority(), b.priority()), cmp.Compare(a.id, b.id))
	})
	return tables
}

// adoptIndex keeps each family's index if it is just what the adopted selectors
// call for, and otherwise removes it.
func (k *Kernel) adoptIndex(ctx context.Context) error {
	k.mu.Lock()
	defer k.unlock()
	dump, err := rtnl.Rules(ctx)
	if err != nil {
		return err
	}
	for _, t := range k.byID {
		t.indexed = t.fixedID() == 0
	}
	for family, c := range k.chains {
		tables := k.indexable(family)
		for _, band := range [...]uint32{firstBand, firstBand + bandSize} {
			x := index{frame: indexFrame(family), gates: jumpIfSourced(family, gatePriority, band), tree: plant(family, tables, band)}
			if x.listedIn(dump, family) {
				c.index = x
			}
		}
	}
	for family, c := range k.chains {
		if c.frame == nil {
			if err := k.clearIndex(ctx, family, indexRules(dump, family)); err != nil {
				return explain(err)
			}
			k.reindexSoon(family)
		}
	}
	return nil
}
