package headerspace

import "iter"

// A Layer gives a value to the packets that its selector matches, unless a layer
// of a higher tier matches them too.
type Layer[V comparable] struct {
	Selector
	Value V
}

// Layers writes the map as kernel rules can hold it. It yields ranges that make
// up b's destinations, each with its layers. The first layer has the zero
// selector, layers of one tier never overlap, and none names port 65535 or
// protocol 0. The slice is reused.
func (m *Map[V]) Layers(b Box) iter.Seq2[Box, []Layer[V]] {
	return func(yield func(Box, []Layer[V]) bool) {
		var layers []Layer[V]
		m.lines[b.family].each(b.dst, func(s span, c cell[V]) bool {
			layers = c.layers(layers[:0], b.family, Selector{}, nil)
			return yield(Box{dst: s, family: b.family}, layers)
		})
	}
}

// Fallbacks is Layers for the first layer alone.
func (m *Map[V]) Fallbacks(b Box) iter.Seq2[Box, V] {
	return func(yield func(Box, V) bool) {
		m.lines[b.family].each(b.dst, func(s span, c cell[V]) bool {
			for c.node != nil {
				c = c.node.fallback()
			}
			return yield(Box{dst: s, family: b.family}, c.value)
		})
	}
}

// fallback returns the step with the value that no kernel rule can name.
func (n *node[V]) fallback() cell[V] {
	if n.field == proto {
		return n.steps[0].cell
	}
	return n.steps[len(n.steps)-1].cell
}

// layers appends what gives the packets of a selector the values of c, when the
// layers of lower tiers give them those of under. Under is nil if that is unknown.
func (c cell[V]) layers(out []Layer[V], f Family, sel Selector, under *cell[V]) []Layer[V] {
	n := c.node
	switch {
	case under != nil && c.equal(*under):
		return out
	case n == nil:
		return append(out, Layer[V]{sel, c.value})
	}

	all, fallback := f.domain(n.field), n.fallback()
	below := []step[V]{{all.lo, fallback}}
	switch {
	case under == nil || under.node == nil || under.node.field > n.field:
		out = fallback.layers(out, f, sel, under)
	case under.node.field == n.field && under.node.fallback().equal(fallback):
		below = under.node.steps
	default:
		out = fallback.layers(out, f, sel, nil)
	}
	for r := all; ; {
		i, j := holding(n.steps, r.lo), holding(below, r.lo)
		part := r.clip(extent(n.steps, i, all.hi)).clip(extent(below, j, all.hi))
		if !n.steps[i].equal(below[j].cell) {
			for narrower := range sel.within(f, n.field, part) {
				out = n.steps[i].layers(out, f, narrower, &below[j].cell)
			}
		}
		if part.hi == all.hi {
			return out
		}
		r.lo = part.hi.next()
	}
}

// within yields selectors that make up the packets of s whose field is in a range.
func (s Selector) within(f Family, of field, r span) iter.Seq[Selector] {
	return func(yield func(Selector) bool) {
		switch of {
		case src:
			for s.Src = range r.prefixes(f) {
				if !yield(s) {
					return
				}
			}
		case proto:
			for p := r.lo.lo; p <= r.hi.lo; p++ {
				if s.Proto = Proto(p); !yield(s) {
					return
				}
			}
		case dport:
			s.DPort = r.ports()
			yield(s)
		default:
			s.SPort = r.ports()
			yield(s)
		}
	}
}
