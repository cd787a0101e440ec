package store

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/ident"
)

const (
	// SampleInterval is how often a History expects a sample.
	SampleInterval = time.Second
	keptSamples    = 600
	maxSeries      = 256
)

type link struct {
	neighbor ident.Router
	name     string
}

// A History is the recent quality of each neighbour on each link. Only its sampler
// and its readers share its lock. The zero History is empty.
type History struct {
	mu       sync.Mutex
	end      time.Time
	percents map[link][]uint8
}

// Add takes a sample. A series starts when its neighbour is first up, since the
// name of any other may be forged, and is forgotten once all of it is zero.
func (h *History) Add(now time.Time, neighbors []report.Neighbor) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.percents == nil {
		h.percents = map[link][]uint8{}
	}
	// A sampler that was held up leaves zeros, so that older samples keep their times.
	steps := min(max(1, int(now.Sub(h.end).Round(SampleInterval)/SampleInterval)), keptSamples)
	h.end = now
	for l, series := range h.percents {
		series = slices.Delete(series, 0, max(0, len(series)+steps-keptSamples))
		if h.percents[l] = append(series, make([]uint8, steps)...); slices.Max(h.percents[l]) == 0 {
			delete(h.percents, l)
		}
	}
	for _, n := range neighbors {
		if n.State != flood.StateUp {
			continue
		}
		l, percent := link{n.Name, n.Interface}, uint8(math.Round(100*n.Quality))
		if series := h.percents[l]; series != nil {
			series[len(series)-1] = percent
		} else if len(h.percents) < maxSeries {
			h.percents[l] = []uint8{percent}
		}
	}
}

// Report returns the series, by name and then interface.
func (h *History) Report(router ident.Router) report.History {
	h.mu.Lock()
	defer h.mu.Unlock()
	doc := report.History{Router: router, End: h.end, Interval: SampleInterval.Seconds(), Neighbors: []report.Series{}}
	for l, percents := range h.percents {
		series := report.Series{Name: l.neighbor, Interface: l.name, Quality: make([]float64, len(percents))}
		for i, p := range percents {
			series.Quality[i] = float64(p) / 100
		}
		doc.Neighbors = append(doc.Neighbors, series)
	}
	slices.SortFunc(doc.Neighbors, func(a, b report.Series) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Interface, b.Interface))
	})
	return doc
}
