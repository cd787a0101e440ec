package cp

import (
	"bufio"
	"context"
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/rtnl"
)

const (
	firstBackOff = 100 * time.Millisecond
	maxBackOff   = 30 * time.Second
	// healthyRun is how long a process must last for the back-off to start afresh.
	healthyRun = 10 * time.Second
	// stopGrace is the time between SIGTERM and SIGKILL.
	stopGrace = 3 * time.Second
	// outputLinger bounds the wait for output after an exit, because a process
	// that left the group may hold the pipe for ever.
	outputLinger = 200 * time.Millisecond
)

// A Command is a plane's program, to be kept running.
type Command struct {
	// Argv is the program and its arguments. No shell reads them.
	Argv []string
	// Env holds NAME=VALUE pairs that are added to this process's environment.
	Env []string
	// Stdin, unless nil, is a file that the program finds as its standard input.
	Stdin []byte
	// Log takes the program's output. Nil means the default logger.
	Log *slog.Logger
	// HangUp has SIGHUP sent to the program for each value. One that comes while the
	// program is not running is dropped, since its next start reads everything anyway.
	// One that comes before its first output waits for that, or until it has run for
	// 10 s, since the signal would end a program that has no handler yet.
	HangUp <-chan struct{}
}

// A Process is the state of a Command.
type Process struct {
	// PID is 0 while the program is not running.
	PID int
	// Restarts counts the attempts to start it after the first.
	Restarts int
	// LastExit says how it last ended, or why it could not start.
	LastExit string
}

// Run runs the program in a process group of its own, and starts it again
// whenever it ends, after a wait that doubles from 100 ms to 30 s. It calls
// report with each change. When ctx ends the group gets SIGTERM, and SIGKILL 3 s
// later, and Run returns once the program is reaped.
//
// If this process dies the kernel kills the program, unless that has changed its
// user or group. The program's own children are not reached in that way.
func (c Command) Run(ctx context.Context, report func(Process)) {
	if c.Log == nil {
		c.Log = slog.Default()
	}
	out := &outputLog{log: c.Log}
	var state Process
	var wait time.Duration
	for ; ctx.Err() == nil; state.Restarts++ {
		began := time.Now()
		err := c.runOnce(ctx, out, func(pid int) {
			state.PID = pid
			report(state)
		})
		state.PID, state.LastExit = 0, "exit status 0"
		if err != nil {
			state.LastExit = err.Error()
		}
		report(state)
		if ctx.Err() == nil {
			wait = nextBackOff(wait, time.Since(began))
			c.Log.Warn("the plane's program is not running", "cause", state.LastExit, "retry_in", wait)
			rtnl.Pause(ctx, wait)
		}
	}
}

func nextBackOff(last, ran time.Duration) time.Duration {
	if ran >= healthyRun {
		return firstBackOff
	}
	return min(max(2*last, firstBackOff), maxBackOff)
}

// runOnce runs the program to its end, and leaves nothing of its group behind.
func (c Command) runOnce(ctx context.Context, out *outputLog, started func(pid int)) error {
	if len(c.Argv) == 0 {
		return errors.New("the command is empty")
	}
	// The parent-death signal comes when the thread that forked ends, so no other
	// goroutine may take this thread and end it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	input, err := memoryFile(c.Stdin)
	if err != nil {
		return err
	}
	defer input.Close()
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	defer r.Close()
	cmd := exec.Command(c.Argv[0], c.Argv[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.Env = w, w, append(os.Environ(), c.Env...)
	if input != nil {
		cmd.Stdin = input
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	for range len(c.HangUp) {
		<-c.HangUp
	}
	err = cmd.Start()
	_ = w.Close()
	if err != nil {
		return err
	}
	logged, reaped := make(chan struct{}), make(chan struct{})
	begun := time.NewTimer(healthyRun)
	go func() {
		defer close(logged)
		output := bufio.NewReaderSize(&outputPipe{file: r}, maxOutputLine)
		if _, err := output.Peek(1); err == nil {
			begun.Reset(0)
		}
		out.copy(output)
	}()
	go func() {
		defer close(reaped)
		err = cmd.Wait()
	}()
	group := -cmd.Process.Pid
	started(cmd.Process.Pid)

	var hangUp <-chan struct{}
	for running := true; running; {
		select {
		case <-begun.C:
			hangUp = c.HangUp
		case <-hangUp:
			_ = cmd.Process.Signal(syscall.SIGHUP)
		case <-reaped:
			running = false
		case <-ctx.Done():
			terminate(group)
			running = false
		}
	}
	_ = syscall.Kill(group, syscall.SIGKILL)
	_ = cmd.Process.Kill() // It may have left its group.
	<-reaped
	_ = r.SetReadDeadline(time.Now().Add(outputLinger))
	<-logged
	return err
}

// memoryFile returns a file with some content, or nil for nil. Unlike a pipe it can
// be opened and read again, and it needs no writable file system.
func memoryFile(content []byte) (*os.File, error) {
	if content == nil {
		return nil, nil
	}
	fd, err := unix.MemfdCreate("input", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), "input")
	if _, err := f.WriteAt(content, 0); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// terminate asks a process group to end, and waits until it has or stopGrace is over.
func terminate(group int) {
	_ = syscall.Kill(group, syscall.SIGTERM)
	_ = syscall.Kill(group, syscall.SIGCONT)
	for deadline := time.Now().Add(stopGrace); syscall.Kill(group, 0) == nil && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
}
