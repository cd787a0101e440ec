package store

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/flood"
)

func TestHistory(t *testing.T) {
	var h History
	now := time.Unix(0, 0)
	sample := func(after time.Duration, state flood.State, quality float64) {
		now = now.Add(after)
		h.Add(now, []report.Neighbor{{Name: "b", State: state, Quality: quality}, {Name: "forged", State: flood.StateWrongKey, Quality: 1}})
	}
	expect := func(want []float64) {
		t.Helper()
		if got := h.Report("a"); len(got.Neighbors) != 1 || !slices.Equal(got.Neighbors[0].Quality, want) || !got.End.Equal(now) {
			t.Fatalf("got %+v, want %v", got, want)
		}
	}
	sample(time.Second, flood.StateUp, 1)
	sample(time.Second, flood.StateLost, 0.9)
	sample(1100*time.Millisecond, flood.StateUp, 0.254)
	sample(3*time.Second, flood.StateUp, 0.5)
	expect([]float64{1, 0, 0.25, 0, 0, 0.5})

	for range 2 * keptSamples {
		sample(time.Second, flood.StateUp, 0.75)
	}
	expect(slices.Repeat([]float64{0.75}, keptSamples))

	sample(time.Hour, flood.StateLost, 0)
	if got := h.Report("a").Neighbors; len(got) > 0 {
		t.Errorf("a neighbour that is long lost is kept: %v", got)
	}

	var crowd []report.Neighbor
	for i := range 2 * maxSeries {
		crowd = append(crowd, report.Neighbor{Name: "b", Interface: fmt.Sprint(i), State: flood.StateUp, Quality: 1})
	}
	if h.Add(now, crowd); len(h.Report("a").Neighbors) != maxSeries {
		t.Errorf("%d series are kept", len(h.Report("a").Neighbors))
	}
}
