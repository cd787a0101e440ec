package headerspace

import "slices"

// A line is the sorted steps of one family's destinations, in chunks that
// snapshots share. Neighbouring steps differ. With no chunk, every value is zero.
type line[V comparable] struct {
	firsts []point // the first point of each chunk
	chunks []*chunk[V]
	size   int
}

// A place is the position of a step, or the end of a chunk.
type place struct{ chunk, step int }

func (l *line[V]) find(p point) place {
	lo, hi := 0, len(l.firsts)
	for hi-lo > 1 {
		if mid := int(uint(lo+hi) >> 1); p.less(l.firsts[mid]) {
			hi = mid
		} else {
			lo = mid
		}
	}
	return place{lo, l.chunks[lo].holding(p)}
}

func (l *line[V]) from(at place) point { return l.chunks[at.chunk].from(at.step) }

func (l *line[V]) cell(at place) *cell[V] { return l.chunks[at.chunk].cell(at.step) }

func (l *line[V]) after(at place) (place, bool) {
	if at.step+1 < l.chunks[at.chunk].len() {
		return place{at.chunk, at.step + 1}, true
	}
	return place{at.chunk + 1, 0}, at.chunk+1 < len(l.chunks)
}

func (l *line[V]) before(at place) (place, bool) {
	switch {
	case at.step > 0:
		return place{at.chunk, at.step - 1}, true
	case at.chunk > 0:
		return place{at.chunk - 1, l.chunks[at.chunk-1].len() - 1}, true
	}
	return at, false
}

// each yields the cells within s, with the part of s that each covers.
func (l *line[V]) each(s span, yield func(span, cell[V]) bool) bool {
	if len(l.chunks) == 0 {
		return yield(s, cell[V]{})
	}
	for at := l.find(s.lo); ; {
		next, more := l.after(at)
		if !more || s.hi.less(l.from(next)) {
			return yield(s, *l.cell(at))
		}
		from := l.from(next)
		if !yield(span{s.lo, from.prev()}, *l.cell(at)) {
			return false
		}
		at, s.lo = next, from
	}
}

// assign gives the packets of b the value v, and reports whether any had another.
func (l *line[V]) assign(b *Box, v V) bool {
	if len(l.chunks) == 0 {
		if v == *new(V) {
			return false
		}
		l.firsts, l.size = append(l.firsts, point{}), 1
		l.chunks = append(l.chunks, newChunk(make([]step[V], 1)))
	}
	var (
		room    [4]step[V]
		fresh   = room[:0]
		left    *cell[V] // the cell just before the next fresh step
		changed bool
	)
	add := func(from point, c cell[V]) {
		if n := len(fresh); n > 0 && fresh[n-1].equal(c) || n == 0 && left != nil && left.equal(c) {
			return
		}
		fresh = append(fresh, step[V]{from, c})
	}

	at := l.find(b.dst.lo)
	start := at
	if l.from(at) != b.dst.lo {
		left = l.cell(at)
		start.step++
	} else if prev, ok := l.before(at); ok {
		left = l.cell(prev)
	}
	for from := b.dst.lo; ; {
		old := *l.cell(at)
		now := cell[V]{value: v}
		if b.margin != (margin{}) {
			now = old.assign(b, src, v)
		}
		changed = changed || !now.equal(old)
		add(from, now)

		next, more := l.after(at)
		if more && !b.dst.hi.less(l.from(next)) {
			at, from = next, l.from(next)
			continue
		}
		// The step that follows b is written again, so that it can merge.
		if more && l.from(next) == b.dst.hi.next() {
			at = next
		}
		if b.dst.hi != b.family.domain(dst).hi {
			add(b.dst.hi.next(), *l.cell(at))
		}
		break
	}
	if changed {
		l.splice(start, place{at.chunk, at.step + 1}, fresh)
	}
	return changed
}

// splice replaces the steps from start up to, but not including, end.
func (l *line[V]) splice(start, end place, fresh []step[V]) {
	head, tail := l.chunks[start.chunk], l.chunks[end.chunk]
	if head == tail && head.fits(start.step, end.step, len(fresh)) {
		l.size -= head.weigh(start.step, end.step)
		head.replace(start.step, end.step, fresh)
		l.size += head.weigh(start.step, start.step+len(fresh))
		l.firsts[start.chunk] = head.from(0)
		return
	}

	var room [chunkSteps + 4]step[V]
	steps := tail.appendSteps(append(head.appendSteps(room[:0], 0, start.step), fresh...), end.step, tail.len())
	for _, c := range l.chunks[start.chunk : end.chunk+1] {
		l.size -= c.weigh(0, c.len())
	}
	var (
		firsts []point
		chunks []*chunk[V]
	)
	if n := (len(steps) + chunkSteps - 1) / chunkSteps; n > 0 {
		size := (len(steps) + n - 1) / n
		if end.chunk == len(l.chunks)-1 && end.step == tail.len() {
			size = chunkSteps - 2 // What grows at its end leaves full chunks behind.
		}
		for ; len(steps) > 0; steps = steps[min(size, len(steps)):] {
			c := newChunk(steps[:min(size, len(steps))])
			firsts, chunks, l.size = append(firsts, c.from(0)), append(chunks, c), l.size+c.weigh(0, c.len())
		}
	}
	l.firsts = slices.Replace(l.firsts, start.chunk, end.chunk+1, firsts...)
	l.chunks = slices.Replace(l.chunks, start.chunk, end.chunk+1, chunks...)
}

func (l *line[V]) snapshot() line[V] {
	for _, c := range l.chunks {
		c.shared = true
	}
	return line[V]{slices.Clone(l.firsts), slices.Clone(l.chunks), l.size}
}

// reset makes every value zero, and keeps a lone chunk for reuse.
func (l *line[V]) reset() {
	if len(l.chunks) != 1 || l.chunks[0].shared {
		*l = line[V]{}
		return
	}
	c := l.chunks[0]
	clear(c.cells)
	c.cells, l.size = c.cells[:0], 1
	c.replace(0, c.len(), make([]step[V], 1))
}
