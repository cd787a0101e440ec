package kernel

import (
	"fmt"
	"slices"
	"sync"

	"github.com/magnalium/magnalium/internal/headerspace"
)

// Status says how far the kernel is in the wanted state.
type Status struct {
	// Routes and Rules count what is installed. An entry has up to three routes.
	Routes, Rules int
	// Writes counts the requests sent to the kernel, and Errors the failures.
	// Restored counts the routes and rules put back or removed after someone else,
	// or the kernel itself, had changed them.
	Writes, Errors, Restored uint64
	// Problems describes what is wrong, in some dozens of lines at most.
	Problems []string
}

// Status returns the state after the last write. It never waits for one.
func (k *Kernel) Status() Status {
	k.board.mu.Lock()
	defer k.board.mu.Unlock()
	s := k.board.tally
	s.Problems = slices.Concat(k.board.problems[:]...)
	return s
}

// A topic is one source of problems.
type topic uint8

const (
	topicSysctls topic = iota
	topicEvents
	topicUpkeep
	topicWrites
	topicNftables
	topicIndex
	// topicInput holds the last change that was not valid.
	topicInput
	topicCount
)

// maxProblems is the most problems of one topic that are spelt out.
const maxProblems = 32

// A board holds the published status.
type board struct {
	mu       sync.Mutex
	tally    Status
	problems [topicCount][]string
}

// post replaces the problems of a topic.
func (b *board) post(t topic, problems ...string) { b.postSome(t, problems, len(problems)) }

// postSome is post for a sample of the problems.
func (b *board) postSome(t topic, sample []string, total int) {
	sample = sample[:min(len(sample), maxProblems)]
	if total > len(sample) {
		sample = append(sample, fmt.Sprintf("and %d more like these", total-len(sample)))
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.problems[t] = sample
}

// fail remembers that the kernel lacks what is wanted at p.
func (k *Kernel) fail(p place, err error) {
	if k.failed == nil {
		k.failed = map[place]error{}
	}
	k.failed[p], k.failedChanged = err, true
	k.tally.Errors++
	k.agenda.postpone(jobRetry, nil)
}

// forgive forgets a failure, because another attempt is being made or none is needed.
func (k *Kernel) forgive(p place) {
	if k.failed[p] == nil {
		return
	}
	delete(k.failed, p)
	k.failedChanged = true
	if len(k.failed) == 0 {
		k.failed = nil
	}
}

func (k *Kernel) publish() {
	if k.failedChanged {
		k.failedChanged = false
		var sample []string
		for p, err := range k.failed {
			if len(sample) == maxProblems {
				break
			}
			sample = append(sample, fmt.Sprintf("%v: %v", p, err))
		}
		slices.Sort(sample)
		k.board.postSome(topicWrites, sample, len(k.failed))
	}
	k.board.mu.Lock()
	defer k.board.mu.Unlock()
	k.board.tally = k.tally
	for family, c := range k.chains {
		k.board.tally.Rules += c.size() + len(c.disused)
		if c.forked {
			k.board.tally.Rules += len(fork(family))
		}
	}
}

func (p place) String() string {
	if p.dst.IsValid() {
		kind := "route "
		if p.table.role == denying {
			kind = "denial "
		}
		return kind + headerspace.Match{Dst: p.dst, Selector: p.table.selector}.String()
	}
	return fmt.Sprintf("%v rule for table %d", p.table.family, p.table.id)
}
