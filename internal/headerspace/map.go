package headerspace

import "iter"

// A Map gives every packet a value. The zero Map gives every packet the zero
// value. Its form depends only on the values, never on how they were set.
type Map[V comparable] struct {
	lines [2]line[V]
}

// At returns the value of p's lowest packet, and shrinks p until all of it has
// that value.
func (m *Map[V]) At(p *Box) V {
	l := &m.lines[p.family]
	if len(l.chunks) == 0 {
		return *new(V)
	}
	at := l.find(p.dst.lo)
	if next, ok := l.after(at); ok {
		if from := l.from(next); !p.dst.hi.less(from) {
			p.dst.hi = from.prev()
		}
	}
	return l.cell(at).at(p)
}

// AtMirror is At for the packets that answer p's. On a map of destinations it
// looks up the source.
func (m *Map[V]) AtMirror(p *Box) V {
	mirror := p.Mirror()
	v := m.At(&mirror)
	*p = mirror.Mirror()
	return v
}

// Get returns the value of one packet.
func (m *Map[V]) Get(p Packet) V {
	b := p.Box()
	return m.At(&b)
}

// Set gives the packets of b the value v, and reports whether any had another.
func (m *Map[V]) Set(b Box, v V) bool { return m.lines[b.family].assign(&b, v) }

// Within yields boxes that make up b, in order, each with its value. The map
// must not change meanwhile.
func (m *Map[V]) Within(b Box) iter.Seq2[Box, V] {
	return func(yield func(Box, V) bool) { m.within(b, yield) }
}

func (m *Map[V]) within(b Box, yield func(Box, V) bool) bool {
	return m.lines[b.family].each(b.dst, func(s span, c cell[V]) bool {
		b.dst = s
		return c.all(b, yield)
	})
}

// All yields every box whose value is not zero, in order. The map must not
// change meanwhile.
func (m *Map[V]) All() iter.Seq2[Box, V] {
	return func(yield func(Box, V) bool) {
		var zero V
		for f := range m.lines {
			if len(m.lines[f].chunks) > 0 && !m.within(Family(f).All(), func(b Box, v V) bool { return v == zero || yield(b, v) }) {
				return
			}
		}
	}
}

// Size counts the ranges that the map holds, as a measure of its memory.
func (m *Map[V]) Size() int { return m.lines[IPv4].size + m.lines[IPv6].size }

// Reset makes every value zero.
func (m *Map[V]) Reset() {
	m.lines[IPv4].reset()
	m.lines[IPv6].reset()
}

// Snapshot returns a copy that shares its memory until m changes. Any number of
// goroutines may read the copy while m goes on changing.
func (m *Map[V]) Snapshot() *Map[V] {
	return &Map[V]{[2]line[V]{m.lines[IPv4].snapshot(), m.lines[IPv6].snapshot()}}
}

// A Set is any set of packets. The zero Set is empty.
type Set struct {
	m    Map[bool]
	used bool
}

// Add adds the packets of a box.
func (s *Set) Add(b Box) {
	s.m.Set(b, true)
	s.used = true
}

// AddEverything adds all of header space.
func (s *Set) AddEverything() {
	for _, b := range Everything() {
		s.Add(b)
	}
}

// IsEmpty reports whether the set has no packet.
func (s *Set) IsEmpty() bool { return !s.used }

// Has reports whether p's lowest packet is in the set, and shrinks p as Map.At does.
func (s *Set) Has(p *Box) bool { return s.m.At(p) }

// All yields disjoint boxes that make up the set, in order.
func (s *Set) All() iter.Seq[Box] {
	return func(yield func(Box) bool) {
		for b := range s.m.All() {
			if !yield(b) {
				return
			}
		}
	}
}

// Take is All, but empties the set first. What is added meanwhile is
// left for the next call.
func (s *Set) Take() iter.Seq[Box] {
	return func(yield func(Box) bool) {
		if !s.used {
			return
		}
		taken := s.m
		*s = Set{}
		for b := range taken.All() {
			if !yield(b) {
				return
			}
		}
		if !s.used {
			taken.Reset()
			s.m = taken // Its memory serves again.
		}
	}
}
