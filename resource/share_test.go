package resource

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/nettest"
)

const (
	waitLimit = 45 * time.Second
	// leak has a child take 200 MB and keep it.
	leak = `dd if=/dev/zero bs=200M count=1 | sleep 600 & wait`
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// withGovernor runs body in a network namespace of its own, which names its cgroups.
func withGovernor(t *testing.T, cgroups bool, body func(*testing.T, *Governor)) {
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) {
		g := NewGovernor()
		if !cgroups {
			g.unusable = errors.New("the test forbids them")
		} else if c, err := g.create("trial"); err != nil {
			nettest.Skipf(t, "needs cgroups that it may write: %v", err)
		} else {
			g.remove(c)
		}
		t.Cleanup(g.Close)
		body(t, g)
	})
}

// start runs a script in a share. It goes ahead only once it has entered, unless early
// is set, in which case it enters once it has a child.
func start(t *testing.T, s *Share, script string, early bool) (pid int, method Method) {
	cmd := exec.Command(nettest.Program(t, "sh"), "-c", "read go; "+script)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	input, err := cmd.StdinPipe()
	must(t, err)
	must(t, cmd.Start())
	pid = cmd.Process.Pid
	if early {
		must(t, input.Close())
		childOf(t, pid)
	}
	method, _ = s.Enter(pid)
	_ = input.Close()
	t.Cleanup(func() {
		_ = unix.Kill(-pid, unix.SIGKILL)
		_ = cmd.Wait()
		s.Leave(pid)
	})
	return pid, method
}

func childOf(t *testing.T, leader int) (child int) {
	eventually(t, "there is a child", func() bool {
		family(leader, func(pid int) { child = pid })
		return child != leader
	})
	return child
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	nettest.Eventually(t, waitLimit, func() error {
		if !holds() {
			return fmt.Errorf("it is not so that %s", what)
		}
		return nil
	})
}

func hasEnded(pid int) bool {
	stat := words(procDir(pid), "stat")
	return len(stat) < 3 || stat[2] == "Z"
}

func (g *Governor) leftovers() (dirs []string) {
	for _, parent := range []string{g.hierarchy.cpu, g.hierarchy.memory} {
		found, _ := filepath.Glob(filepath.Join(parent, g.prefix+"?*"))
		dirs = append(dirs, found...)
	}
	return dirs
}

func TestASpinningChildIsThrottled(t *testing.T) {
	withGovernor(t, true, func(t *testing.T, g *Governor) {
		s := g.Share("p")
		s.Set(Limits{CPU: 0.05}, Needed)
		pid, _ := start(t, s, `while :; do :; done & wait`, true)
		if !slices.Contains(words(s.cgroup.cpu, "cgroup.procs"), strconv.Itoa(childOf(t, pid))) {
			t.Error("a child from before the leader entered is outside the cgroup")
		}
		eventually(t, "the kernel has throttled it", func() bool {
			stat := words(s.cgroup.cpu, "cpu.stat")
			return stat[slices.Index(stat, "nr_throttled")+1] != "0"
		})
	})
}

func TestACgroupShrinksAndReturns(t *testing.T) {
	withGovernor(t, true, func(t *testing.T, g *Governor) {
		s := g.Share("p")
		_, method := start(t, s, "sleep 600", false)
		file, full := "cpu.shares", 1024
		if method == Cgroup2 {
			file, full = "cpu.weight", 100
		}
		for _, need := range []Need{Needed, Idle, Spare, Needed} {
			want := full / [...]int{Needed: 1, Spare: shrinkage, Idle: idleLightness}[need]
			s.Set(Limits{}, need)
			eventually(t, fmt.Sprint(file, " is ", want), func() bool { return words(s.cgroup.cpu, file)[0] == strconv.Itoa(want) })
		}
	})
}

func TestPriorityShrinksAndReturns(t *testing.T) {
	withGovernor(t, false, func(t *testing.T, g *Governor) {
		s := g.Share("p")
		pid, method := start(t, s, "sleep 600 & wait", true)
		if method != Priority {
			t.Fatalf("the method is %s", method)
		}
		own, _ := unix.Getpriority(unix.PRIO_PROCESS, os.Getpid())
		for _, spare := range []bool{false, true, false} {
			want := niceness
			if s.Set(Limits{}, map[bool]Need{true: Spare}[spare]); spare && s.leaders[pid].reversible {
				want *= 2
			}
			eventually(t, fmt.Sprint("the child is nicer by ", want), func() bool {
				got, _ := unix.Getpriority(unix.PRIO_PROCESS, childOf(t, pid))
				return got == max(own-want, 1)
			})
		}
	})
}

func TestALeakIsKilled(t *testing.T) {
	for _, cgroups := range []bool{true, false} {
		t.Run(fmt.Sprint("cgroups=", cgroups), func(t *testing.T) {
			withGovernor(t, cgroups, func(t *testing.T, g *Governor) {
				modest, s := g.Share("modest"), g.Share("leaky")
				modest.Set(Limits{Memory: 32e6}, Needed)
				s.Set(Limits{Memory: 32e6}, Needed)
				bystander, _ := start(t, modest, "sleep 600", false)
				pid, _ := start(t, s, leak, false)
				eventually(t, "the leak is killed", func() bool { return hasEnded(pid) || cgroups && s.cgroup.kills() > 0 })
				if !s.Leave(pid) || hasEnded(bystander) {
					t.Error("the kill is not put down to memory, or it has hit another plane")
				}
			})
		})
	}
}

func TestNothingIsLeftBehind(t *testing.T) {
	withGovernor(t, true, func(t *testing.T, g *Governor) {
		s := g.Share("p")
		pid, _ := start(t, s, "sleep 600 & wait", true)
		child := childOf(t, pid)
		if Tidy(); len(g.leftovers()) == 0 {
			t.Fatal("there is no cgroup")
		}
		s.Leave(pid)
		if left := g.leftovers(); len(left) > 0 {
			t.Errorf("after an exit, %v is left", left)
		}
		eventually(t, "the child has ended", func() bool { return hasEnded(child) })

		// All that a killed agent does is to let go of its locks.
		abandon := func(c *cgroup) {
			for _, lock := range c.locked {
				must(t, lock.Close())
			}
		}
		c, err := g.hierarchy.create(g.prefix + "empty")
		must(t, err)
		if Tidy(); len(g.leftovers()) == 0 {
			t.Error("the empty cgroup of a living agent was removed")
		}
		abandon(c)
		eventually(t, "the cgroup of a killed agent is removed", func() bool {
			Tidy()
			return len(g.leftovers()) == 0
		})

		pid, _ = start(t, s, "sleep 600", false)
		abandon(s.cgroup)
		eventually(t, "a restart removes a cgroup and its orphans", func() bool {
			g.hierarchy.tidy(g.prefix)
			return len(g.leftovers()) == 0 && hasEnded(pid)
		})
	})
}
