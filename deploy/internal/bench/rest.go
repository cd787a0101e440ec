package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// afterglow outlasts the work that follows a lull: a link that came back may take a hello
// or two to be used, and agents distrust a path for a second after a router on it has moved.
const afterglow = 1500 * time.Millisecond

// awaitRest waits until the path in use is as cheap as it was before the trial, and
// the routers have finished their work, so that no trial pays for the one before it.
func awaitRest(ctx context.Context, l *lab.Lab, s Standing, before lab.Path) error {
	ctx, cancel := context.WithTimeoutCause(ctx, restLimit, errors.New("the network has not come back to rest"))
	defer cancel()
	err := lab.Await(ctx, func() error {
		now, err := l.Path(string(before[0]), string(before[len(before)-1]), lab.IPv4)
		if err == nil && weight(l, now) > weight(l, before)+1e-9 {
			return fmt.Errorf("the path is %v, and was %v", now, before)
		}
		return cmp.Or(err, s.Contender.ready(ctx, l))
	})
	if err != nil {
		return err
	}
	if err := awaitLull(ctx, s.IdleCores); err != nil {
		return err
	}
	time.Sleep(afterglow)
	return awaitLull(ctx, s.IdleCores)
}

func weight(l *lab.Lab, path lab.Path) (sum float64) {
	for i := range len(path) - 1 {
		least := math.Inf(1)
		for _, k := range l.Links {
			if k.A == path[i] && k.B == path[i+1] {
				least = min(least, k.AWeight)
			} else if k.B == path[i] && k.A == path[i+1] {
				least = min(least, k.BWeight)
			}
		}
		sum += least
	}
	return sum
}

// awaitLull waits until the routers use about as few cores as they do when idle.
func awaitLull(ctx context.Context, idle float64) error {
	for {
		if cores, err := load(ctx, 200*time.Millisecond); err != nil || cores <= 1.25*idle+0.05 {
			return err
		}
	}
}

// awaitIdle waits until the routers' load has stopped falling, and returns it.
func awaitIdle(ctx context.Context) (cores float64, err error) {
	for last := math.Inf(1); ; last = cores {
		if cores, err = load(ctx, 3*time.Second); err != nil || cores > 0.9*last {
			return cores, err
		}
	}
}

// load returns the cores that all other processes use over some time. In a sandbox
// those are the routers' alone.
func load(ctx context.Context, over time.Duration) (float64, error) {
	start, before := time.Now(), processorTimes()
	select {
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	case <-time.After(over):
	}
	var used time.Duration
	elapsed := time.Since(start)
	for pid, now := range processorTimes() {
		used += now - before[pid]
	}
	return used.Seconds() / elapsed.Seconds(), nil
}

func processorTimes() map[int]time.Duration {
	times := map[int]time.Duration{}
	entries, _ := filepath.Glob("/proc/[1-9]*") // Only a pattern can be wrong.
	for _, entry := range entries {
		pid, _ := strconv.Atoi(filepath.Base(entry))
		// This is how clock_getcpuclockid(3) names the clock of a process.
		var t unix.Timespec
		if pid != os.Getpid() && unix.ClockGettime(int32(^pid<<3|2), &t) == nil {
			times[pid] = time.Duration(t.Nano())
		}
	}
	return times
}
