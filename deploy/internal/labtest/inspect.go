package labtest

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/mdlayher/packet"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/namespace"
)

// Daemon returns the process of a program, such as bird, on a router.
func Daemon(t testing.TB, l *lab.Lab, router, program string) namespace.Process {
	t.Helper()
	processes, err := l.Processes(router)
	Must(t, err)
	for _, p := range processes {
		if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", p.PID)); strings.TrimSpace(string(name)) == program {
			return p
		}
	}
	t.Fatalf("%s does not run on %s", program, router)
	return namespace.Process{}
}

// Listen opens a packet socket on a router's eth1, for as long as the test lasts.
func Listen(t testing.TB, l *lab.Lab, router string, kind packet.Type, etherType int) (conn *packet.Conn) {
	t.Helper()
	Must(t, l.Do(router, func() error {
		device, err := net.InterfaceByName("eth1")
		if err == nil {
			conn, err = packet.Listen(device, kind, etherType, nil)
		}
		return err
	}))
	t.Cleanup(func() { conn.Close() })
	return conn
}

// Contains returns an error unless a text holds each of some others.
func Contains(text string, wants ...string) error {
	for _, want := range wants {
		if !strings.Contains(text, want) {
			return fmt.Errorf("%q is missing from:\n%s", want, text)
		}
	}
	return nil
}

// AssertNothingLeft fails a test if there is any lab's folder, named namespace or
// other process. Call it inside nettest.Isolate.
func AssertNothingLeft(t testing.TB) {
	t.Helper()
	for _, dir := range []string{lab.Root, "/run/netns"} {
		if left, _ := filepath.Glob(dir + "/*"); len(left) > 0 {
			t.Errorf("these are left: %v", left)
		}
	}
	entries, err := os.ReadDir("/proc")
	Must(t, err)
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || pid == os.Getpid() {
			continue
		}
		// A process gives up its command line as it begins to exit.
		if command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); len(command) > 0 {
			t.Errorf("process %d is left: %q", pid, command)
		}
	}
}
