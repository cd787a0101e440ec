package nettest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// IsolateAlone is Isolate for a test that takes the whole of a small machine. No other
// isolated test runs meanwhile, in any package, since its timers would mean nothing.
// The test must not be parallel.
func IsolateAlone(t *testing.T, body func(t *testing.T)) {
	t.Helper()
	isolate(t, unix.LOCK_EX, body)
}

// awaitTurn takes the machine's lock, shared or exclusive. All pass one at a time
// through a gate first, so that a test which waits to be alone is not overtaken for ever.
func awaitTurn(t *testing.T, how int) (release func()) {
	t.Helper()
	lock := func(name string, how int) *os.File {
		f, err := os.OpenFile(filepath.Join(os.TempDir(), fmt.Sprintf("magnalium-test-%d.%s", os.Geteuid(), name)), os.O_CREATE|os.O_RDONLY, 0o600)
		if err == nil {
			err = unix.Flock(int(f.Fd()), how)
		}
		if err != nil {
			t.Fatal(err)
		}
		return f
	}
	defer lock("gate", unix.LOCK_EX).Close()
	turn := lock("turn", how)
	return func() { turn.Close() }
}
