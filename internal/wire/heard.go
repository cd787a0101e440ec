package wire

import (
	"fmt"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

// maxHeard bounds one neighbour's table. Two million prefixes with a gap after
// each still fit.
const maxHeard = 1 << 22

// Heard holds the latest value that each neighbour has announced for each
// packet. The zero Heard has heard nothing.
type Heard[V comparable] struct {
	tables map[ident.Router]*headerspace.Map[V]
}

// At is Map.At on a neighbour's table.
func (h *Heard[V]) At(from ident.Router, p *headerspace.Box) V {
	if t := h.tables[from]; t != nil {
		return t.At(p)
	}
	return *new(V)
}

// Apply stores a neighbour's entries, and adds the packets that changed to dirty.
// After an error the table is incomplete, and the session must be reset.
func (h *Heard[V]) Apply(from ident.Router, entries []Entry[V], dirty *headerspace.Set) error {
	t := h.tables[from]
	if t == nil {
		if h.tables == nil {
			h.tables = map[ident.Router]*headerspace.Map[V]{}
		}
		t = new(headerspace.Map[V])
		h.tables[from] = t
	}
	for _, e := range entries {
		if t.Size() > maxHeard {
			return fmt.Errorf("the table of %s exceeds %d ranges", from, maxHeard)
		}
		if t.Set(e.Box, e.Value) {
			dirty.Add(e.Box)
		}
	}
	return nil
}

// Forget drops a neighbour's table.
func (h *Heard[V]) Forget(from ident.Router) { delete(h.tables, from) }
