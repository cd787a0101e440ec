// Package offline verifies a whole network's FIBs from a .fib file, with the same
// tables that the agent runs.
package offline

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/textfile"
)

// Verify reads a file and verifies each of its updates to rest, in order. Its
// error means bad input: what is wrong with the network goes in the report.
func Verify(ctx context.Context, file string) (*Report, error) {
	text, err := textfile.Read(file, maxFileSize)
	if err != nil {
		return nil, err
	}
	s, err := parse(file, text)
	if err != nil {
		return nil, err
	}
	n := newNetwork(s)
	took := make([]time.Duration, len(s.updates))
	for i, u := range s.updates {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		start := time.Now()
		if err := n.apply(u); err != nil {
			return nil, fmt.Errorf("%s: %s: %w", file, s.routers[u.router], err)
		}
		took[i] = time.Since(start)
	}

	r := n.report()
	if r.Updates = len(took); r.Updates > 0 {
		var total time.Duration
		for _, d := range took {
			total += d
		}
		slices.Sort(took)
		r.MeanMicroseconds = microseconds(total / time.Duration(len(took)))
		r.P99Microseconds = microseconds(took[(len(took)*99+99)/100-1])
	}
	return r, nil
}

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
