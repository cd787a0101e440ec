// Package namespace manages named network namespaces, in the way that `ip netns`
// expects, and the processes in them.
package namespace

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const dir = "/run/netns"

// A Net is an open network namespace, which lasts at least until Close.
type Net struct{ file *os.File }

// Privileged reports whether this process may make and configure namespaces.
func Privileged() bool {
	const needed = 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&needed == needed
}

// Exists reports whether a namespace has that name.
func Exists(name string) bool {
	_, err := os.Lstat(filepath.Join(dir, name))
	return err == nil
}

// Create makes a namespace with loopback up, and fails if the name is in use.
// The owner becomes loopback's alias before the namespace gets its name, so even
// after a crash there is no doubt whose it is.
func Create(name, owner string) error {
	if err := shareDir(); err != nil {
		return fmt.Errorf("preparing %s: %w", dir, err)
	}
	path := filepath.Join(dir, name)
	point, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return err
	}
	point.Close()
	err = onSpareThread(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return err
		}
		lo, err := netlink.LinkByName("lo")
		if err != nil {
			return err
		}
		if err := errors.Join(netlink.LinkSetAlias(lo, owner), netlink.LinkSetUp(lo)); err != nil {
			return err
		}
		return unix.Mount("/proc/thread-self/ns/net", path, "", unix.MS_BIND, "")
	})
	if err != nil {
		return errors.Join(fmt.Errorf("making the namespace %s: %w", name, err), os.Remove(path))
	}
	return nil
}

// shareDir makes dir a shared mount. Otherwise a later `ip netns add` would
// mount over our namespaces, and they could not be removed.
func shareDir() error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	share := func() error { return unix.Mount("", dir, "", unix.MS_SHARED|unix.MS_REC, "") }
	if err := share(); !errors.Is(err, unix.EINVAL) {
		return err
	}
	if err := unix.Mount(dir, dir, "", unix.MS_BIND|unix.MS_REC, ""); err != nil {
		return err
	}
	return share()
}

// Remove takes the name from a namespace that owner made, or from one that was
// never finished. It leaves anybody else's alone.
func Remove(name, owner string) error {
	n, err := Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer n.Close()
	var mounted unix.Statfs_t
	if err := unix.Fstatfs(n.FD(), &mounted); err != nil {
		return err
	}
	if mounted.Type == unix.NSFS_MAGIC {
		if actual, err := n.Owner(); err != nil || actual != owner {
			return err
		}
		if err := unix.Unmount(n.file.Name(), unix.MNT_DETACH); err != nil {
			return fmt.Errorf("removing the namespace %s: %w", name, err)
		}
	}
	return os.Remove(n.file.Name())
}

// Open opens the namespace of that name.
func Open(name string) (*Net, error) { return openPath(filepath.Join(dir, name)) }

func openPath(path string) (*Net, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	return &Net{file}, nil
}

// Close releases the namespace.
func (n *Net) Close() { n.file.Close() }

// FD returns a descriptor that is valid until Close.
func (n *Net) FD() int { return int(n.file.Fd()) }

// Owner returns what was given to Create.
func (n *Net) Owner() (owner string, err error) {
	err = n.Do(func() error {
		lo, err := netlink.LinkByName("lo")
		if err == nil {
			owner = lo.Attrs().Alias
		}
		return err
	})
	return owner, err
}

// Do calls f on a thread in the namespace. The sockets that f opens and the
// processes that it starts stay there; goroutines that it starts are outside.
func (n *Net) Do(f func() error) error {
	return onSpareThread(func() error {
		if err := unix.Setns(n.FD(), unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("entering %s: %w", n.file.Name(), err)
		}
		return f()
	})
}

// onSpareThread calls f on a thread that ends with it. That is never the main
// thread, which cannot end, and whose namespace counts as the whole process's.
func onSpareThread(f func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			defer runtime.UnlockOSThread()
			result <- onSpareThread(f)
			return
		}
		// A test's Fatal ends the goroutine without returning.
		err := errors.New("the function did not return")
		defer func() { result <- err }()
		err = f()
	}()
	return <-result
}
