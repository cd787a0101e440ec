package resource

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const (
	unifiedMount = "30 22 0:28 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw,nsdelegate\n"
	hybridMounts = "32 31 0:29 /docker/1 /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n" +
		"35 31 0:32 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n" +
		"41 31 0:38 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
	hybridMemberships = "4:memory:/a/b\n1:cpu,cpuacct:/docker/1/c\n0::/\n"
)

func TestFindHierarchy(t *testing.T) {
	const service = "/sys/fs/cgroup/system.slice/m.service"
	for _, c := range []struct {
		memberships, mounts string
		want                hierarchy
	}{
		{"0::/system.slice/m.service\n", unifiedMount, hierarchy{Cgroup2, service, service, false}},
		{"0::/\n", unifiedMount, hierarchy{Cgroup2, "/sys/fs/cgroup", "/sys/fs/cgroup", true}},
		{hybridMemberships, hybridMounts, hierarchy{Cgroup1, "/sys/fs/cgroup/cpu,cpuacct/c", "/sys/fs/cgroup/memory/a/b", false}},
		{"0::/../outside\n", unifiedMount, hierarchy{}},
		{"4:memory:/\n1:cpu,cpuacct:/docker/2\n", hybridMounts, hierarchy{}},
		{"0::/\n", "22 1 0:5 / /sys rw - sysfs sysfs rw\n", hierarchy{}},
	} {
		if got, err := findHierarchy(c.memberships, c.mounts); got != c.want || (err == nil) != (c.want.method != "") {
			t.Errorf("%q gives %+v and %v, want %+v", c.memberships, got, err, c.want)
		}
	}
}

func FuzzFindHierarchy(f *testing.F) {
	f.Add(hybridMemberships, hybridMounts)
	f.Add("0::/a\n", unifiedMount)
	f.Fuzz(func(t *testing.T, memberships, mounts string) {
		if h, err := findHierarchy(memberships, mounts); err == nil && (h.cpu == "" || h.memory == "") {
			t.Errorf("a hierarchy lacks a directory: %+v", h)
		}
	})
}

// Plain files stand in for the kernel's here, since a machine has the controllers in
// only one version. The tests with real processes use that one.
func TestVersion2Files(t *testing.T) {
	own := t.TempDir()
	h := hierarchy{Cgroup2, own, own, true}
	put := func(path, text string) {
		path = filepath.Join(own, path)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, []byte(text), 0o600))
	}
	expect := func(path, want string) {
		t.Helper()
		if got := strings.Join(words(own, path), " "); got != want {
			t.Errorf("%s holds %q, want %q", path, got, want)
		}
	}
	self := strings.TrimPrefix(procDir(os.Getpid()), "/proc/")
	for _, file := range []string{"cgroup.subtree_control", "agent/cgroup.procs", "p/cpu.max", "p/cpu.weight", "p/memory.max", "p/memory.low"} {
		put(file, "")
	}
	for _, state := range [][2]string{{"cpu pids", self}, {"cpu memory", self + "\n0"}} {
		put("cgroup.controllers", state[0])
		put("cgroup.procs", state[1])
		if _, err := h.divide("agent"); err == nil {
			t.Errorf("a cgroup with the controllers and processes %q was divided", state)
		}
	}
	put("cgroup.procs", self)
	undo, err := h.divide("agent")
	must(t, err)
	expect("agent/cgroup.procs", self)
	expect("cgroup.subtree_control", "+cpu +memory")

	c, err := h.create("p")
	must(t, err)
	must(t, c.set(Limits{2, 4e8}.InForce(true), Idle))
	expect("p/cpu.max", "10000 20000")
	expect("p/cpu.weight", "3")
	expect("p/memory.max", "400000000")
	expect("p/memory.low", "100000000")
	put("p/memory.events", "oom 3\noom_kill 2\n")
	if got := c.kills(); got != 2 {
		t.Errorf("%d kills are counted, want 2", got)
	}
	c.remove()
	undo()
	expect("cgroup.subtree_control", "-cpu -memory")
}
