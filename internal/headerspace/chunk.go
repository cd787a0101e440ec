package headerspace

import "slices"

const (
	// chunkSteps keeps both an insertion into a chunk and the list of chunks short.
	chunkSteps = 128
	// chunkCells is as many as an index can name.
	chunkCells = 256
)

// A chunk is some neighbouring steps, stored by column. Most of them repeat a few
// cells and have an IPv4 address, so a step takes nine bytes and no pointer.
type chunk[V comparable] struct {
	hi, lo []uint64 // hi is nil while all of it would be zero
	index  []uint8  // into cells
	cells  []cell[V]
	// shared chunks belong to a snapshot too, and never change.
	shared bool
}

func newChunk[V comparable](steps []step[V]) *chunk[V] {
	room := min(4*len(steps), chunkSteps)
	c := &chunk[V]{lo: make([]uint64, 0, room), index: make([]uint8, 0, room)}
	c.replace(0, 0, steps)
	return c
}

func (c *chunk[V]) len() int { return len(c.lo) }

func (c *chunk[V]) from(i int) point {
	if c.hi == nil {
		return point{lo: c.lo[i]}
	}
	return point{c.hi[i], c.lo[i]}
}

func (c *chunk[V]) cell(i int) *cell[V] { return &c.cells[c.index[i]] }

// holding returns the index of the last step that starts at or before p.
func (c *chunk[V]) holding(p point) int {
	lo, hi := 0, c.len()
	for hi-lo > 1 {
		if mid := int(uint(lo+hi) >> 1); p.less(c.from(mid)) {
			hi = mid
		} else {
			lo = mid
		}
	}
	return lo
}

func (c *chunk[V]) appendSteps(steps []step[V], i, j int) []step[V] {
	for ; i < j; i++ {
		steps = append(steps, step[V]{c.from(i), *c.cell(i)})
	}
	return steps
}

func (c *chunk[V]) weigh(i, j int) int {
	n := 0
	for ; i < j; i++ {
		n += c.cell(i).size()
	}
	return n
}

// fits reports whether replace would leave a chunk that is in order, and that has
// not gathered too many cells which nothing uses.
func (c *chunk[V]) fits(i, j, fresh int) bool {
	n := c.len() - (j - i) + fresh
	return !c.shared && n > 0 && n <= chunkSteps && len(c.cells)+fresh <= min(2*n+4, chunkCells)
}

// replace puts fresh steps in place of those from i up to j.
func (c *chunk[V]) replace(i, j int, fresh []step[V]) {
	if c.hi == nil && len(fresh) > 0 && fresh[len(fresh)-1].from.hi != 0 {
		c.hi = make([]uint64, len(c.lo), cap(c.lo))
	}
	if c.hi != nil {
		c.hi = resize(c.hi, i, j, len(fresh))
	}
	c.lo, c.index = resize(c.lo, i, j, len(fresh)), resize(c.index, i, j, len(fresh))
	for k, s := range fresh {
		n := len(c.cells) - 1
		for n >= 0 && !c.cells[n].equal(s.cell) {
			n--
		}
		if n < 0 {
			n, c.cells = len(c.cells), append(c.cells, s.cell)
		}
		if c.lo[i+k], c.index[i+k] = s.from.lo, uint8(n); c.hi != nil {
			c.hi[i+k] = s.from.hi
		}
	}
}

// resize makes the part of s from i up to j hold n items, of any value.
func resize[T any](s []T, i, j, n int) []T {
	was := len(s)
	s = slices.Grow(s, max(n-(j-i), 0))[:max(was, was+n-(j-i))]
	copy(s[i+n:], s[j:was])
	return s[:was+n-(j-i)]
}
