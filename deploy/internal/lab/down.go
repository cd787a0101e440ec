package lab

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/namespace"
	"github.com/magnalium/magnalium/resource"
)

// Down removes the lab of that name, however much of it was built, and reports
// whether there was one. It ends every process in the lab's namespaces.
func Down(name string) (found bool, err error) { return down(name, "") }

// Down removes this lab as the function Down does, but never a later one of its name.
func (l *Lab) Down() error {
	_, err := down(l.Name, l.owner)
	return err
}

func down(name, owner string) (found bool, err error) {
	if err := checkName(name); err != nil {
		return false, err
	}
	dir := filepath.Join(Root, name)
	unlock, err := lock(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer unlock()

	l, err := Open(name)
	switch {
	case errors.Is(err, ErrNoLab):
		// The state is the first thing built, so there is nothing else.
	case err != nil:
		return true, err
	case owner != "" && owner != l.owner:
		return false, nil
	default:
		if err := l.dismantle(); err != nil {
			return true, err
		}
	}
	return true, os.RemoveAll(dir)
}

func (l *Lab) dismantle() error {
	routers := l.Routers
	if l.Fabric != nil {
		routers = slices.Concat(routers, l.Hosts().Routers)
	}
	var nets []*namespace.Net
	for _, r := range routers {
		if ns := l.ownNamespace(r); ns != nil {
			defer ns.Close()
			nets = append(nets, ns)
		}
	}
	if err := namespace.Empty(patience, nets...); err != nil {
		return err
	}
	resource.Tidy() // An agent that was killed has left its cgroups.
	var errs []error
	for _, r := range routers {
		errs = append(errs, namespace.Remove(r.Netns, l.owner))
	}
	if l.Medium != nil {
		errs = append(errs, namespace.Remove(l.Medium.Netns, l.owner))
	}
	// These two say that the binary is a copy, or was never kept.
	if err := unix.Unmount(l.Binary(), unix.MNT_DETACH); !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) {
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// ownNamespace opens the namespace that this lab made for r, if there is one.
// Should it have lost its name, the agent still leads to it.
func (l *Lab) ownNamespace(r Router) *namespace.Net {
	ours := func(ns *namespace.Net, err error) *namespace.Net {
		if err != nil {
			return nil
		}
		if owner, _ := ns.Owner(); owner != l.owner {
			ns.Close()
			return nil
		}
		return ns
	}
	if ns := ours(namespace.Open(r.Netns)); ns != nil {
		return ns
	}
	agent, err := l.agent(r)
	if err != nil {
		return nil
	}
	return ours(agent.Net())
}
