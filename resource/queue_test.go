package resource

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

func TestKnapsackIsOptimalAgainstBruteForce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		items, capacity := make([]item, random.IntN(11)), random.IntN(40)
		for i := range items {
			items[i] = item{1 + random.IntN(15), float64(random.IntN(50)) / 7}
		}
		sum := func(has func(i int) bool) (total item) {
			for i, it := range items {
				if has(i) {
					total = item{total.weight + it.weight, total.value + it.value}
				}
			}
			return total
		}
		best := 0.0
		for subset := range 1 << len(items) {
			if total := sum(func(i int) bool { return subset>>i&1 == 1 }); total.weight <= capacity {
				best = max(best, total.value)
			}
		}
		chosen := knapsack(items, capacity)
		if got := sum(func(i int) bool { return chosen[i] }); got.weight > capacity || math.Abs(got.value-best) > 1e-9 {
			t.Fatalf("of %v, with room for %d, the choice %v has %+v, and the best is worth %v", items, capacity, chosen, got, best)
		}
	}
}

var epoch = time.Unix(0, 0)

func slot(n int) time.Time { return epoch.Add(time.Duration(n) * time.Millisecond) }

// Section III-D of the paper names the four factors.
func TestEachFactorOfUtilityDecides(t *testing.T) {
	for factor, worsen := range map[string]func(*Job[string]){
		"preference": func(j *Job[string]) { j.Plane++ },
		"size":       func(j *Job[string]) { j.Size /= 2 },
		"redundancy": func(j *Job[string]) { j.Redundant = true },
		"chance":     func(j *Job[string]) { j.WasRight = false },
	} {
		q := NewQueue[string](Budget{time.Millisecond, 1})
		better := Job[string]{Class: "better", Demand: 1, Size: 8, WasRight: true}
		q.Learn(Job[string]{}, 0)
		worse := better
		worse.Class = "worse"
		worsen(&worse)
		q.Add(worse) // A tie would go to this.
		q.Add(better)
		for i, want := range []string{"better", "worse"} {
			if got := q.Pick(slot(i)); len(got) != 1 || got[0].Class != want {
				t.Errorf("by %s, slot %d runs %+v, want the %s job", factor, i, got, want)
			}
		}
	}
}

func TestNoJobStarvesAndNoSlotOverflows(t *testing.T) {
	for _, needed := range []int{0, 1} {
		budget := Budget{time.Millisecond, 16}
		q := NewQueue[bool](budget)
		q.SetNeeded(needed)
		const meek = 5
		for range meek {
			q.Add(Job[bool]{Class: true, Plane: 3, Demand: budget.MaxDemand(), Size: 1, Redundant: true})
		}
		ran := 0
		for n := range patience + (meek+1)*spareSlots {
			for range 2 * budget.Work {
				q.Add(Job[bool]{Demand: 1, Size: 100})
			}
			used := 0
			for _, j := range append(q.Pick(slot(n)), q.Pick(slot(n))...) {
				if used += j.Demand; j.Class {
					ran++
				}
			}
			if used != budget.Work || ran > 0 && n < patience-1 {
				t.Fatalf("slot %d ran %d units of %d, and %d of the least useful jobs have run", n, used, budget.Work, ran)
			}
		}
		if ran != meek {
			t.Errorf("with %d planes needed, only %d of the %d least useful jobs ran", needed, ran, meek)
		}
	}
}

func TestASparePlaneGetsASixteenthUntilItIsNeeded(t *testing.T) {
	q := NewQueue[int](Budget{time.Millisecond, 16})
	run := func(from, to int) (units int) {
		for now := slot(from); now.Before(slot(to)); now, _ = q.Deadline() {
			for range 32 {
				q.Add(Job[int]{Plane: 1, Demand: 1, Size: 1})
			}
			units += len(q.Pick(now))
		}
		return units
	}
	q.SetNeeded(1)
	spare := run(0, 16)
	q.SetNeeded(2)
	if needed := run(16, 32); spare != 16 || needed != 16*16 {
		t.Errorf("in 16 slots of 16 units the plane ran %d while spare, and then %d", spare, needed)
	}
}
