package acceptance

import (
	"errors"
	"fmt"
	"net/netip"
	"syscall"
	"testing"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/nettest"
)

func TestTwoPortsTakeDifferentPlanes(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{})
		// Until static is verified, any next hop of the feed comes first.
		n.settle("a", "d", "static: a b d; static ok;")
		n.preferFeed()
		for _, f := range families {
			dst := n.router("d").Addr(f)
			expect := func(port uint16, plane, by string) {
				t.Helper()
				n.awaitTrace("a", fmt.Sprintf("dst=%v&proto=udp&dport=%d", dst, port), fmt.Sprintf("delivered by %s: a %s d;", plane, by))
				must(t, contains(n.ip("a", "route get %v ipproto udp dport %d", dst, port), " dev "+n.device("a", by)+" "))
				n.arrives("a", "d", netip.AddrPortFrom(dst, port), n.device("d", by))
			}
			n.feed("a", "+ %v c", dst)
			n.feed("c", "+ %v proto udp dport 5000 d", dst)
			expect(5000, "feed", "c")
			expect(5001, "static", "b")
			expect(4999, "static", "b")

			n.feed("c", "replace\n+ %v d\n+ %[1]v proto udp dport 5000 priority 1 drop\ncommit", dst)
			expect(5000, "static", "b")
			expect(5001, "feed", "c")
			n.feed("a", "- %v", dst)
			expect(5001, "static", "b")
		}
	})
}

func TestHostBitsFromAFeedAreMasked(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{})
		n.preferFeed()
		n.feed("a", "+ 10.36.149.229/6 c\n+ fd00::99/16 c")
		n.feed("c", "+ 10.36.149.229/6 d\n+ fd00::99/16 d")
		n.settle("a", "d", "delivered by feed: a c d;")
		n.reaches("a", "d", n.device("d", "c"))
		if refused := n.metric("a", "kernel_errors_total"); refused != 0 {
			t.Errorf("the kernel refused %v requests", refused)
		}
	})
}

func TestRenamedPlaneKeepsItsFeed(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{})
		n.preferFeed()
		for i := range 10 {
			n.feed("a", "+ %v b", n.router("b").Address)
			n.reload("a", func(c *lab.Config) { c.Planes[0].Name += "x" })
			if events := n.get("a", "/events"); contains(events, `"kind":"problem"`) == nil {
				t.Fatalf("after %d renames: %s", i+1, events)
			}
		}
	})
}

// process waits until the command of a's first plane runs, and not as the process old.
func (n network) process(old int) (pid int) {
	n.t.Helper()
	n.eventually(func() error {
		p := decode[planesDoc](n, n.get("a", "/planes")).Planes[0].Process
		if p == nil || p.PID == 0 || p.PID == old {
			return fmt.Errorf("the process is %+v", p)
		}
		pid = p.PID
		return nil
	})
	return pid
}

func (n network) awaitGone(pid int) {
	n.t.Helper()
	n.eventually(func() error {
		if !errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) {
			return fmt.Errorf("process %d still runs", pid)
		}
		return nil
	})
}

func TestCommandIsRestarted(t *testing.T) {
	isolate(t, func(t *testing.T) {
		sleep := nettest.Program(t, "sleep")
		n := up(t, "a b\n", lab.Settings{})
		tr := n.traffic("a", "b")
		n.reload("a", func(c *lab.Config) { c.Planes[0].Command = []string{"/no/such/daemon"} })
		n.awaitText("a", "/healthz", "plane static: its command is not running", "/no/such/daemon")

		n.reload("a", func(c *lab.Config) { c.Planes[0].Command = []string{sleep, "600"} })
		first := n.process(0)
		must(t, syscall.Kill(first, syscall.SIGKILL))
		second := n.process(first)
		n.awaitMetric("a", `plane_restarts_total{plane="static"}`, 1)

		n.reload("a", func(c *lab.Config) { c.Repair = false })
		if now := n.process(0); now != second {
			t.Errorf("an unrelated reload replaced process %d by %d", second, now)
		}
		n.reload("a", func(c *lab.Config) { c.Planes[0].Command[1] = "601" })
		third := n.process(second)
		n.awaitGone(second)
		must(t, n.StopAgent("a"))
		n.awaitGone(third)
		tr.lostNothing()
	})
}

// Two copies of a daemon would fight over its sockets and its table.
func TestRenamedPlaneWaitsForItsOldCommand(t *testing.T) {
	isolate(t, func(t *testing.T) {
		const lingering = `trap 'sleep 0.3; exit' TERM; echo ready >&2; sleep 600 & wait`
		n := up(t, "a b\n", lab.Settings{})
		n.reload("a", func(c *lab.Config) { c.Planes[0].Command = []string{nettest.Program(t, "sh"), "-c", lingering} })
		old := n.process(0)
		n.awaitLog("a", "ready")
		n.reload("a", func(c *lab.Config) { c.Planes[0].Name = "renamed" })
		n.process(old)
		if syscall.Kill(old, 0) == nil {
			t.Error("the new command started beside the old one")
		}
	})
}
