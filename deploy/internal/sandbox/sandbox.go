// Package sandbox runs a command of this program in namespaces that vanish with it.
package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/namespace"
)

const (
	// Self is this program, even if its file is deleted or hidden by a mount.
	Self = "/proc/self/exe"

	envSandbox = "MAGNALIUM_SANDBOX"
)

// An ExitError is the status of a process that has given its own reasons. Its
// text is therefore empty.
type ExitError int

func (ExitError) Error() string { return "" }

// ExitCode returns the status.
func (e ExitError) ExitCode() int { return int(e) }

// Inside reports whether this process was started by Run.
func Inside() bool { return os.Getenv(envSandbox) != "" && os.Getpid() == 1 }

// Run runs this program with args as the first process of new mount, network
// and PID namespaces, and of a user namespace if privileges are lacking. However
// that process or this one ends, the kernel removes all that was made inside.
func Run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	cmd := exec.CommandContext(ctx, Self, args...)
	cmd.Args[0] = os.Args[0]
	cmd.Env = append(os.Environ(), envSandbox+"=1")
	cmd.Stdout, cmd.Stderr = stdout, stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWNET | unix.CLONE_NEWPID,
		Pdeathsig:  unix.SIGKILL,
	}
	if !namespace.Privileged() {
		cmd.SysProcAttr.Cloneflags |= unix.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	// Pdeathsig follows the thread that starts the child, not the process.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	started := cmd.Start()
	err := started
	if started == nil {
		err = cmd.Wait()
	}
	var exit *exec.ExitError
	switch {
	case err != nil && ctx.Err() != nil:
		return fmt.Errorf("the %s was interrupted, and has left nothing behind", args[0])
	case started != nil:
		return refused(err, os.ReadFile)
	case errors.As(err, &exit) && exit.Exited():
		return ExitError(exit.ExitCode())
	}
	return err
}

// Furnish gives the sandbox a /run and a /proc of its own.
func Furnish() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return refused(fmt.Errorf("making the mounts private: %w", err), os.ReadFile)
	}
	for _, m := range [][2]string{{"tmpfs", "/run"}, {"proc", "/proc"}} {
		if err := unix.Mount(m[0], m[1], m[0], unix.MS_NOSUID|unix.MS_NODEV, ""); err != nil {
			return refused(fmt.Errorf("mounting %s: %w", m[1], err), os.ReadFile)
		}
	}
	return nil
}

// refused says what a sandbox needs, naming the setting that is in its way.
func refused(cause error, readFile func(string) ([]byte, error)) error {
	remedy := "run it with sudo; in a container, it needs the capabilities SYS_ADMIN, NET_ADMIN and NET_RAW, and seccomp and AppArmor profiles that allow namespaces and mounts"
	for _, s := range []struct{ sysctl, forbids, allows string }{
		{"kernel.apparmor_restrict_unprivileged_userns", "1", "0"},
		{"kernel.unprivileged_userns_clone", "0", "1"},
		{"user.max_user_namespaces", "0", "1000"},
	} {
		value, _ := readFile("/proc/sys/" + strings.ReplaceAll(s.sysctl, ".", "/"))
		if strings.TrimSpace(string(value)) == s.forbids {
			remedy = fmt.Sprintf("run it with sudo, or allow them with `sudo sysctl %s=%s`", s.sysctl, s.allows)
		}
	}
	return fmt.Errorf("this command needs root or unprivileged user namespaces, and was refused (%w): %s", cause, remedy)
}
