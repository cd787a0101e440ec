package store

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/magnalium/magnalium/agent/internal/report"
)

func TestOnlyTheLatestAreKept(t *testing.T) {
	s := New(&State{})
	const batches, batch = 7, 300
	for i := range uint64(batches) {
		s.Publish(&State{Reloads: i}, make([]report.Event, batch))
	}
	if got := s.State().Reloads; got != batches-1 {
		t.Errorf("the state is number %d", got)
	}
	const last = batches * batch
	for from, count := range map[uint64]int{0: keptEvents, last - keptEvents: keptEvents, 2048: last - 2047, last: 1, last + 1: 0, 1 << 63: 0} {
		events := s.Events(from)
		if len(events) != count {
			t.Fatalf("from %d there are %d events, want %d", from, len(events), count)
		}
		for i, e := range events {
			if want := uint64(last - count + 1 + i); e.Seq != want {
				t.Fatalf("from %d: event %d stands where %d should", from, e.Seq, want)
			}
		}
	}
}

func TestAwaitMissesNoEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(&State{})
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var seen uint64
		go func() {
			for events := s.Await(ctx, 1); events != nil; events = s.Await(ctx, seen+1) {
				seen += uint64(len(events))
			}
		}()
		for published := uint64(1); published <= 2*keptEvents; published++ {
			s.Publish(&State{}, nil)
			synctest.Wait()
			s.Publish(&State{}, make([]report.Event, 1))
			if synctest.Wait(); seen != published {
				t.Fatalf("the reader has seen %d of %d events", seen, published)
			}
		}
	})
}
