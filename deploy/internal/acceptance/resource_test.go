package acceptance

import (
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
)

// lowerPlane is the part of /planes that tells of the resources of the second plane.
type lowerPlane struct {
	Spare        bool
	Rules, Stale int
	Limits       struct {
		By  string
		CPU float64 `json:"cpu_cores"`
	}
	Process struct {
		LastExit string `json:"last_exit"`
	}
}

func (n network) awaitLowerPlane(router, what string, holds func(lowerPlane) bool) (p lowerPlane) {
	n.t.Helper()
	n.eventually(func() error {
		if p = decode[struct{ Planes []lowerPlane }](n, n.get(router, "/planes")).Planes[1]; !holds(p) {
			return fmt.Errorf("the lower plane of %s is %+v, and not %s", router, p, what)
		}
		return nil
	})
	return p
}

// script has the agent run a script as the program of the plane backup.
func (n network) script(router, script string) {
	n.t.Helper()
	n.reload(router, func(c *lab.Config) { c.Planes[1].Command = []string{nettest.Program(n.t, "sh"), "-c", script} })
}

// churn returns a script that moves routes of the plane backup between two neighbours
// for ever.
func (n network) churn(router string, prefixes []netip.Prefix, neighbors ...string) string {
	n.t.Helper()
	var batch strings.Builder
	for _, neighbor := range neighbors {
		tail := fmt.Sprintf("%s table %d", n.via(router, neighbor, lab.IPv4), n.table("backup"))
		for _, p := range prefixes {
			fmt.Fprintln(&batch, "route replace", p, tail)
		}
	}
	return fmt.Sprintf("while :; do %s -force -batch %s 2>/dev/null; done", nettest.Program(n.t, "ip"), labtest.File(n.t, "routes", batch.String()))
}

func TestAnUnrulyPlaneCannotTakeTheAgentDown(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{})
		agent, tr := n.router("a").PID, n.traffic("a", "d")
		stillRoutes := func() {
			t.Helper()
			n.steer("a", "static", "d", "")
			n.settle("a", "d", "delivered by backup: a c d;")
			n.steer("a", "static", "d", "b")
			n.settle("a", "d", "delivered by static: a b d;")
		}

		const routes = 20_000
		n.script("a", n.churn("a", scattered(routes), "b", "c"))
		n.awaitLowerPlane("a", "flooding", func(p lowerPlane) bool { return p.Rules >= routes })
		stillRoutes()

		n.script("a", "for i in 1 2 3 4; do while :; do :; done & done; wait")
		n.awaitLowerPlane("a", "verified to the end", func(p lowerPlane) bool { return p.Stale == 0 && p.Limits.By != "" })
		stillRoutes()

		n.reload("a", func(c *lab.Config) { c.Planes[1].Limits.Memory = "32MB" })
		n.script("a", "exec dd if=/dev/zero of=/dev/null bs=300M")
		n.awaitLowerPlane("a", "killed", func(p lowerPlane) bool { return strings.Contains(p.Process.LastExit, "over its limit of memory") })
		stillRoutes()

		if tr.lostNothing(); n.router("a").PID != agent {
			t.Error("the agent has ended")
		}
	})
}

func TestALowerPlaneShrinksAndReturns(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{})
		n.reload("a", func(c *lab.Config) { c.Planes[1].Limits.CPU = 0.8 })
		n.script("a", "exec sleep 600")
		has := func(spare bool, cores float64) func(lowerPlane) bool {
			return func(p lowerPlane) bool {
				return p.Spare == spare && (p.Limits.CPU == cores || p.Limits.By == "priority")
			}
		}
		n.awaitLowerPlane("a", "shrunk", has(true, 0.2))
		n.steer("a", "static", "d", "")
		n.awaitLowerPlane("a", "restored", has(false, 0.8))
		n.steer("a", "static", "d", "b")
		n.awaitLowerPlane("a", "shrunk again", has(true, 0.2))

		n.reload("a", func(c *lab.Config) { c.Resources.Enabled = new(false) })
		n.awaitLowerPlane("a", "free", func(p lowerPlane) bool { return !p.Spare && p.Limits.By == "off" })
	})
}

// cgroupsOf returns the directories of the cgroups that a router's agent has made.
func (n network) cgroupsOf(namespace uint64) (dirs []string) {
	_ = filepath.WalkDir("/sys/fs/cgroup", func(dir string, e fs.DirEntry, err error) error {
		if err == nil && strings.HasPrefix(path.Base(dir), fmt.Sprintf("magnalium-%d-", namespace)) {
			dirs = append(dirs, dir)
		}
		return nil
	})
	return dirs
}

func TestNoCgroupIsLeftBehind(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{})
		n.script("a", "sleep 600 & wait")
		confined := func(p lowerPlane) bool { return p.Limits.By != "" }
		if by := n.awaitLowerPlane("a", "confined", confined).Limits.By; by == "priority" {
			nettest.Skipf(t, "needs cgroups that it may write")
		}
		// While it is open, no other namespace can have its number.
		namespace, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", n.router("a").PID))
		must(t, err)
		defer namespace.Close()
		info, err := namespace.Stat()
		must(t, err)
		expect := func(when string, some bool) {
			t.Helper()
			if dirs := n.cgroupsOf(info.Sys().(*syscall.Stat_t).Ino); len(dirs) > 0 != some {
				t.Fatalf("%s, the cgroups are %v", when, dirs)
			}
		}
		restart := func() {
			t.Helper()
			must(t, n.StartAgent(n.ctx(), "a"))
			n.awaitLowerPlane("a", "confined", confined)
			expect("while the plane runs", true)
		}

		must(t, n.KillAgent("a"))
		restart()
		must(t, n.StopAgent("a"))
		expect("after a kill, a restart and an exit", false)
		restart()
		must(t, n.KillAgent("a"))
		must(t, n.Down())
		expect("after a kill and the lab's end", false)
	})
}
