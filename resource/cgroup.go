package resource

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// cpuPeriod, in microseconds, is the longest that a plane which has used up its
	// time must wait. It is well below any interval between hellos.
	cpuPeriod = 20_000
	// idleLightness divides an idle plane's weight. It has work to do just when the agent has a
	// failure to deal with.
	idleLightness = 32
	// emptyWait bounds the wait for killed processes to leave a cgroup.
	emptyWait = 2 * time.Second
)

// cgroupName matches the names that we give: after the network namespace, which holds
// one agent at most, comes a plane's name, or nothing for the agent itself.
var cgroupName = regexp.MustCompile(`^magnalium-[0-9]+-`)

// A cgroup is one of ours: a directory in each hierarchy. Each is locked for as long as
// its agent lives, which tells it from one that a killed agent has left.
type cgroup struct {
	method      Method
	cpu, memory string
	locked      []*os.File
}

func (h hierarchy) create(name string) (*cgroup, error) {
	c := &cgroup{method: h.method, cpu: filepath.Join(h.cpu, name), memory: filepath.Join(h.memory, name)}
	for _, dir := range slices.Compact([]string{c.cpu, c.memory}) {
		lock, err := makeLocked(dir)
		if err != nil {
			c.remove()
			return nil, err
		}
		c.locked = append(c.locked, lock)
	}
	return c, nil
}

// makeLocked tries a few times, since another agent may tidy the directory away
// before it is locked.
func makeLocked(dir string) (lock *os.File, err error) {
	for range 5 {
		if err = os.Mkdir(dir, 0o755); err != nil && !errors.Is(err, os.ErrExist) {
			break
		}
		if lock, err = lockDir(dir); err == nil {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return lock, err
}

func lockDir(dir string) (*os.File, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, errors.Join(fmt.Errorf("%s is in use: %w", dir, err), f.Close())
	}
	opened, _ := f.Stat()
	if named, err := os.Stat(dir); err != nil || !os.SameFile(opened, named) {
		return nil, errors.Join(fmt.Errorf("%s was removed", dir), f.Close())
	}
	return f, nil
}

// write sets one of the kernel's files, and never creates one.
func write(dir, file, value string) error {
	f, err := os.OpenFile(filepath.Join(dir, file), os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteString(value)
	return errors.Join(err, f.Close())
}

// words returns those of one of the kernel's files, or none if it cannot be read.
func words(path ...string) []string {
	text, _ := os.ReadFile(filepath.Join(path...))
	return strings.Fields(string(text))
}

// set applies limits that are in force. A needed plane weighs as much as the agent. The
// hard limit on memory never shrinks, since that would kill the plane: a spare one is
// only the first to be reclaimed from. The errors that are ignored are those of files
// which a kernel may lack.
func (c *cgroup) set(l Limits, need Need) error {
	quota, memory := strconv.Itoa(int(l.CPU*cpuPeriod)), strconv.FormatInt(l.Memory, 10)
	parts, lighter := [...]int{1, shrinkage, shrinkage}[need], [...]int{1, shrinkage, idleLightness}[need]
	kept := strconv.FormatInt(l.Memory/int64(parts), 10)
	if c.method == Cgroup2 {
		_ = write(c.cpu, "cpu.max", fmt.Sprint(quota, " ", cpuPeriod))
		_ = write(c.memory, "memory.low", kept)
		_ = write(c.memory, "memory.swap.max", "0")
		return errors.Join(write(c.cpu, "cpu.weight", strconv.Itoa(100/lighter)), write(c.memory, "memory.max", memory))
	}
	_ = write(c.cpu, "cpu.cfs_period_us", strconv.Itoa(cpuPeriod))
	if write(c.cpu, "cpu.cfs_quota_us", quota) != nil {
		_ = write(c.cpu, "cpu.cfs_quota_us", "-1") // The agent's own quota is tighter, and holds here too.
	}
	_ = write(c.memory, "memory.soft_limit_in_bytes", kept)
	_ = write(c.memory, "memory.swappiness", "0")
	return errors.Join(write(c.cpu, "cpu.shares", strconv.Itoa(1024/lighter)), write(c.memory, "memory.limit_in_bytes", memory))
}

func (c *cgroup) add(pid int) error {
	for _, dir := range c.locked {
		if err := write(dir.Name(), "cgroup.procs", strconv.Itoa(pid)); err != nil && !errors.Is(err, unix.ESRCH) {
			return err
		}
	}
	return nil
}

// kills counts the processes that were killed for want of memory.
func (c *cgroup) kills() int {
	file := "memory.oom_control"
	if c.method == Cgroup2 {
		file = "memory.events"
	}
	all, n := words(c.memory, file), 0
	if i := slices.Index(all, "oom_kill"); i >= 0 && i+1 < len(all) {
		n, _ = strconv.Atoi(all[i+1])
	}
	return n
}

func (c *cgroup) remove() {
	for _, dir := range c.locked {
		killAndRemove(dir.Name())
		_ = dir.Close()
	}
}

func killAndRemove(dir string) {
	for end := time.Now().Add(emptyWait); errors.Is(unix.Rmdir(dir), unix.EBUSY) && time.Now().Before(end); {
		for _, word := range words(dir, "cgroup.procs") {
			// A process of another PID namespace is listed as 0, which kill takes for our group.
			if pid, _ := strconv.Atoi(word); pid > 0 && pid != os.Getpid() {
				_ = unix.Kill(pid, unix.SIGKILL)
			}
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// Tidy removes the empty cgroups that killed agents have left beneath the caller's own.
func Tidy() {
	if h, err := ownHierarchy(); err == nil {
		h.tidy("")
	}
}

// tidy also ends the processes in the cgroups with our prefix, if that is not "". They
// are what the planes of this namespace's last agent had started.
func (h hierarchy) tidy(prefix string) {
	for _, parent := range slices.Compact([]string{h.cpu, h.memory}) {
		entries, _ := os.ReadDir(parent)
		for _, e := range entries {
			if !e.IsDir() || !cgroupName.MatchString(e.Name()) {
				continue
			}
			lock, err := lockDir(filepath.Join(parent, e.Name()))
			if err != nil {
				continue
			}
			if prefix != "" && strings.HasPrefix(e.Name(), prefix) {
				killAndRemove(lock.Name())
			} else {
				_ = unix.Rmdir(lock.Name())
			}
			_ = lock.Close()
		}
	}
}
