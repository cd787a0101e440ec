package resource

import (
	"slices"
	"time"
)

const (
	// Spare planes get one part in spareParts of a slot, once in spareSlots.
	spareParts, spareSlots = 4, 4
	// patience is the number of slots after which a job is overdue.
	patience = 32
	// maxOffered is the number of a plane's jobs beyond which no more are wanted.
	maxOffered = 16
	// redundancy is what is left of a job's utility once a preferred plane is right.
	redundancy = 1.0 / 8
	// learningRate is the weight of the latest job in a plane's chance of success,
	// which never falls below leastChance, or it could not be learnt again.
	learningRate, leastChance = 1.0 / 8, 1.0 / 16
)

// A Budget says how much verification may be done in one time slot.
type Budget struct {
	Slot time.Duration
	// Work is in units, each the verification of one packet set in one plane.
	Work int
}

// MaxDemand returns the demand of the largest job that is sure to find room.
func (b Budget) MaxDemand() int { return max(b.Work/spareParts, 1) }

// A Job is the verification of one class of one plane.
type Job[T any] struct {
	Class T
	// Plane is the plane's place in the order of preference, from 0.
	Plane int
	// Demand is in units, from 1 to the budget's MaxDemand.
	Demand int
	// Size measures how many packets the class holds, and is above zero.
	Size float64
	// Redundant means that a preferred plane is known to be right for the class.
	Redundant bool
	// WasRight is the plane's last verdict for the class.
	WasRight bool

	added uint64 // the number of the slot
}

// A Queue holds the jobs that wait for a slot. Every job runs in the end.
type Queue[T any] struct {
	budget Budget
	jobs   []Job[T] // the oldest first
	planes map[int]*account
	needed int

	slot        uint64
	all, spares allowance
}

// An account is what a queue knows of one plane.
type account struct {
	jobs, demand int
	// chance is that of success after a wrong verdict, and after a right one.
	chance struct{ wrong, right float64 }
}

func (a *account) chanceAfter(wasRight bool) *float64 {
	if wasRight {
		return &a.chance.right
	}
	return &a.chance.wrong
}

// An allowance is the room that is left until a time.
type allowance struct {
	room int
	ends time.Time
}

func (a *allowance) renew(now time.Time, room int, lasts time.Duration) bool {
	if now.Before(a.ends) {
		return false
	}
	a.room, a.ends = room, now.Add(lasts)
	return true
}

// NewQueue returns an empty queue. The budget's fields are above zero.
func NewQueue[T any](b Budget) *Queue[T] {
	return &Queue[T]{budget: b, planes: map[int]*account{}}
}

func (q *Queue[T]) account(plane int) *account {
	a := q.planes[plane]
	if a == nil {
		a = new(account)
		a.chance.wrong, a.chance.right = 0.5, 0.5
		q.planes[plane] = a
	}
	return a
}

// Wants reports whether more of a plane's jobs could affect the next choice, and
// whether it has none at all. The caller keeps the rest, in which changes coalesce.
func (q *Queue[T]) Wants(plane int) (more, empty bool) {
	a := q.account(plane)
	return a.jobs < maxOffered && a.demand < q.budget.Work, a.jobs == 0
}

// Add queues a job.
func (q *Queue[T]) Add(j Job[T]) {
	a := q.account(j.Plane)
	a.jobs, a.demand, j.added = a.jobs+1, a.demand+j.Demand, q.slot
	q.jobs = append(q.jobs, j)
}

// SetNeeded says how many planes it takes to cover every set. The others are spare,
// and share a sixteenth of the budget. With 0, none is.
func (q *Queue[T]) SetNeeded(planes int) { q.needed = planes }

func (q *Queue[T]) isSpare(j Job[T]) bool { return q.needed > 0 && j.Plane >= q.needed }

// Learn takes the share of a job's packets, from 0 to 1, for which the plane was right.
func (q *Queue[T]) Learn(j Job[T], right float64) {
	chance := q.account(j.Plane).chanceAfter(j.WasRight)
	*chance = max(*chance+learningRate*(right-*chance), leastChance)
}

func (q *Queue[T]) utility(j Job[T]) float64 {
	u := j.Size * *q.account(j.Plane).chanceAfter(j.WasRight) / float64(j.Plane+1)
	if j.Redundant {
		u *= redundancy
	}
	return u
}

// Pick removes and returns the jobs to run now. What they leave of the slot serves
// later calls, so a small job on a quiet router does not wait.
func (q *Queue[T]) Pick(now time.Time) []Job[T] {
	if len(q.jobs) == 0 {
		return nil
	}
	var picked []Job[T]
	if q.all.renew(now, q.budget.Work, q.budget.Slot) {
		q.slot++
		q.spares.renew(now, q.budget.MaxDemand(), spareSlots*q.budget.Slot)
		overdue := slices.IndexFunc(q.jobs, func(j Job[T]) bool { return q.slot-j.added > patience && j.Demand <= q.room(q.isSpare(j)) })
		if overdue >= 0 {
			picked = append(picked, q.charge(q.jobs[overdue]))
			q.jobs = slices.Delete(q.jobs, overdue, overdue+1)
		}
	}
	return q.pack(q.pack(picked, false), true)
}

func (q *Queue[T]) room(spare bool) int {
	if spare {
		return min(q.all.room, q.spares.room)
	}
	return q.all.room
}

// pack fills the room with the jobs of the needed planes, or of the spare ones. As
// in the paper, a job's value is its utility for each unit of its demand.
func (q *Queue[T]) pack(picked []Job[T], spare bool) []Job[T] {
	items := make([]item, 0, len(q.jobs))
	for _, j := range q.jobs {
		if q.isSpare(j) == spare {
			items = append(items, item{j.Demand, q.utility(j) / float64(j.Demand)})
		}
	}
	chosen := knapsack(items, q.room(spare))
	q.jobs = slices.DeleteFunc(q.jobs, func(j Job[T]) (runs bool) {
		if q.isSpare(j) == spare {
			runs, chosen = chosen[0], chosen[1:]
		}
		if runs {
			picked = append(picked, q.charge(j))
		}
		return runs
	})
	return picked
}

func (q *Queue[T]) charge(j Job[T]) Job[T] {
	a := q.account(j.Plane)
	a.jobs, a.demand = a.jobs-1, a.demand-j.Demand
	if q.all.room -= j.Demand; q.isSpare(j) {
		q.spares.room -= j.Demand
	}
	return j
}

// Deadline returns when Pick is next due, if any job waits.
func (q *Queue[T]) Deadline() (time.Time, bool) {
	needed := slices.ContainsFunc(q.jobs, func(j Job[T]) bool { return !q.isSpare(j) })
	if !needed && q.spares.ends.After(q.all.ends) {
		return q.spares.ends, len(q.jobs) > 0
	}
	return q.all.ends, len(q.jobs) > 0
}
