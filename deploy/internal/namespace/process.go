package namespace

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// ErrGone says that a process has ended.
var ErrGone = errors.New("the process is not running")

// A Process names one process for ever, although its PID may be used again.
type Process struct {
	PID int `json:"pid"`
	// Started is in clock ticks since boot.
	Started uint64 `json:"started"`
}

// Identify returns the process that has a PID now, or ErrGone.
func Identify(pid int) (Process, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return Process{}, ErrGone
	}
	// The fields are counted from the end of the name, which may hold anything.
	const startTime = 19
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) <= startTime {
		return Process{}, fmt.Errorf("the status of process %d is too short", pid)
	}
	started, err := strconv.ParseUint(string(fields[startTime]), 10, 64)
	return Process{PID: pid, Started: started}, err
}

// open returns a descriptor that cannot come to mean another process.
func (p Process) open() (int, error) {
	fd, err := unix.PidfdOpen(p.PID, 0)
	if now, _ := Identify(p.PID); now != p || p.PID == 0 {
		if err == nil {
			unix.Close(fd)
		}
		return 0, ErrGone
	}
	if errors.Is(err, unix.ESRCH) {
		return 0, ErrGone
	}
	return fd, os.NewSyscallError("pidfd_open", err)
}

// Signal sends sig, or returns ErrGone.
func (p Process) Signal(sig unix.Signal) error {
	fd, err := p.open()
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err = unix.PidfdSendSignal(fd, sig, nil, 0); errors.Is(err, unix.ESRCH) {
		return ErrGone
	}
	return err
}

// Ended waits until the deadline at most, and reports whether p has ended.
// Unlike wait(2) it needs no parenthood.
func (p Process) Ended(deadline time.Time) bool {
	fd, err := p.open()
	if err != nil {
		return errors.Is(err, ErrGone)
	}
	defer unix.Close(fd)
	for {
		timeout := max(0, time.Until(deadline).Milliseconds())
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(timeout))
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}

// Stopped reports whether SIGSTOP has taken hold. Until one thread has had the processor
// to see the signal, the others run on.
func (p Process) Stopped() bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID)) // One that has gone has no state.
	return bytes.Contains(status, []byte("\nState:\tT"))
}

// Net opens the network namespace of p.
func (p Process) Net() (*Net, error) {
	n, err := openPath(fmt.Sprintf("/proc/%d/ns/net", p.PID))
	if err != nil {
		return nil, err
	}
	if now, _ := Identify(p.PID); now != p {
		n.Close()
		return nil, ErrGone
	}
	return n, nil
}

// Processes lists the processes, other than this one, in any of the namespaces.
func Processes(nets ...*Net) ([]Process, error) {
	wanted := make([]os.FileInfo, len(nets))
	for i, n := range nets {
		var err error
		if wanted[i], err = n.file.Stat(); err != nil {
			return nil, err
		}
	}
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return nil, err
	}
	var found []Process
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || pid == os.Getpid() {
			continue
		}
		// Identified first: should the PID change hands now, p is merely gone.
		p, err := Identify(pid)
		if err != nil {
			continue
		}
		in, err := os.Stat(fmt.Sprintf("/proc/%d/ns/net", pid))
		if err == nil && slices.ContainsFunc(wanted, func(w os.FileInfo) bool { return os.SameFile(w, in) }) {
			found = append(found, p)
		}
	}
	return found, nil
}

// Empty ends every other process in the namespaces: by SIGTERM, and by SIGKILL
// for those that outlast patience or start meanwhile.
func Empty(patience time.Duration, nets ...*Net) error {
	const rounds = 5
	// A stopped process sees SIGTERM only once it is continued.
	signals := []unix.Signal{unix.SIGTERM, unix.SIGCONT}
	for round := 0; ; round++ {
		left, err := Processes(nets...)
		if err != nil || len(left) == 0 {
			return err
		}
		if round == rounds {
			return fmt.Errorf("%d processes would not end, among them %d", len(left), left[0].PID)
		}
		for _, p := range left {
			for _, sig := range signals {
				if err := p.Signal(sig); err != nil && !errors.Is(err, ErrGone) {
					return fmt.Errorf("ending process %d: %w", p.PID, err)
				}
			}
		}
		deadline := time.Now().Add(patience)
		for _, p := range left {
			p.Ended(deadline)
		}
		signals = []unix.Signal{unix.SIGKILL}
	}
}
