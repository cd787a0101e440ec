package mpr

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/magnalium/magnalium/olsr/internal/metric"
)

func addr(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

type reach = map[byte]metric.Link

func candidate(id byte, will Willingness, d1 metric.Link, behind reach) Candidate {
	c := Candidate{Will: will, Addrs: []netip.Addr{addr(id)}, D1: d1, D2: map[netip.Addr]metric.Link{}}
	for y, d2 := range behind {
		c.D2[addr(y)] = d2
	}
	return c
}

func TestSelection(t *testing.T) {
	for name, c := range map[string]struct {
		graph []Candidate
		want  []bool
	}{
		"always and never": {
			[]Candidate{candidate(1, WillAlways, 1, nil), candidate(2, WillNever, 1, reach{9: 1}), candidate(3, 1, 5, reach{9: 5})},
			[]bool{true, false, true},
		},
		"the shorter way before the more willing": {
			[]Candidate{candidate(1, 14, 1, reach{9: 3}), candidate(2, 1, 2, reach{9: 1})}, []bool{false, true},
		},
		"the more willing before the better connected": {
			[]Candidate{candidate(1, 7, 1, reach{8: 1, 9: 1}), candidate(2, 8, 1, reach{8: 1}), candidate(3, 8, 1, reach{9: 1})},
			[]bool{false, true, true},
		},
		"none that a later choice makes needless": {
			[]Candidate{candidate(1, 8, 1, reach{8: 1}), candidate(2, 7, 1, reach{8: 1, 9: 1}), candidate(3, 6, 1, reach{9: 1})},
			[]bool{false, true, false},
		},
		"a relay to a neighbour only if it is nearer so": {
			[]Candidate{candidate(1, 7, 1, reach{3: 1}), candidate(2, 7, 1, reach{4: 1}), candidate(3, 7, 2, nil), candidate(4, WillNever, 3, nil)},
			[]bool{false, true, false, false},
		},
	} {
		if got := Select(c.graph); !slices.Equal(got, c.want) {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func TestRFC7187DropsAChainOfDetours(t *testing.T) {
	for will, want := range map[Willingness][]bool{7: {true, false, false}, WillAlways: {true, true, false}, WillNever: {true, false, true}} {
		graph := []Candidate{candidate(1, 7, 1, reach{2: 1}), candidate(2, will, 5, reach{3: 1, 8: 1}), candidate(3, 7, 4, reach{9: 1})}
		got := Select(graph)
		if Prune(graph, got); !slices.Equal(got, want) {
			t.Errorf("with willingness %d in the middle: %v", will, got)
		}
	}
}
