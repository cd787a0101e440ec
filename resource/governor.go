package resource

import (
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

// A Method is how a plane's processes are confined.
type Method string

// The methods.
const (
	// Cgroup1 also serves a hybrid system, whose controllers are those of version 1.
	Cgroup1 Method = "cgroup1"
	Cgroup2 Method = "cgroup2"
	// Priority is a lower priority, and a watch that kills a plane with too much memory.
	Priority Method = "priority"
)

// A Governor confines the planes of this network namespace's agent.
type Governor struct {
	hierarchy hierarchy
	prefix    string
	undivide  func()

	mu       sync.Mutex
	unusable error // why there are no cgroups
	shares   map[string]*Share
	cgroups  sync.WaitGroup
}

// NewGovernor finds out whether cgroups can be had, and removes those that killed agents
// have left. Call it before any plane's process starts, and Close at the end.
func NewGovernor() *Governor {
	g := &Governor{shares: map[string]*Share{}}
	var namespace unix.Stat_t
	if g.unusable = unix.Stat("/proc/self/ns/net", &namespace); g.unusable != nil {
		return g
	}
	if g.hierarchy, g.unusable = ownHierarchy(); g.unusable != nil {
		return g
	}
	g.prefix = fmt.Sprintf("magnalium-%d-", namespace.Ino)
	g.hierarchy.tidy(g.prefix)
	g.undivide, g.unusable = g.hierarchy.divide(g.prefix)
	return g
}

// Share returns that of a plane, whose name must be fit for a file.
func (g *Governor) Share(plane string) *Share {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.shares[plane] == nil {
		s := &Share{governor: g, plane: plane, changed: make(chan struct{}, 1), leaders: map[int]*leader{}}
		s.Set(Limits{}, Needed)
		g.shares[plane] = s
	}
	return g.shares[plane]
}

func (g *Governor) create(plane string) (*cgroup, error) {
	g.mu.Lock()
	err := g.unusable
	if err == nil {
		g.cgroups.Add(1)
	}
	g.mu.Unlock()
	if err != nil {
		return nil, err
	}
	c, err := g.hierarchy.create(g.prefix + plane)
	if err != nil {
		g.cgroups.Done()
	}
	return c, err
}

func (g *Governor) remove(c *cgroup) {
	c.remove()
	g.cgroups.Done()
}

// Close waits until every process has left its share, and leaves the agent's own cgroup
// as it was found.
func (g *Governor) Close() {
	g.mu.Lock()
	g.unusable = errors.New("the agent is stopping")
	g.mu.Unlock()
	g.cgroups.Wait()
	if g.undivide != nil {
		g.undivide()
	}
}
