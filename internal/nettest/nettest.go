// Package nettest gives tests a kernel of their own, and says why when it cannot.
package nettest

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// envStrict turns every skip into a failure.
	envStrict = "MAGNALIUM_NO_SKIP"
	envData   = "MAGNALIUM_DATA"
	envInside = "MAGNALIUM_TEST_INSIDE"
)

// Skipf skips a test that lacks something, or fails it where skips are forbidden.
func Skipf(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv(envStrict) != "" {
		t.Fatalf(envStrict+" forbids this skip: "+format, args...)
	}
	t.Skipf(format, args...)
}

// Data returns the path of a file in the reference data.
func Data(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv(envData)
	if dir == "" {
		Skipf(t, "needs %s: set %s to the folder of reference data", name, envData)
	}
	return filepath.Join(dir, name)
}

// Program returns the path of a program that the test needs.
func Program(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Skipf(t, "needs the program %s", name)
	return ""
}

// Isolate runs body in a copy of the test process that is the first process of
// new network, mount and PID namespaces, with loopback up and an empty /run.
// Nothing that body starts or changes outlives it. Call it first in a test or
// subtest, and once.
func Isolate(t *testing.T, body func(t *testing.T)) {
	t.Helper()
	isolate(t, unix.LOCK_SH, body)
}

func isolate(t *testing.T, turn int, body func(t *testing.T)) {
	t.Helper()
	if os.Getenv(envInside) == t.Name() {
		if err := furnish(); err != nil {
			Skipf(t, "needs namespaces that it may configure: %v", err)
		}
		body(t)
		return
	}
	defer awaitTurn(t, turn)()
	parts := strings.Split(t.Name(), "/")
	for i, p := range parts {
		parts[i] = "^" + regexp.QuoteMeta(p) + "$"
	}
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.v", "-test.timeout=15m", "-test.run="+strings.Join(parts, "/"))
	// The race detector would otherwise idle for a second as each copy exits.
	cmd.Env = append(os.Environ(), envInside+"="+t.Name(), "GORACE=atexit_sleep_ms=0")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID,
		Pdeathsig:  unix.SIGKILL,
	}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= unix.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	out, err := cmd.CombinedOutput()
	var exit *exec.ExitError
	switch {
	case errors.As(err, &exit):
		t.Fatalf("in its namespaces: %v\n%s", err, out)
	case err != nil:
		Skipf(t, "needs root or user namespaces: %v", err)
	case strings.Contains(string(out), "--- SKIP: "+t.Name()+" "):
		Skipf(t, "%s", out)
	case !strings.Contains(string(out), "--- PASS: "+t.Name()+" "):
		t.Fatalf("the test did not run in its namespaces:\n%s", out)
	}
	t.Logf("%s", out)
}

func furnish() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	if err := errors.Join(unix.Mount("tmpfs", "/run", "tmpfs", 0, ""), unix.Mount("proc", "/proc", "proc", 0, "")); err != nil {
		return err
	}
	lo, err := netlink.LinkByName("lo")
	if err != nil {
		return err
	}
	return netlink.LinkSetUp(lo)
}

// Eventually polls until check returns nil, and fails the test with its last
// error if that takes longer than limit.
func Eventually(t testing.TB, limit time.Duration, check func() error) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", limit, err)
		}
		time.Sleep(pause)
	}
}
