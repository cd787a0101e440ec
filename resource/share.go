package resource

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/wake"
)

const (
	// watchPeriod is how often a plane's memory is read where it has no cgroup, and
	// every recount times, who its processes are.
	watchPeriod = 250 * time.Millisecond
	recount     = 4
)

// A Share confines the processes of one plane. It has a cgroup and a goroutine only while
// some process has entered. Its methods are safe for concurrent use.
type Share struct {
	governor *Governor
	plane    string
	wanted   atomic.Pointer[setting]
	changed  chan struct{}

	mu      sync.Mutex
	leaders map[int]*leader
	cgroup  *cgroup
	why     error // there is none
	stop    chan struct{}
}

// A Need says how much the router depends on a plane just now.
type Need uint8

// The needs.
const (
	// Needed carries packets, or may soon.
	Needed Need = iota
	// Spare is covered by preferred planes, but a failure would make packets wait for it.
	Spare
	// Idle is spare, and repair would carry the packets after a failure.
	Idle
)

type setting struct {
	Limits
	Need
}

// A leader is a process that has entered, with its process group.
type leader struct {
	// niced is set if it is outside the cgroup, and reversible if we may raise its
	// priority again, which takes CAP_SYS_NICE.
	niced, reversible bool
	family            []int
	killed            bool
	killsBefore       int
}

// Set changes the limits, and says how far the plane is needed. It never waits.
func (s *Share) Set(l Limits, need Need) {
	s.wanted.Store(&setting{l.InForce(need != Needed), need})
	s.wake()
}

func (s *Share) wake() {
	wake.Up(s.changed)
}

// Enter confines a process that leads its group, with all that it has started and will
// start. If the method is Priority, why says what is wrong with cgroups.
func (s *Share) Enter(pid int) (method Method, why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.leaders) == 0 {
		s.open()
	}
	l := new(leader)
	s.leaders[pid], why = l, s.why
	family(pid, func(member int) {
		_ = write(procDir(member), "oom_score_adj", victimScore)
		if s.cgroup != nil {
			why = cmp.Or(why, s.cgroup.add(member))
		}
	})
	if why == nil {
		l.killsBefore = s.cgroup.kills()
		return s.cgroup.method, nil
	}
	l.niced, l.reversible = true, renice(pid, -1) == nil
	s.apply()
	s.wake()
	return Priority, why
}

func (s *Share) open() {
	if s.cgroup, s.why = s.governor.create(s.plane); s.why == nil {
		wanted := s.wanted.Load()
		if s.why = s.cgroup.set(wanted.Limits, wanted.Need); s.why != nil {
			s.governor.remove(s.cgroup)
			s.cgroup = nil
		}
	}
	s.stop = make(chan struct{})
	go s.keep(s.stop)
}

// Leave must follow the end of a process that has entered. It reports whether a process
// was killed meanwhile for the plane's memory. After the last to leave, whatever is left
// in the cgroup is killed.
func (s *Share) Leave(pid int) (outOfMemory bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.leaders[pid]
	if l == nil {
		return false
	}
	outOfMemory = l.killed || !l.niced && s.cgroup.kills() > l.killsBefore
	if delete(s.leaders, pid); len(s.leaders) == 0 {
		close(s.stop)
		if s.cgroup != nil {
			s.governor.remove(s.cgroup)
			s.cgroup = nil
		}
	}
	return outOfMemory
}

// keep applies changes, and watches the memory of the processes outside the cgroup.
func (s *Share) keep(stop chan struct{}) {
	var tick <-chan time.Time
	for round := 0; ; round++ {
		select {
		case <-stop:
			return
		case <-s.changed:
			s.mu.Lock()
			s.apply()
		case <-tick:
			s.mu.Lock()
		}
		if s.stop != stop {
			s.wake() // What woke us may have been for our successor.
			s.mu.Unlock()
			return
		}
		if tick = nil; s.watch(round%recount == 0) {
			tick = time.After(watchPeriod)
		}
		s.mu.Unlock()
	}
}

func (s *Share) apply() {
	wanted := s.wanted.Load()
	// Version 1 refuses a limit below what is in use, where version 2 kills.
	over := s.cgroup != nil && errors.Is(s.cgroup.set(wanted.Limits, wanted.Need), unix.EBUSY)
	for pid, l := range s.leaders {
		switch {
		case over:
			l.killed = true
			_ = unix.Kill(-pid, unix.SIGKILL)
		case l.reversible && wanted.Need != Needed:
			_ = renice(pid, 2*niceness)
		case l.niced:
			_ = renice(pid, niceness)
		}
	}
}

// watch kills the processes outside the cgroup if they hold too much memory, and reports
// whether there are any.
func (s *Share) watch(recount bool) (watching bool) {
	var used int64
	for pid, l := range s.leaders {
		if !l.niced {
			continue
		}
		if watching = true; recount || l.family == nil {
			l.family = nil
			family(pid, func(member int) { l.family = append(l.family, member) })
		}
		for _, member := range l.family {
			used += private(member)
		}
	}
	for pid, l := range s.leaders {
		if l.niced && used > s.wanted.Load().Memory {
			l.killed = true
			_ = unix.Kill(-pid, unix.SIGKILL)
		}
	}
	return watching
}
