package openflow

import (
	"bytes"
	"cmp"
	"slices"
)

// A Match is the packets that have all of its fields (7.2.3). A field must come
// after those that it depends on, as an IPv4 address does on the EtherType.
type Match []Field

// Get returns the field with that ID.
func (m Match) Get(id FieldID) (Field, bool) {
	for _, f := range m {
		if f.ID == id {
			return f, true
		}
	}
	return Field{}, false
}

// Number returns the value of a field of up to eight bytes, or zero if there is none.
func (m Match) Number(id FieldID) uint64 {
	f, _ := m.Get(id)
	return f.Number()
}

// InPort returns the port of a PacketIn's match, or zero if there is none.
func (m Match) InPort() PortNo { return PortNo(m.Number(FieldInPort)) }

// Canonical returns the one form of all matches that mean the same as m: in order
// of ID, with no full mask, and no field whose mask is empty.
func (m Match) Canonical() Match {
	var canonical Match
	for _, f := range m {
		if len(f.Mask) > 0 && bytes.Count(f.Mask, []byte{0}) == len(f.Mask) {
			continue
		}
		if bytes.Count(f.Mask, []byte{0xff}) == len(f.Mask) {
			f.Mask = nil
		}
		canonical = append(canonical, f)
	}
	slices.SortStableFunc(canonical, func(a, b Field) int { return cmp.Compare(a.ID, b.ID) })
	return canonical
}

// Key is equal for matches that mean the same.
func (m Match) Key() string {
	var c coder
	canonical := []Field(m.Canonical())
	list(&c, &canonical, Field.code)
	return string(c.buf)
}

// MatchOf is the inverse of Key, and returns the canonical form.
func MatchOf(key string) (m Match) {
	list(&coder{buf: []byte(key), reading: true}, (*[]Field)(&m), Field.code)
	return m
}

// Covers reports whether m matches every packet that other does. Both are canonical.
func (m Match) Covers(other Match) bool {
	for _, f := range m {
		g, ok := other.Get(f.ID)
		if !ok || !f.agrees(g) {
			return false
		}
		for i := range f.Value {
			if f.mask(i)&^g.mask(i) != 0 {
				return false
			}
		}
	}
	return true
}

// Overlaps reports whether some packet has both matches.
func (m Match) Overlaps(other Match) bool {
	for _, f := range m {
		if g, ok := other.Get(f.ID); ok && !f.agrees(g) {
			return false
		}
	}
	return true
}

func (m Match) code(c *coder) Match {
	const oxm = 1
	start, form := c.mark(), uint16(oxm)
	if numbers(c, &form); form != oxm {
		c.fail(MatchBadType)
	}
	c.sized(2, MatchBadLength, func() { list(c, (*[]Field)(&m), Field.code) })
	c.align(start)
	return m
}
