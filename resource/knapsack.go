package resource

// An item is something that a knapsack may hold. Its weight is at least 1.
type item struct {
	weight int
	value  float64
}

// knapsack reports, for each item, whether it is in a choice of the greatest value
// whose weight is within the capacity. No value is negative.
func knapsack(items []item, capacity int) []bool {
	chosen, total := make([]bool, len(items)), 0
	for i, it := range items {
		if chosen[i] = it.weight <= capacity; chosen[i] {
			total += it.weight
		}
	}
	if total <= capacity {
		return chosen
	}

	// best holds the greatest value for each capacity with the items so far, and
	// takes whether the last of them is part of it.
	best, takes := make([]float64, capacity+1), make([]bool, len(items)*(capacity+1))
	for i, it := range items {
		for c := capacity; c >= it.weight; c-- {
			if with := best[c-it.weight] + it.value; with > best[c] {
				best[c], takes[i*(capacity+1)+c] = with, true
			}
		}
	}
	for i, c := len(items)-1, capacity; i >= 0; i-- {
		if chosen[i] = takes[i*(capacity+1)+c]; chosen[i] {
			c -= items[i].weight
		}
	}
	return chosen
}
