// Package mpr selects multipoint relays from a neighbour graph, as section 18 of
// RFC 7181 and RFC 7187 describe.
package mpr

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/olsr/internal/metric"
)

// A Willingness says how ready a router is to relay.
type Willingness uint8

// The named values of section 5.6.2.
const (
	WillNever   Willingness = 0
	WillDefault Willingness = 7
	WillAlways  Willingness = 15
)

// A Candidate is a symmetric neighbour. One that is WillNever is no element of N1,
// and only gives its addresses their d1.
type Candidate struct {
	Will  Willingness
	Addrs []netip.Addr
	D1    metric.Link
	// D2 has the metric of each two-hop address of the neighbour.
	D2 map[netip.Addr]metric.Link
}

// Select reports which candidates are MPRs, by the algorithm of appendix B.
// Among equals it takes the first.
func Select(graph []Candidate) []bool {
	serves, servers := shortestRelays(graph)
	selected := make([]bool, len(graph))
	covers := make([]int, len(servers))
	set := func(x int, on bool, step int) {
		selected[x] = on
		for _, y := range serves[x] {
			covers[y] += step
		}
	}
	for x, c := range graph {
		if c.Will == WillAlways || slices.ContainsFunc(serves[x], func(y int) bool { return servers[y] == 1 }) {
			set(x, true, 1)
		}
	}
	var optional []int
	for {
		best, bestGain := -1, 0
		for x, c := range graph {
			gain := 0
			for _, y := range serves[x] {
				if covers[y] == 0 {
					gain++
				}
			}
			if gain > 0 && (best < 0 || cmp.Or(cmp.Compare(c.Will, graph[best].Will), gain-bestGain, len(serves[x])-len(serves[best])) > 0) {
				best, bestGain = x, gain
			}
		}
		if best < 0 {
			break
		}
		set(best, true, 1)
		optional = append(optional, best)
	}
	// The least willing were chosen last.
	for _, x := range slices.Backward(optional) {
		if !slices.ContainsFunc(serves[x], func(y int) bool { return covers[y] == 1 }) {
			set(x, false, -1)
		}
	}
	return selected
}

// shortestRelays numbers the addresses that some relay brings nearer than a direct
// link does. It returns those that each candidate is a shortest way to, and how
// many such candidates each has.
func shortestRelays(graph []Candidate) (serves [][]int, servers []int) {
	direct := map[netip.Addr]metric.Link{}
	least := map[netip.Addr]metric.Link{}
	for _, c := range graph {
		for _, a := range c.Addrs {
			direct[a] = metric.Least(direct[a], c.D1)
		}
		if c.Will != WillNever {
			for y, d2 := range c.D2 {
				least[y] = metric.Least(least[y], c.D1+d2)
			}
		}
	}
	numbers := map[netip.Addr]int{}
	serves = make([][]int, len(graph))
	for x, c := range graph {
		for y, d2 := range c.D2 {
			if d1, near := direct[y]; c.Will == WillNever || c.D1+d2 != least[y] || near && d1 <= least[y] {
				continue
			}
			n, known := numbers[y]
			if !known {
				n, servers = len(servers), append(servers, 0)
				numbers[y] = n
			}
			servers[n]++
			serves[x] = append(serves[x], n)
		}
	}
	return serves, servers
}

// Prune deselects each routing MPR that is nearer by way of other neighbours and
// an MPR than by its own link, which is then on no shortest path (RFC 7187).
func Prune(graph []Candidate, selected []bool) {
	// distance is Unknown for a candidate that no such way has reached.
	distance := make([]metric.Link, len(graph))
	var queue []int
	for x, c := range graph {
		if selected[x] {
			distance[x], queue = c.D1, append(queue, x)
		}
	}
	for ; len(queue) > 0; queue = queue[1:] {
		from := queue[0]
		for x, c := range graph {
			d2 := metric.Unknown
			for _, a := range c.Addrs {
				d2 = metric.Least(d2, graph[from].D2[a])
			}
			if d := distance[from] + d2; d2 != metric.Unknown && c.Will != WillNever && d < metric.Least(c.D1, distance[x]) {
				distance[x], queue = d, append(queue, x)
				selected[x] = c.Will == WillAlways
			}
		}
	}
}
