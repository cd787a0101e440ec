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
			layers = c.layers(layers[:0], b.family, Selector{})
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

func (c cell[V]) layers(out []Layer[V], f Family, sel Selector) []Layer[V] {
	n := c.node
	if n == nil {
		return append(out, Layer[V]{sel, c.value})
	}
	fallback := n.fallback()
	out = fallback.layers(out, f, sel)
	for i, s := range n.steps {
		if s.equal(fallback) {
			continue
		}
		switch r := extent(n.steps, i, f.domain(n.field).hi); n.field {
		case src:
			for sel.Src = range r.prefixes(f) {
				out = s.layers(out, f, sel)
			}
		case proto:
			for p := r.lo.lo; p <= r.hi.lo; p++ {
				sel.Proto = Proto(p)
				out = s.layers(out, f, sel)
			}
		case dport:
			sel.DPort = r.ports()
			out = s.layers(out, f, sel)
		default:
			sel.SPort = r.ports()
			out = s.layers(out, f, sel)
		}
	}
	return out
}
