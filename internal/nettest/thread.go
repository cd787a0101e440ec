package nettest

import (
	"errors"
	"runtime"

	"golang.org/x/sys/unix"
)

// OnSpareThread runs do on a thread that ends with it, so do may move that thread
// to another namespace. It is never the main thread, which cannot end, and whose
// namespaces /proc shows as the whole process's.
func OnSpareThread(do func() error) error {
	err := errors.New("the function ended its goroutine, as a test's Fatal does")
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			err = do()
			return
		}
		// While this goroutine holds the main thread, the next cannot get it.
		err = OnSpareThread(do)
		runtime.UnlockOSThread()
	}()
	<-done
	return err
}
