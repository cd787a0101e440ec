// Package sweep goes through header space a few packet sets at a time, so that a
// long job can give way to an urgent one.
package sweep

import "github.com/magnalium/magnalium/internal/headerspace"

// A Sweep is the packets that are yet to be visited. The zero Sweep is over.
type Sweep struct{ left headerspace.Map[bool] }

// Of returns a sweep of the packets that are true in m now.
func Of(m *headerspace.Map[bool]) Sweep { return Sweep{*m.Snapshot()} }

// Everything returns a sweep of all of header space.
func Everything() Sweep {
	var s Sweep
	for _, all := range headerspace.Everything() {
		s.left.Set(all, true)
	}
	return s
}

// IsOver reports whether every packet has been visited.
func (s *Sweep) IsOver() bool { return IsEmpty(&s.left) }

// Take visits the next packet sets, up to a limit. As with Box.Pieces, visit decides
// how large each is by letting lookups shrink it.
func (s *Sweep) Take(limit int, visit func(*headerspace.Box)) {
	var p *headerspace.Box
	for range limit {
		b, ok := first(&s.left)
		if !ok {
			return
		}
		if p == nil {
			p = new(headerspace.Box)
		}
		*p = b
		visit(p)
		s.left.Set(*p, false)
	}
}

// IsEmpty reports whether no packet is true in m.
func IsEmpty(m *headerspace.Map[bool]) bool {
	_, ok := first(m)
	return !ok
}

func first(m *headerspace.Map[bool]) (headerspace.Box, bool) {
	for b := range m.All() {
		return b, true
	}
	return headerspace.Box{}, false
}
