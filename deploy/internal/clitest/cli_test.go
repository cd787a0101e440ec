package clitest

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/demo"
	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
)

var must = labtest.Must

func TestMain(m *testing.M) { os.Exit(labtest.Main(m)) }

type outcome struct {
	stdout, stderr string
	status         int
}

// finish runs a command until its pipes close, so it would hang if an agent
// inherited one.
func finish(t *testing.T, cmd *exec.Cmd) outcome {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

func command(t *testing.T, args ...string) *exec.Cmd {
	return exec.CommandContext(t.Context(), labtest.Binary(t), args...)
}

func succeed(t *testing.T, args ...string) string {
	t.Helper()
	o := finish(t, command(t, args...))
	if o.status != 0 {
		t.Fatalf("%v: %+v", args, o)
	}
	return o.stdout
}

func fail(t *testing.T, want string, args ...string) {
	t.Helper()
	if o := finish(t, command(t, args...)); o.status == 0 || o.stdout != "" || !strings.Contains(o.stderr, want) {
		t.Errorf("%v: %+v, want a failure with %q", args, o, want)
	}
}

// startUntil starts a command, and returns once it has written a text.
func startUntil(t *testing.T, cmd *exec.Cmd, text string) {
	t.Helper()
	output, err := cmd.StdoutPipe()
	must(t, err)
	cmd.Stderr = cmd.Stdout
	must(t, cmd.Start())
	var seen strings.Builder
	for lines := bufio.NewScanner(io.TeeReader(output, &seen)); lines.Scan(); {
		if strings.Contains(lines.Text(), text) {
			return
		}
	}
	t.Fatalf("%v ended without %q:\n%s", cmd.Args, text, &seen)
}

func TestPlan(t *testing.T) {
	var plan lab.Plan
	o := finish(t, command(t, "lab", "plan", labtest.File(t, "net", "a b\nb b\n"), "--json", "--grace=0s", "--no-repair", "--hello=1s"))
	must(t, json.Unmarshal([]byte(o.stdout), &plan))
	if len(plan.Links) != 1 || plan.Repair || plan.Grace == nil || plan.Hello != lab.Duration(time.Second) || !strings.Contains(o.stderr, "net:2: left out") {
		t.Errorf("got %+v", o)
	}
	fail(t, `no bootstrap "stp"`, "lab", "plan", "paper", "--bootstrap", "stp")
}

func TestPlanWithAPolicy(t *testing.T) {
	network := labtest.File(t, "net", "a Zürich\nZürich 007\n")
	const list = "- {name: 'a: #b', match: {dst: 'fd00::3', proto: 17, dport: [7, 8-9]}, via: Zürich, avoid: [007]}\n"
	for _, text := range []string{list, "\ufeffpolicy:\r\n" + list} {
		var plan struct{ Policy json.RawMessage }
		must(t, json.Unmarshal([]byte(succeed(t, "lab", "plan", network, "--json", "--policy", labtest.File(t, "p", text))), &plan))
		var got bytes.Buffer
		must(t, json.Compact(&got, plan.Policy))
		if want := `[{"name":"a: #b","match":{"dst":["fd00::3/128"],"proto":["udp"],"dport":["7","8-9"]},"via":["Zurich"],"avoid":["007"]}]`; got.String() != want {
			t.Errorf("%q gave %s", text, &got)
		}
	}
	// The file is refused before privileges are needed.
	fail(t, `p:2: via: the topology has no router "w"`, "lab", "up", network, "--name", "t", "--policy", labtest.File(t, "p", list+"- via: [w]\n"))
	fail(t, "p:1: requirement 1: Zurich is in both via and avoid", "lab", "plan", network, "--policy", labtest.File(t, "p", "- {via: Zürich, avoid: Zurich}\n"))
}

func TestUpWithAPolicy(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		succeed(t, "lab", "up", "paper", "--name", "t", "--planes", "static,backup", "--hello", "1s", "--timeout", "1m", "--policy", labtest.File(t, "p", `
- {name: "# not: a comment", from: a, match: {dst: [10.0.0.8, "fd00::8"]}, via: f}
- {from: b, match: {dst: [10.0.0.10, "fd00::a"]}, deny: true}
- {match: {dst: [10.0.0.5, "fd00::5"]}, avoid: f}
`))
		l, err := lab.Open("t")
		must(t, err)
		// Nothing is waited for here, since up has done so.
		for _, c := range [][3]string{{"a", "h", "a c d f g h"}, {"b", "h", "b d g h"}, {"b", "k", "b"}, {"a", "k", "a b d g h k"}, {"a", "e", "a"}, {"j", "e", "j e"}} {
			for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
				if path, err := l.Path(c[0], c[1], f); path.String() != c[2] {
					t.Errorf("the %v path from %s to %s is %v (%v), want %s", f, c[0], c[1], path, err, c[2])
				}
			}
		}
		if trace := succeed(t, "lab", "exec", "--name", "t", "a", "magnalium", "trace", "10.0.0.8"); !strings.Contains(trace, "# not: a comment") {
			t.Errorf("the requirement has lost its name:\n%s", trace)
		}
		succeed(t, "lab", "down", "--name", "t")
		labtest.AssertNothingLeft(t)
	})
}

func TestLifeOfALab(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		// The lab must outlive the binary that built it, as under `go run`.
		program, err := os.ReadFile(labtest.Binary(t))
		must(t, err)
		fleeting := labtest.File(t, "fleeting", string(program))
		file := labtest.File(t, "net", "a Zürich\na Zürich\nZürich 007\na 007 5\nx y\n")
		o := finish(t, exec.Command(fleeting, "lab", "up", file, "--name", "t", "--hello", "500ms", "--json"))
		if o.status != 0 {
			t.Fatalf("%+v", o)
		}
		must(t, os.Remove(fleeting))
		l, err := lab.Open("t")
		must(t, err)
		must(t, l.Reachable())

		var up lab.Plan
		must(t, json.Unmarshal([]byte(o.stdout), &up))
		a := up.Routers[0]
		if cmdline, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", a.PID)); a.Log == "" || !bytes.HasSuffix(cmdline, []byte("\x00"+a.Config+"\x00")) {
			t.Errorf("%+v runs %q", a, cmdline)
		}
		if key, err := os.Stat(filepath.Join(lab.Root, "t", "key")); err != nil || key.Mode().Perm() != 0o600 {
			t.Errorf("the key is %v, %v", key, err)
		}
		fail(t, "exists already", "lab", "up", "paper", "--name", "t")

		if o := finish(t, command(t, "lab", "exec", "--name", "t", "Zürich", "sh", "-c", "cat /proc/net/dev; exit 7")); o.status != 7 || !strings.Contains(o.stdout, "eth3") {
			t.Errorf("exec gave %+v", o)
		}
		if planes := succeed(t, "lab", "exec", "--name", "t", "a", "--", "magnalium", "show", "planes"); !strings.Contains(planes, "olsr") {
			t.Errorf("show planes gave %s", planes)
		}
		fail(t, `no router "z"`, "lab", "exec", "--name", "t", "z", "true")
		fail(t, "no lab named u", "lab", "exec", "--name", "u", "a", "true")
		fail(t, "no link joins a and x", "lab", "cut", "--name", "t", "a", "x")
		fail(t, `no interface "eth3"`, "lab", "cut", "--name", "t", "a", "Zurich", "--interface", "eth3")

		awaitPath := func(want string) {
			t.Helper()
			for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
				nettest.Eventually(t, time.Minute, func() error {
					path, err := l.Path("a", "007", f)
					if err == nil && path.String() != want {
						err = fmt.Errorf("the %s path is %s, want %s", f, path, want)
					}
					return err
				})
			}
		}
		var cut struct{ Links []lab.Link }
		must(t, json.Unmarshal([]byte(succeed(t, "lab", "cut", "--name", "t", "a", "Zurich", "--interface", "eth2", "--json")), &cut))
		if len(cut.Links) != 1 || cut.Links[0].AIf != "eth2" {
			t.Errorf("cutting one link cut %v", cut.Links)
		}
		for _, kind := range []string{"--silent=false", "--silent"} {
			succeed(t, "lab", "cut", "--name", "t", "a", "Zürich", kind)
			awaitPath("a 007")
			succeed(t, "lab", "mend", "--name", "t", "Zurich", "a")
			nettest.Eventually(t, time.Minute, func() error { return errors.Join(l.Converged(t.Context(), "sdn"), l.Converged(t.Context(), "olsr")) })
			awaitPath("a Zurich 007")
		}

		must(t, l.KillAgent("a"))
		byHand := command(t, "lab", "exec", "--name", "t", "a", "magnalium", "agent", "--config", a.Config)
		must(t, byHand.Start())
		nettest.Eventually(t, time.Minute, func() error { _, err := l.Get(t.Context(), "a", "/healthz"); return err })
		for _, want := range []string{`"removed": true`, `"removed": false`} {
			if got := succeed(t, "lab", "down", "--name", "t", "--json"); !strings.Contains(got, want) {
				t.Errorf("down gave %s, want %s", got, want)
			}
			labtest.AssertNothingLeft(t)
		}
	})
}

func TestInterruptedUp(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		// A BIRD that finds no routes keeps `up` waiting.
		idle := labtest.File(t, "bird", "#!/bin/sh\nexec sleep 600\n")
		t.Setenv("PATH", filepath.Dir(idle)+":"+os.Getenv("PATH"))
		for _, c := range []struct{ topology, stage string }{{"grid:8x8", "building"}, {"line:3", "waiting for the plane bird"}} {
			for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
				up := command(t, "lab", "up", c.topology, "--name", "t", "--planes", "bird")
				startUntil(t, up, c.stage)
				must(t, up.Process.Signal(sig))
				if up.Wait() == nil {
					t.Errorf("up succeeded despite %v", sig)
				}
				if sig == syscall.SIGKILL {
					succeed(t, "lab", "down", "--name", "t")
				}
				labtest.AssertNothingLeft(t)
			}
		}
	})
}

func TestUpWithoutPrivileges(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		// In a user namespace that maps no user, a program has no capabilities.
		up := command(t, "lab", "up", "paper", "--name", "t")
		up.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER}
		if o := finish(t, up); o.status == 0 || !strings.Contains(o.stderr, "needs root") {
			t.Errorf("got %+v", o)
		}
		labtest.AssertNothingLeft(t)
	})
}

func TestDemo(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		var report demo.Report
		must(t, json.Unmarshal([]byte(succeed(t, "demo", "--json")), &report))
		var got []string
		for _, s := range report.Scenes {
			got = append(got, fmt.Sprintf("%s: %s, so %s by %s", s.Name, s.Planes[0].Verdict, s.Plane, s.Path))
			// A claimed set may be dropped while its claim is replaced.
			if mayLose := strings.HasSuffix(s.Name, "-cut") || s.Name == "waypoint-bypass"; s.Sent == 0 || !mayLose && (s.Lost > 0) != (s.Plane == "") {
				t.Errorf("%s: %d sent, %d lost", s.Name, s.Sent, s.Lost)
			}
			if w := s.Waypoint; (w != nil) != strings.HasPrefix(s.Name, "waypoint") || w != nil && (w.Seen < s.Sent-s.Lost || w.Bypassed > 0) {
				t.Errorf("%s: %d sent, %d lost, and at the waypoint %+v", s.Name, s.Sent, s.Lost, w)
			}
		}
		if want := []string{
			"healthy: ok, so sdn by a b d g h",
			"black-hole: black-hole, so olsr by a b d f g h",
			"loop: loop, so olsr by a b d f g h",
			"link-cut: ok, so sdn by a b d f g h",
			"frozen-controller-cut: link-down, so olsr by a b d f g h",
			"waypoint: ok, so sdn by a b d f g h",
			"waypoint-bypass: violation, so olsr by a b d f g h",
			"waypoint-cut: ok, so sdn by a c d f g h",
			"waypoint-lost: black-hole, so  by a",
		}; !slices.Equal(got, want) {
			t.Errorf("got %q\nwant %q", got, want)
		}
		labtest.AssertNothingLeft(t)

		interrupted := command(t, "demo")
		startUntil(t, interrupted, "kernels use")
		must(t, interrupted.Process.Signal(syscall.SIGINT))
		if interrupted.Wait() == nil {
			t.Error("the demo succeeded despite an interrupt")
		}
		labtest.AssertNothingLeft(t)
	})
}
