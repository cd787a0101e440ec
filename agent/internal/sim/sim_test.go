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

// The random runs are only a check of the herds if they turn some.
func TestSomeSchedulesTurnHerds(t *testing.T) {
	s := Scenarios()[slices.IndexFunc(Scenarios(), func(s Scenario) bool { return s.Name == "herds" })]
	for seed := range uint64(20) {
		w := randomWorld(seed)
		if err := s.play(w, seed); err != nil {
			t.Fatal(err)
		}
		if w.turns > 0 {
			return
		}
	}
	t.Error("no herd was turned")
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
