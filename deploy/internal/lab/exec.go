package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/namespace"
)

func (l *Lab) openNamespace(router string) (*namespace.Net, error) {
	r, err := l.Router(router)
	if err != nil {
		return nil, err
	}
	return namespace.Open(r.Netns)
}

// Do calls f in a router's namespace. The sockets that f opens and the processes
// that it starts stay there; goroutines that it starts are outside.
func (l *Lab) Do(router string, f func() error) error {
	ns, err := l.openNamespace(router)
	if err != nil {
		return err
	}
	defer ns.Close()
	return ns.Do(f)
}

// Netlink calls f, as Do does, with a handle on the router's kernel.
func (l *Lab) Netlink(router string, f func(*netlink.Handle) error) error {
	return l.Do(router, func() error {
		h, err := netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer h.Close()
		return f(h)
	})
}

// Exec replaces this process with a command on a router, so that the terminal,
// signals and the exit status are the command's own. The lab's magnalium comes
// first in its PATH, and in a fabric Open vSwitch's tools find the router's bridge.
// Exec returns only if it fails.
func (l *Lab) Exec(router string, command []string) error {
	if len(command) == 0 {
		return errors.New("there is no command to run")
	}
	search := filepath.Dir(l.Binary())
	if inherited := os.Getenv("PATH"); inherited != "" {
		search += string(filepath.ListSeparator) + inherited
	}
	if err := os.Setenv("PATH", search); err != nil {
		return err
	}
	r, err := l.Router(router)
	if err != nil {
		return err
	}
	env := os.Environ()
	if l.Fabric != nil {
		// Of two settings of a variable, most programs take the first.
		env = slices.DeleteFunc(env, func(setting string) bool {
			return strings.HasPrefix(setting, "OVS_") && strings.Contains(setting, "DIR=")
		})
		env = append(env, l.Switch(r).Env()...)
	}
	return l.Do(router, func() error {
		program, err := exec.LookPath(command[0])
		if err != nil {
			return err
		}
		showOwnDevices()
		return fmt.Errorf("running %s: %w", program, unix.Exec(program, command, env))
	})
}

// showOwnDevices gives this thread a /sys that lists the interfaces of its
// namespace. Where a container forbids that, commands still run.
func showOwnDevices() {
	if unix.Unshare(unix.CLONE_NEWNS) == nil && unix.Mount("", "/", "", unix.MS_SLAVE|unix.MS_REC, "") == nil {
		_ = unix.Mount("sysfs", "/sys", "sysfs", 0, "")
	}
}
