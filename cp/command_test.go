package cp

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/nettest"
)

// superviseUntil runs argv until done, and returns the reports and the log.
func superviseUntil(t *testing.T, done func(Process) bool, argv ...string) (reports []Process, log string) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var out bytes.Buffer
	Command{Argv: argv, Log: slog.New(slog.NewTextHandler(&out, nil))}.Run(ctx, func(p Process) {
		if reports = append(reports, p); ctx.Err() == nil && done(p) {
			cancel()
		}
	})
	return reports, out.String()
}

// awaitDeath accepts a zombie, since an orphan's reaper is not ours to choose.
func awaitDeath(t *testing.T, pid int) {
	t.Helper()
	nettest.Eventually(t, 30*time.Second, func() error {
		if stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)); err == nil && !bytes.Contains(stat, []byte(") Z ")) {
			return fmt.Errorf("still running: %s", stat)
		}
		return nil
	})
}

func TestCommandRestartsAndLogs(t *testing.T) {
	reports, log := superviseUntil(t, func(p Process) bool { return p.Restarts == 2 && p.PID == 0 },
		"sh", "-c", `echo "$0"; printf last >&2; exit 3`, "$HOME")
	if len(reports) != 6 || reports[4].PID == 0 || reports[5].LastExit != "exit status 3" {
		t.Errorf("%+v", reports)
	}
	if strings.Count(log, "line=$HOME") != 3 || strings.Count(log, "line=last") != 3 {
		t.Error(log)
	}
}

func TestCommandHoldsAHangUpUntilTheProgramHasSpoken(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	const slowToStart = `sleep 0.2; trap "exit 7" HUP; echo ready; while sleep 0.01; do :; done`
	hangUp, exit := make(chan struct{}, 1), ""
	Command{Argv: []string{"sh", "-c", slowToStart}, Log: slog.New(slog.DiscardHandler), HangUp: hangUp}.Run(ctx, func(p Process) {
		if exit = p.LastExit; p.PID == 0 {
			cancel()
		} else {
			hangUp <- struct{}{}
		}
	})
	if exit != "exit status 7" {
		t.Errorf("it ended with %s", exit)
	}
}

func TestCommandWaitsForAMissingProgram(t *testing.T) {
	program := filepath.Join(t.TempDir(), "late")
	reports, _ := superviseUntil(t, func(p Process) bool {
		_ = os.Symlink(nettest.Program(t, "sleep"), program)
		return p.PID != 0
	}, program, "600")
	if !strings.Contains(reports[0].LastExit, "no such file") || reports[1].PID == 0 || reports[1].Restarts != 1 {
		t.Errorf("%+v", reports)
	}
}

func TestCommandStopsItsWholeGroup(t *testing.T) {
	for prelude, want := range map[string]string{":": "signal: terminated", `trap "" TERM`: "signal: killed"} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			file, child := filepath.Join(t.TempDir(), "pid"), 0
			reports, _ := superviseUntil(t, func(Process) bool {
				nettest.Eventually(t, 30*time.Second, func() (err error) {
					text, _ := os.ReadFile(file)
					child, err = strconv.Atoi(strings.TrimSpace(string(text)))
					return err
				})
				return true
			}, "sh", "-c", prelude+`; sleep 600 & echo $! >"$0"; wait`, file)
			if last := reports[len(reports)-1]; last != (Process{LastExit: want}) {
				t.Errorf("%+v", reports)
			}
			awaitDeath(t, child)
		})
	}
}

func TestCommandDiesWithItsSupervisor(t *testing.T) {
	const env = "MAGNALIUM_TEST_SUPERVISOR"
	if os.Getenv(env) != "" {
		Command{Argv: []string{"sleep", "600"}}.Run(t.Context(), func(p Process) { fmt.Println(p.PID) })
		return
	}
	supervisor := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.run=^"+t.Name()+"$")
	supervisor.Env = append(os.Environ(), env+"=1")
	out, err := supervisor.StdoutPipe()
	if err == nil {
		err = supervisor.Start()
	}
	var pid int
	if err == nil {
		_, err = fmt.Fscanln(bufio.NewReader(out), &pid)
	}
	if err != nil || pid == 0 {
		t.Fatalf("pid %d, %v", pid, err)
	}
	_ = supervisor.Process.Kill()
	_ = supervisor.Wait()
	awaitDeath(t, pid)
}

func TestCommandBackOff(t *testing.T) {
	var waits []time.Duration
	for wait := time.Duration(0); len(waits) < 11; waits = append(waits, wait) {
		wait = nextBackOff(wait, time.Second)
	}
	waits = append(waits, nextBackOff(maxBackOff, healthyRun))
	if got := fmt.Sprint(waits); got != "[100ms 200ms 400ms 800ms 1.6s 3.2s 6.4s 12.8s 25.6s 30s 30s 100ms]" {
		t.Error(got)
	}
}

func TestCommandOutputIsReadThoughItsDeadlineHasPassed(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	defer w.Close()
	fmt.Fprint(w, "last")
	_ = r.SetReadDeadline(time.Now())
	if got, err := io.ReadAll(&outputPipe{file: r}); string(got) != "last" || err != nil {
		t.Errorf("read %q, %v", got, err)
	}
}

func TestCommandOutputIsBounded(t *testing.T) {
	var out bytes.Buffer
	o := outputLog{log: slog.New(slog.NewTextHandler(&out, nil))}
	o.copy(strings.NewReader(strings.Repeat("x", 1<<20) + strings.Repeat("\nshort", outputLines+4)))
	if log := out.String(); strings.Count(log, "\n") != outputLines+1 || len(log) > 40<<10 || !strings.HasSuffix(log, "lines=5\n") {
		t.Errorf("%.2000s", log)
	}
}
