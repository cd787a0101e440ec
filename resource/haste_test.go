package resource

import (
	"fmt"
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/nettest"
)

func policyOf(t *testing.T, pid int) uint32 {
	attr, err := unix.SchedGetAttr(pid, 0)
	must(t, err)
	return attr.Policy
}

func TestAHasteIsBriefAndNotInherited(t *testing.T) {
	h := NewHaste()
	// Even root is refused in a cgroup that has no time for real-time work.
	want := uint32(unix.SCHED_RR)
	if err := h.Refused(); err != nil {
		t.Log(err)
		want = unix.SCHED_NORMAL
	}
	awaitEnd := func() {
		nettest.Eventually(t, waitLimit, func() error {
			if policy := policyOf(t, os.Getpid()); policy != unix.SCHED_NORMAL {
				return fmt.Errorf("the policy is %d", policy)
			}
			return nil
		})
	}
	awaitEnd()

	// A slow machine may take longer than a haste to look, so it looks until it has seen one.
	nettest.Eventually(t, waitLimit, func() error {
		h.Begin()
		child := exec.Command(nettest.Program(t, "sleep"), "60")
		must(t, child.Start())
		ours, its := policyOf(t, os.Getpid()), policyOf(t, child.Process.Pid)
		must(t, child.Process.Kill())
		_ = child.Wait() // It was killed.
		if its != unix.SCHED_NORMAL {
			t.Fatalf("a child has the policy %d", its)
		}
		if ours != want {
			return fmt.Errorf("the policy is %d", ours)
		}
		return nil
	})
	awaitEnd()
}
