// Package labtest gives tests a magnalium binary, and labs that run it.
package labtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/topology"
)

// envBinary hands the binary down to the copies of the test process that
// nettest.Isolate starts. Set by hand, it saves the build.
const envBinary = "MAGNALIUM_TEST_BINARY"

// Main builds magnalium once and runs a package's tests. TestMain passes its
// result to os.Exit.
func Main(m *testing.M) int {
	if os.Getenv(envBinary) != "" {
		return m.Run()
	}
	dir, err := os.MkdirTemp("", "magnalium-test-")
	if err == nil {
		defer os.RemoveAll(dir)
		err = build(filepath.Join(dir, "magnalium"))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return m.Run()
}

func build(binary string) error {
	out, err := exec.Command("go", "build", "-buildvcs=false", "-o", binary, "github.com/magnalium/magnalium/cmd/magnalium").CombinedOutput()
	if err != nil {
		return fmt.Errorf("building magnalium: %w\n%s", err, out)
	}
	return os.Setenv(envBinary, binary)
}

// Binary returns the path of the program that Main built.
func Binary(t testing.TB) string {
	t.Helper()
	binary := os.Getenv(envBinary)
	if binary == "" {
		t.Fatal("this package's TestMain must call labtest.Main")
	}
	return binary
}

// Plan lays out a built-in topology or a file. Its planes are static and backup unless
// s has others, since a test can steer those at will.
func Plan(t testing.TB, source string, s lab.Settings) *lab.Plan {
	t.Helper()
	g, err := topology.Load(source)
	if err != nil {
		t.Fatal(err)
	}
	if s.Planes == nil {
		s.Planes = []string{"static", "backup"}
	}
	plan, err := lab.NewPlan(g, s)
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

// Up builds a lab that lasts as long as the test, and prints its agents' logs
// if the test fails. Call it inside nettest.Isolate.
func Up(t testing.TB, source string, s lab.Settings) *lab.Lab {
	t.Helper()
	return UpWith(t, Plan(t, source, s), lab.Options{})
}

// UpWith is Up for a plan and options. It supplies the binary and the timeout.
func UpWith(t testing.TB, plan *lab.Plan, o lab.Options) *lab.Lab {
	t.Helper()
	o.Binary, o.Timeout = Binary(t), 3*time.Minute
	l, err := lab.Up(t.Context(), plan, o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			for _, r := range l.Routers {
				log, _ := l.Log(string(r.Name))
				t.Logf("the log of %s ends:\n%s", r.Name, log[max(0, len(log)-2000):])
			}
		}
		if err := l.Down(); err != nil {
			t.Error(err)
		}
	})
	return l
}

// File writes a file that lasts as long as the test, and returns its path. It
// may be a script.
func File(t testing.TB, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o755); err != nil {
		t.Fatal(err)
	}
	return path
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
