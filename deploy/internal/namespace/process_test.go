package namespace

import (
	"bufio"
	"errors"
	"os/exec"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/nettest"
)

func TestEmptyEndsOnlyThoseInside(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		must(Create("x", "test"))
		ns, err := Open("x")
		must(err)
		defer ns.Close()

		stubborn, bystander := exec.Command("sh", "-c", "trap '' TERM; echo ready; exec sleep 600"), exec.Command("sleep", "600")
		ready, err := stubborn.StdoutPipe()
		must(err)
		must(errors.Join(ns.Do(stubborn.Start), bystander.Start()))
		_, err = bufio.NewReader(ready).ReadString('\n')
		must(err)
		inside, err := Identify(stubborn.Process.Pid)
		must(err)
		outside, err := Identify(bystander.Process.Pid)
		must(err)

		predecessor := Process{PID: outside.PID, Started: outside.Started - 1}
		if err := predecessor.Signal(unix.SIGKILL); !errors.Is(err, ErrGone) {
			t.Errorf("signalling an earlier holder of a PID gave %v", err)
		}
		must(Empty(time.Second, ns))
		if !inside.Ended(time.Now().Add(time.Minute)) {
			t.Error("the process inside still runs")
		}
		if outside.Ended(time.Now()) {
			t.Error("the process outside has ended")
		}
	})
}
