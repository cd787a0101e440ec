// Package container does for the agent what an init system would, in a container
// that holds no other program.
package container

import (
	"os"
	"os/signal"
	"runtime"

	"golang.org/x/sys/unix"
)

// Only during initialisation is the main goroutine sure to be on the first thread.
func init() {
	if os.Getpid() == 1 {
		runtime.LockOSThread()
	}
}

// ReapDuring runs f. In process 1 it meanwhile reaps the orphans that the kernel
// hands over, and must be called from the main goroutine.
//
// It takes no exit status from os/exec. The kernel makes an orphan the child of the
// first thread, whereas f runs, and starts programs, on the others.
func ReapDuring(f func() error) error {
	if os.Getpid() != 1 {
		return f()
	}
	exits := make(chan os.Signal, 1)
	signal.Notify(exits, unix.SIGCHLD)
	defer signal.Stop(exits)
	result := make(chan error)
	go func() { result <- f() }()
	for {
		if pid, _ := unix.Wait4(-1, nil, unix.WNOHANG|unix.WNOTHREAD, nil); pid > 0 {
			continue
		}
		select {
		case <-exits:
		case err := <-result:
			return err
		}
	}
}
