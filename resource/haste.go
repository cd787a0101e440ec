package resource

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

const (
	// hasteTime covers the news of a failure going upstream, and the answer coming back.
	hasteTime = 20 * time.Millisecond
	// hasteRate and hasteBurst bound what a link that flaps takes from the planes.
	hasteRate, hasteBurst = 2, 5
	// idleCollector lets the heap grow for a haste. To turn collection off would wait for a
	// cycle that is under way.
	idleCollector = 400
	// slice is the time slice that the process asks for. From Linux 6.12 a thread with a
	// shorter one need not wait for a tick when it wakes. Its share stays the same.
	slice = 500 * time.Microsecond
)

// hurried is the lowest real-time priority. Its threads take turns, so the one that ends
// the haste gets to run.
var hurried = unix.SchedAttr{Policy: unix.SCHED_RR, Priority: 1, Flags: unix.SCHED_FLAG_RESET_ON_FORK}

// A Haste puts this process ahead of the planes when a failure comes, to which they all
// react at the same moment. The process wakes promptly at any time, and has real-time
// priority for a moment if it has CAP_SYS_NICE. Nothing that it starts inherits either.
// The methods of a nil Haste do nothing.
type Haste struct {
	limit *rate.Limiter

	mu    sync.Mutex
	usual unix.SchedAttr
	// threads is as of the last time that the runtime had made so many.
	threads []int
	made    int
	refused error
	on      bool
}

// NewHaste returns nil if the process was started under a scheduling policy of the
// operator's choice.
func NewHaste() *Haste {
	usual, err := unix.SchedGetAttr(os.Getpid(), 0)
	if err != nil || usual.Policy != unix.SCHED_NORMAL {
		return nil
	}
	h := &Haste{
		limit: rate.NewLimiter(hasteRate, hasteBurst),
		usual: unix.SchedAttr{Nice: usual.Nice, Runtime: uint64(slice), Flags: unix.SCHED_FLAG_RESET_ON_FORK},
	}
	h.refused = unix.SchedSetAttr(os.Getpid(), &hurried, 0)
	h.Refresh()
	return h
}

// Refused returns why the process cannot have real-time priority, if it cannot.
func (h *Haste) Refused() error {
	if h == nil || h.refused == nil {
		return nil
	}
	return fmt.Errorf("real-time priority needs CAP_SYS_NICE: %w", h.refused)
}

// Refresh deals with the threads that have started since the last call.
func (h *Haste) Refresh() {
	if h == nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if made, _ := runtime.ThreadCreateProfile(nil); made != h.made && !h.on {
		h.made, h.threads = made, nil
		entries, _ := os.ReadDir("/proc/self/task")
		for _, e := range entries {
			if id, err := strconv.Atoi(e.Name()); err == nil {
				h.threads = append(h.threads, id)
			}
		}
		h.schedule(&h.usual)
	}
}

// Begin starts a moment of real-time priority and of little garbage collection, unless there
// have been too many.
func (h *Haste) Begin() {
	if h == nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.on || !h.limit.Allow() {
		return
	}
	if h.on = true; h.refused == nil {
		h.schedule(&hurried)
	}
	percent := debug.SetGCPercent(idleCollector)
	time.AfterFunc(hasteTime, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.on = false; h.refused == nil {
			h.schedule(&h.usual)
		}
		debug.SetGCPercent(percent)
	})
}

// schedule sets every thread, since a goroutine may wait for any other.
func (h *Haste) schedule(how *unix.SchedAttr) {
	// The id of a thread that has ended may be another process's by now.
	pid := os.Getpid()
	for _, id := range h.threads {
		if unix.Tgkill(pid, id, 0) == nil {
			_ = unix.SchedSetAttr(id, how, 0) // It has ended just now.
		}
	}
}
