package headerspace

// A cell is the value of the packets to one destination: a single value, or a
// decision diagram over the other fields.
type cell[V comparable] struct {
	value V
	node  *node[V]
}

// A step is a cell and the first point at which it holds.
type step[V comparable] struct {
	from point
	cell[V]
}

// A node tests one field. It is immutable and canonical: it has two steps or
// more, neighbouring steps differ, and nodes below it test later fields.
type node[V comparable] struct {
	field field
	steps []step[V]
	size  int
}

func (c cell[V]) size() int {
	if c.node == nil {
		return 1
	}
	return c.node.size
}

func (c cell[V]) equal(d cell[V]) bool {
	if c.node == d.node {
		return c.value == d.value
	}
	return c.node != nil && d.node != nil && c.node.equal(d.node)
}

func (n *node[V]) equal(m *node[V]) bool {
	if n.field != m.field || n.size != m.size || len(n.steps) != len(m.steps) {
		return false
	}
	for i, s := range n.steps {
		if s.from != m.steps[i].from || !s.equal(m.steps[i].cell) {
			return false
		}
	}
	return true
}

// holding returns the index of the last step that starts at or before p.
func holding[V comparable](steps []step[V], p point) int {
	lo, hi := 0, len(steps)
	for hi-lo > 1 {
		if mid := int(uint(lo+hi) >> 1); p.less(steps[mid].from) {
			hi = mid
		} else {
			lo = mid
		}
	}
	return lo
}

// extent returns the points of step i, where the last step ends at end.
func extent[V comparable](steps []step[V], i int, end point) span {
	if i+1 < len(steps) {
		end = steps[i+1].from.prev()
	}
	return span{steps[i].from, end}
}

// at returns the value at b's lowest corner, and shrinks b to where it holds.
func (c cell[V]) at(b *Box) V {
	for c.node != nil {
		n := c.node
		s := b.get(n.field)
		i := holding(n.steps, s.lo)
		b.set(n.field, s.clip(extent(n.steps, i, s.hi)))
		c = n.steps[i].cell
	}
	return c.value
}

func (c cell[V]) all(b Box, yield func(Box, V) bool) bool {
	n := c.node
	if n == nil {
		return yield(b, c.value)
	}
	s := b.get(n.field)
	for i := holding(n.steps, s.lo); i < len(n.steps) && !s.hi.less(n.steps[i].from); i++ {
		if !n.steps[i].all(b.with(n.field, s.clip(extent(n.steps, i, s.hi))), yield) {
			return false
		}
	}
	return true
}

// assign returns the cell with v inside b, looking at field f and later ones.
func (c cell[V]) assign(b *Box, f field, v V) cell[V] {
	if c.node == nil && c.value == v {
		return c
	}
	free := f
	for free < fields && b.get(free) == b.family.domain(free) {
		free++
	}
	if free == fields {
		return cell[V]{value: v}
	}
	f = free
	if c.node != nil && c.node.field < f {
		f = c.node.field
	}
	all, inside := b.family.domain(f), b.get(f)
	steps := []step[V]{{all.lo, c}}
	if c.node != nil && c.node.field == f {
		steps = c.node.steps
	}

	n := &node[V]{field: f, steps: make([]step[V], 0, len(steps)+2), size: 1}
	add := func(from point, c cell[V]) {
		if len(n.steps) == 0 || !n.steps[len(n.steps)-1].equal(c) {
			n.steps = append(n.steps, step[V]{from, c})
			n.size += c.size()
		}
	}
	for i, s := range steps {
		whole := extent(steps, i, all.hi)
		part := whole.clip(inside)
		if part.empty() {
			add(s.from, s.cell)
			continue
		}
		if part.lo != whole.lo {
			add(s.from, s.cell)
		}
		add(part.lo, s.assign(b, f+1, v))
		if part.hi != whole.hi {
			add(part.hi.next(), s.cell)
		}
	}
	if len(n.steps) == 1 {
		return n.steps[0].cell
	}
	return cell[V]{node: n}
}
