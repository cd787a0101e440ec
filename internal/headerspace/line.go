package headerspace

import "slices"

// chunkSteps keeps both an insertion into a chunk and the list of chunks short.
const chunkSteps = 64

// A line is the sorted steps of one family's destinations, in chunks that
// snapshots share. Neighbouring steps differ. With no chunk, every value is zero.
type line[V comparable] struct {
	firsts []point // the first point of each chunk
	chunks []*chunk[V]
	size   int
}

type chunk[V comparable] struct {
	steps  []step[V]
	shared bool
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
	return place{lo, holding(l.chunks[lo].steps, p)}
}

func (l *line[V]) step(at place) *step[V] { return &l.chunks[at.chunk].steps[at.step] }

func (l *line[V]) after(at place) (place, bool) {
	if at.step+1 < len(l.chunks[at.chunk].steps) {
		return place{at.chunk, at.step + 1}, true
	}
	return place{at.chunk + 1, 0}, at.chunk+1 < len(l.chunks)
}

func (l *line[V]) before(at place) (place, bool) {
	switch {
	case at.step > 0:
		return place{at.chunk, at.step - 1}, true
	case at.chunk > 0:
		return place{at.chunk - 1, len(l.chunks[at.chunk-1].steps) - 1}, true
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
		if !more || s.hi.less(l.step(next).from) {
			return yield(s, l.step(at).cell)
		}
		from := l.step(next).from
		if !yield(span{s.lo, from.prev()}, l.step(at).cell) {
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
		l.chunks = append(l.chunks, &chunk[V]{steps: make([]step[V], 1, 4)})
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
	if l.step(at).from != b.dst.lo {
		left = &l.step(at).cell
		start.step++
	} else if prev, ok := l.before(at); ok {
		left = &l.step(prev).cell
	}
	for from := b.dst.lo; ; {
		old := l.step(at).cell
		now := cell[V]{value: v}
		if b.margin != (margin{}) {
			now = old.assign(b, src, v)
		}
		changed = changed || !now.equal(old)
		add(from, now)

		next, more := l.after(at)
		if more && !b.dst.hi.less(l.step(next).from) {
			at, from = next, l.step(next).from
			continue
		}
		// The step that follows b is written again, so that it can merge.
		if more && l.step(next).from == b.dst.hi.next() {
			at = next
		}
		if b.dst.hi != b.family.domain(dst).hi {
			add(b.dst.hi.next(), l.step(at).cell)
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
	l.size += weigh(fresh)
	head, tail := l.chunks[start.chunk], l.chunks[end.chunk]
	if head == tail && !head.shared {
		l.size -= weigh(head.steps[start.step:end.step])
		head.steps = slices.Replace(head.steps, start.step, end.step, fresh...)
		if n := len(head.steps); n > 0 && n <= chunkSteps {
			l.firsts[start.chunk] = head.steps[0].from
		} else {
			l.rechunk(start.chunk, start.chunk+1, head.steps)
		}
		return
	}
	for _, c := range l.chunks[start.chunk : end.chunk+1] {
		l.size -= weigh(c.steps)
	}
	kept, rest := head.steps[:start.step], tail.steps[end.step:]
	l.size += weigh(kept) + weigh(rest)
	l.rechunk(start.chunk, end.chunk+1, slices.Concat(kept, fresh, rest))
}

// rechunk replaces the chunks from i up to j by new ones that hold steps.
func (l *line[V]) rechunk(i, j int, steps []step[V]) {
	var (
		firsts []point
		chunks []*chunk[V]
	)
	if n := (len(steps) + chunkSteps - 1) / chunkSteps; n > 0 {
		for part := range slices.Chunk(steps, (len(steps)+n-1)/n) {
			firsts = append(firsts, part[0].from)
			chunks = append(chunks, &chunk[V]{steps: slices.Clone(part)})
		}
	}
	l.firsts = slices.Replace(l.firsts, i, j, firsts...)
	l.chunks = slices.Replace(l.chunks, i, j, chunks...)
}

func weigh[V comparable](steps []step[V]) int {
	n := 0
	for i := range steps {
		n += steps[i].size()
	}
	return n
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
	clear(c.steps)
	c.steps, l.size = c.steps[:1], 1
}
