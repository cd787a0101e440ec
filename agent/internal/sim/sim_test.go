package sim

import (
	"flag"
	"slices"
	"testing"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed of each scenario")
	seeds     = flag.Uint64("seeds", 60, "how many seeds each scenario plays")
)

func TestPromisesHold(t *testing.T) {
	for _, s := range Scenarios() {
		t.Run(s.Name, func(t *testing.T) {
			t.Parallel()
			failures := 0
			for seed := *firstSeed; seed < *firstSeed+*seeds && failures < 3; seed++ {
				if err := s.Run(seed); err != nil {
					failures++
					t.Errorf("%v\nTo repeat: go test ./agent/internal/sim -run 'TestPromisesHold/%s$' -seed %d -seeds 1", err, s.Name, seed)
				}
			}
		})
	}
}

func TestASeedGivesTheSameRun(t *testing.T) {
	for _, s := range Scenarios() {
		for seed := range uint64(5) {
			a, b := randomWorld(seed), randomWorld(seed)
			_, _ = s.play(a, seed), s.play(b, seed)
			if a.events != b.events || a.oracle.walks != b.oracle.walks || !a.now.Equal(b.now) || !slices.Equal(a.story, b.story) {
				t.Errorf("%s, seed %d: one run had %d events and %d walks, and the next %d and %d", s.Name, seed, a.events, a.oracle.walks, b.events, b.oracle.walks)
			}
		}
	}
}
