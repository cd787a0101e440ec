package report

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/internal/headerspace"
)

// maxPieces bounds the work of one table, which a policy can multiply without end.
const maxPieces = 1_000_000

// join calls add for each packet set. The lookups cut a prefix finer than its rows
// need, so its pieces are joined again. It reports whether it came to the end.
func join[K comparable](s *router.Snapshot, pieces iter.Seq2[headerspace.Box, K], add func(K, headerspace.Box)) bool {
	type piece struct {
		key K
		box headerspace.Box
	}
	var (
		prefix  netip.Prefix
		waiting []piece
		count   int
	)
	flush := func() {
		// Nearly every prefix has one piece, or one for each of two planes.
		if len(waiting) < 2 || len(waiting) == 2 && waiting[0].key != waiting[1].key {
			for _, p := range waiting {
				add(p.key, p.box)
			}
			return
		}
		var classes headerspace.Classes[K]
		for _, p := range waiting {
			classes.Add(p.key, p.box)
		}
		for _, c := range classes.List {
			for b := range union(c.Boxes) {
				add(c.Value, b)
			}
		}
	}
	defer flush()
	for b, key := range pieces {
		if p := ownedPrefix(s, b); p != prefix {
			flush()
			prefix, waiting = p, waiting[:0]
		}
		waiting = append(waiting, piece{key, b})
		if count++; count == maxPieces {
			return false
		}
	}
	return true
}

func union(boxes []headerspace.Box) iter.Seq[headerspace.Box] {
	if len(boxes) == 1 {
		return slices.Values(boxes)
	}
	var set headerspace.Set
	for _, b := range boxes {
		set.Add(b)
	}
	return set.All()
}

// ownedPrefix returns the longest owned prefix that holds b's first destination.
// It is invalid if there is none.
func ownedPrefix(s *router.Snapshot, b headerspace.Box) netip.Prefix {
	return netip.PrefixFrom(b.First(), s.Owners.At(&b).Bits()).Masked()
}

// A tally gathers the sets of each row, in the order in which the rows first come.
type tally[K comparable] struct {
	// limit is the most sets that a row lists, if it is above zero.
	limit int
	keys  []K
	sets  map[K]*Sets
}

func (t *tally[K]) add(key K, b headerspace.Box) {
	row := t.sets[key]
	if row == nil {
		if t.sets == nil {
			t.sets = map[K]*Sets{}
		}
		row = new(Sets)
		t.keys, t.sets[key] = append(t.keys, key), row
	}
	if row.SetCount++; t.limit <= 0 || len(row.Sets) < t.limit {
		row.Sets = append(row.Sets, b.String())
	}
}
