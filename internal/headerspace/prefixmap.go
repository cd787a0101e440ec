package headerspace

import (
	"iter"
	"net/netip"

	"github.com/gaissmai/bart"
)

// A PrefixMap gives every destination the value of the longest prefix that
// holds it. The zero PrefixMap is empty.
type PrefixMap[V comparable] struct {
	table   bart.Table[V]
	longest Map[Longest[V]]
}

// Longest is the result of a longest-prefix match. Its zero value is no match.
type Longest[V comparable] struct {
	Value V
	rank  uint8 // the prefix's length plus one
}

// Bits returns the length of the prefix, or -1 if none matched.
func (l Longest[V]) Bits() int { return int(l.rank) - 1 }

// Get returns the value of exactly p, which is zero if it has none.
func (m *PrefixMap[V]) Get(p netip.Prefix) V {
	v, _ := m.table.Get(p)
	return v
}

// Put gives the masked prefix p a value. The zero value removes it.
func (m *PrefixMap[V]) Put(p netip.Prefix, v V) {
	rank := uint8(p.Bits() + 1)
	now := Longest[V]{v, rank}
	if v != *new(V) {
		m.table.Insert(p, v)
	} else {
		m.table.Delete(p)
		now = Longest[V]{}
		if parent, v, ok := m.table.LookupPrefixLPM(p); ok {
			now = Longest[V]{v, uint8(parent.Bits() + 1)}
		}
	}
	for piece := range To(p).Pieces() {
		if m.longest.At(piece).rank <= rank {
			m.longest.Set(*piece, now)
		}
	}
}

// Covering returns the longest prefix that holds all of p, which may be p.
func (m *PrefixMap[V]) Covering(p netip.Prefix) (netip.Prefix, bool) {
	found, _, ok := m.table.LookupPrefixLPM(p)
	return found, ok
}

// Prefixes yields every prefix and its value, in order.
func (m *PrefixMap[V]) Prefixes() iter.Seq2[netip.Prefix, V] { return m.table.AllSorted() }

// Matches returns the live map of longest matches, which the caller only reads.
func (m *PrefixMap[V]) Matches() *Map[Longest[V]] { return &m.longest }
