package resource

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A hierarchy is this process's own cgroup, for the two controllers. In version 2 they
// are one directory.
type hierarchy struct {
	method      Method
	cpu, memory string
	// top is set if a version 2 cgroup is the highest that we can see, as in a container.
	top bool
}

func ownHierarchy() (hierarchy, error) {
	memberships, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return hierarchy{}, err
	}
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return hierarchy{}, err
	}
	return findHierarchy(string(memberships), string(mounts))
}

// findHierarchy reads the text of a process's cgroup and mountinfo files.
func findHierarchy(memberships, mounts string) (hierarchy, error) {
	// Both maps are by controller, which is "" in version 2.
	own, dirs, top := map[string]string{}, map[string]string{}, false
	for line := range strings.Lines(memberships) {
		if fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3); len(fields) == 3 {
			for controller := range strings.SplitSeq(fields[1], ",") {
				own[controller] = fields[2]
			}
		}
	}
	for line := range strings.Lines(mounts) {
		before, after, _ := strings.Cut(line, " - ")
		mount, system := strings.Fields(before), strings.Fields(after)
		if len(mount) < 5 || len(system) < 3 || system[0] != "cgroup" && system[0] != "cgroup2" {
			continue
		}
		controllers := []string{""}
		if system[0] == "cgroup" {
			controllers = strings.Split(system[2], ",")
		}
		for _, controller := range controllers {
			path, member := own[controller]
			// A cgroup outside our namespace's is written with "..", which Rel would drop.
			if below, err := filepath.Rel(mount[3], path); member && err == nil && filepath.IsLocal(below) && !strings.Contains(path+mount[3], "/..") {
				dirs[controller] = filepath.Join(mount[4], below)
				top = top || controller == "" && below == "."
			}
		}
	}
	switch {
	case dirs["cpu"] != "" && dirs["memory"] != "":
		return hierarchy{method: Cgroup1, cpu: dirs["cpu"], memory: dirs["memory"]}, nil
	case dirs[""] != "":
		return hierarchy{Cgroup2, dirs[""], dirs[""], top}, nil
	}
	return hierarchy{}, errors.New("the cgroups of the cpu and memory controllers are not mounted")
}

func (h hierarchy) lists(file string) bool {
	controllers := words(h.cpu, file)
	return slices.Contains(controllers, "cpu") && slices.Contains(controllers, "memory")
}

// delegated reports whether the service manager has left the cgroup to us. It could not
// run a reload command in one that we had divided without its knowledge.
func (h hierarchy) delegated() bool {
	return h.top || slices.ContainsFunc([]string{"trusted.delegate", "user.delegate"}, func(name string) bool {
		_, err := unix.Getxattr(h.cpu, name, nil)
		return err == nil
	})
}

// divide lets the cgroup have children with limits, and returns what undoes that. In
// version 2 such a cgroup can hold no process, so the agent moves to a child itself.
func (h hierarchy) divide(name string) (undo func(), err error) {
	self := strconv.Itoa(os.Getpid())
	switch {
	case h.method == Cgroup1 || h.lists("cgroup.subtree_control"):
		return func() {}, nil
	case !h.lists("cgroup.controllers") || !h.delegated():
		return nil, fmt.Errorf("the cpu and memory controllers are not delegated to %s", h.cpu)
	case !slices.Equal(words(h.cpu, "cgroup.procs"), []string{self}):
		return nil, fmt.Errorf("other processes share %s", h.cpu)
	}
	leaf, err := h.create(name)
	if err != nil {
		return nil, err
	}
	undo = func() {
		_ = write(h.cpu, "cgroup.subtree_control", "-cpu -memory")
		_ = write(h.cpu, "cgroup.procs", self)
		_ = unix.Rmdir(leaf.cpu)
		_ = leaf.locked[0].Close()
	}
	if err = leaf.add(os.Getpid()); err == nil {
		err = write(h.cpu, "cgroup.subtree_control", "+cpu +memory")
	}
	if err != nil {
		undo()
		return nil, err
	}
	return undo, nil
}
