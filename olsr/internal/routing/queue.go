package routing

import "net/netip"

// A visit is a router that a path has reached.
type visit struct {
	path
	router netip.Addr
}

// A queue is a binary heap with the shortest path on top. Package heap would
// allocate for each element.
type queue []visit

func (q *queue) push(v visit) {
	h := append(*q, v)
	i := len(h) - 1
	for ; i > 0 && v.isShorter(h[(i-1)/2].path); i = (i - 1) / 2 {
		h[i] = h[(i-1)/2]
	}
	h[i], *q = v, h
}

func (q *queue) pop() visit {
	h := *q
	top, last, n := h[0], h[len(h)-1], len(h)-1
	i := 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && h[child+1].isShorter(h[child].path) {
			child++
		}
		if !h[child].isShorter(last.path) {
			break
		}
		h[i], i = h[child], child
	}
	h[i], *q = last, h[:n]
	return top
}
