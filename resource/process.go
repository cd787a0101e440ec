package resource

import (
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const (
	// A needed plane runs this much nicer than the agent, and a spare one twice as much.
	// That leaves them 41% and 17% of the agent's weight.
	niceness = 4
	// victimScore has the kernel pick a plane before the agent when memory runs out.
	victimScore = "500"
	maxFamily   = 4096
)

func procDir(pid int) string { return fmt.Sprint("/proc/", pid) }

// family calls visit for the leader of a process group, and then for its descendants
// in that group. It lists a process's children only after it has visited it.
func family(leader int, visit func(pid int)) {
	pids := []int{leader}
	for i := 0; i < min(len(pids), maxFamily); i++ {
		visit(pids[i])
		threads, _ := os.ReadDir(procDir(pids[i]) + "/task")
		for _, thread := range threads {
			for _, word := range words(procDir(pids[i]), "task", thread.Name(), "children") {
				child, _ := strconv.Atoi(word)
				if group, err := unix.Getpgid(child); err == nil && group == leader {
					pids = append(pids, child)
				}
			}
		}
	}
}

// private returns the resident bytes of a process that no file backs.
func private(pid int) int64 {
	pages := words(procDir(pid), "statm")
	if len(pages) < 3 {
		return 0
	}
	resident, _ := strconv.ParseInt(pages[1], 10, 64)
	shared, _ := strconv.ParseInt(pages[2], 10, 64)
	return (resident - shared) * int64(os.Getpagesize())
}

// renice makes a process group nicer than the agent by some steps.
func renice(leader, steps int) error {
	inverted, err := unix.Getpriority(unix.PRIO_PROCESS, os.Getpid())
	if err != nil {
		return err
	}
	return unix.Setpriority(unix.PRIO_PGRP, leader, 20-inverted+steps)
}
