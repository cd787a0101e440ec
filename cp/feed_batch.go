package cp

import "github.com/magnalium/magnalium/internal/fib"

// A feedChange sets a rule, or removes the rule with its key.
type feedChange struct {
	fib.Rule
	remove bool
}

// A feedBatch folds changes into one update. The last change to a key wins.
type feedBatch struct {
	replace bool
	changes []feedChange
	index   map[fib.Key]int
}

// add reports false, and does nothing, if the batch would have too many keys.
func (b *feedBatch) add(c feedChange) bool {
	if i, ok := b.index[c.Key]; ok {
		b.changes[i] = c
		return true
	}
	if len(b.changes) == fib.MaxRules {
		return false
	}
	if b.index == nil {
		b.index = map[fib.Key]int{}
	}
	b.index[c.Key] = len(b.changes)
	b.changes = append(b.changes, c)
	return true
}

func (b *feedBatch) empty() bool { return !b.replace && len(b.changes) == 0 }

// merge adds a later batch, which it may take over. It reports false, and does
// nothing, if the two might have too many keys.
func (b *feedBatch) merge(later *feedBatch) bool {
	if later.replace || b.empty() {
		*b = *later
		return true
	}
	if len(b.changes)+len(later.changes) > fib.MaxRules {
		return false
	}
	for _, c := range later.changes {
		b.add(c)
	}
	return true
}

// take empties the batch into an update.
func (b *feedBatch) take() fib.Update {
	u := fib.Update{Replace: b.replace}
	for _, c := range b.changes {
		if !c.remove {
			u.Set = append(u.Set, c.Rule)
		} else if !b.replace {
			u.Delete = append(u.Delete, c.Key)
		}
	}
	*b = feedBatch{}
	return u
}
