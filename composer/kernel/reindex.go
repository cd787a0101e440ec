package kernel

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/wake"
)

func (k *Kernel) reindexSoon(family rtnl.Family) {
	k.chains[family].stale = true
	k.wakeIndex()
}

func (k *Kernel) suspectIndex() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, c := range k.chains {
		c.suspect = true
	}
	k.wakeIndex()
}

func (k *Kernel) wakeIndex() {
	wake.Up(k.indexWake)
}

// keepIndex renews and mends the indexes until ctx ends. It has a goroutine of its
// own, so that a large tree delays no other upkeep.
func (k *Kernel) keepIndex(ctx context.Context) {
	backoff := firstBackoff
	for {
		select {
		case <-ctx.Done():
			return
		case <-k.indexWake:
		}
		if !rtnl.Pause(ctx, gather) {
			return
		}
		start := time.Now()
		err := errors.Join(k.tendIndex(ctx, rtnl.IPv4), k.tendIndex(ctx, rtnl.IPv6))
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			k.board.post(topicIndex, "indexing the rules: "+err.Error())
			k.suspectIndex()
			rtnl.Pause(ctx, backoff)
			backoff = min(2*backoff, maxBackoff)
		default:
			k.board.post(topicIndex)
			backoff = firstBackoff
			// Selectors that keep changing get half a core at most.
			rtnl.Pause(ctx, time.Since(start))
		}
	}
}

func (k *Kernel) tendIndex(ctx context.Context, family rtnl.Family) error {
	k.mu.Lock()
	defer k.unlock()
	x := &k.chains[family].index
	if x.suspect {
		dump, err := rtnl.Rules(ctx)
		if err != nil {
			return err
		}
		if x.suspect = false; !x.listedIn(dump, family) {
			k.tally.Restored++
			err := k.clearIndex(ctx, family, indexRules(dump, family))
			if x.stale = true; err != nil {
				return err
			}
		}
	}
	if !x.stale {
		return nil
	}
	x.stale = false
	resting := maps.Clone(k.resting)
	disused := len(k.chains[family].disused)
	err := k.renewIndex(ctx, family)
	if err == nil {
		err = k.catchUp(ctx, family, disused)
	}
	if err != nil {
		x.stale = true
		return err
	}
	for id, f := range resting {
		if f == family {
			k.release(id)
		}
	}
	return nil
}

// catchUp adds the second lookups that were put off, and deletes the first n of the
// disused rules.
func (k *Kernel) catchUp(ctx context.Context, family rtnl.Family, n int) error {
	c := k.chains[family]
	for _, t := range k.indexable(family) {
		if t.single && k.tables[t.scope] == t && ctx.Err() == nil {
			k.repeat(t)
			k.yield()
		}
	}
	err := k.sendRulesPaced(ctx, c.disused[:n], k.writer.DeleteRule)
	if err == nil {
		c.disused = c.disused[n:]
	}
	return err
}

// renewIndex writes an index of the present selectors, and removes the one before.
// When it returns, no lookup can reach a table that had been retired.
func (k *Kernel) renewIndex(ctx context.Context, family rtnl.Family) error {
	x := &k.chains[family].index
	tables := k.indexable(family)
	if len(tables) < minIndexed {
		err := k.clearIndex(ctx, family, slices.Concat(x.frame, x.gates, x.tree, x.bypasses))
		k.outwaitUnlocked()
		return err
	}
	if x.frame == nil {
		if err := k.sendRules(indexFrame(family), k.writer.AppendRule); err != nil {
			return err
		}
		x.frame = indexFrame(family)
	}
	band := uint32(firstBand)
	if x.gates != nil && x.gates[0].Goto == band {
		band += bandSize
	}
	x.obsolete = len(x.bypasses)

	// The fields of a table that plant reads never change.
	k.unlock()
	tree, gates := plant(family, tables, band), jumpIfSourced(family, gatePriority, band)
	// From the back, so that the kernel finds each jump's target at once.
	backwards := slices.Clone(tree)
	slices.SortStableFunc(backwards, func(a, b rtnl.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
	k.mu.Lock()

	// A deletion takes the first rule that fits, which is the older.
	err := k.sendRulesPaced(ctx, append(backwards, gates...), k.writer.AppendRule)
	if err == nil {
		err = k.sendRules(x.gates, k.writer.DeleteRule)
	}
	if err != nil {
		return err
	}
	k.outwaitUnlocked()
	old := slices.Concat(x.bypasses[:x.obsolete], x.tree)
	x.gates, x.tree, x.bypasses, x.obsolete = gates, tree, x.bypasses[x.obsolete:], 0
	return k.sendRulesPaced(ctx, old, k.writer.DeleteRule)
}

// clearIndex deletes rules, which are all that the kernel has of the family's index,
// so that every packet scans the list. Those of one priority are in the kernel's order.
func (k *Kernel) clearIndex(ctx context.Context, family rtnl.Family, rules []rtnl.Rule) error {
	x := &k.chains[family].index
	var gates, inner, frame []rtnl.Rule
	for _, r := range rules {
		switch r.Priority {
		case gatePriority:
			gates = append(gates, r)
		case skipPriority, listPriority:
			frame = append(frame, r)
		default:
			inner = append(inner, r)
		}
	}
	if len(rules) > 0 {
		// Someone may have deleted the frame, which keeps packets out of the bands.
		if err := cmp.Or(k.sendRules(indexFrame(family), k.writer.AppendRule), k.sendRules(gates, k.writer.DeleteRule)); err != nil {
			return err
		}
		frame = append(frame, indexFrame(family)...)
	}
	x.frame, x.gates, x.tree, x.bypasses, x.obsolete = nil, nil, nil, nil, 0
	slices.SortStableFunc(frame, func(a, b rtnl.Rule) int { return cmp.Compare(a.Priority, b.Priority) })
	for _, part := range [...][]rtnl.Rule{inner, frame} {
		if len(part) > 0 {
			k.outwaitUnlocked()
		}
		if err := k.sendRulesPaced(ctx, part, k.writer.DeleteRule); err != nil {
			return err
		}
	}
	return nil
}

func (k *Kernel) outwaitUnlocked() {
	k.unlock()
	outwaitLookups()
	k.mu.Lock()
}

// sendRulesPaced is sendRules in slices, between which it releases mu.
func (k *Kernel) sendRulesPaced(ctx context.Context, rules []rtnl.Rule, queue func(rtnl.Rule)) error {
	for chunk := range slices.Chunk(rules, sliceRules) {
		if err := cmp.Or(ctx.Err(), k.sendRules(chunk, queue)); err != nil {
			return err
		}
		k.yield()
	}
	return nil
}
