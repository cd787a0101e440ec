package probe

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// takeThread gives the calling goroutine a thread of real-time priority, above an agent's,
// where that is allowed, so that the work which a fault causes does not delay the packets
// that measure it. The thread ends with the goroutine.
func takeThread() {
	runtime.LockOSThread()
	_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 2, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0)
}

// sleep keeps to microseconds, where the runtime's timers keep to a millisecond.
func sleep(d time.Duration) {
	if d > 0 {
		_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(d))), nil) // Waking early costs one more turn.
	}
}
