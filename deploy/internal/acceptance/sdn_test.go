package acceptance

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/namespace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

// The controller is on a. The way to e is a b d e, and else round by c and f.
const looped = "a b\nb d\nd e\na c\nc f\nf g\ng d\nb c 5\ne g 5\n"

const byB, byC = "delivered by sdn: a b d e; sdn ok;", "delivered by sdn: a c f g d e; sdn ok;"

func (n network) bundled(router, command string) (p namespace.Process) {
	n.t.Helper()
	n.eventually(func() (err error) {
		p, err = n.Process(router, command)
		return err
	})
	return p
}

// kill waits until the agent has started the process again.
func (n network) kill(router, command string) {
	n.t.Helper()
	old := n.bundled(router, command)
	must(n.t, old.Signal(syscall.SIGKILL))
	n.eventually(func() error {
		if n.bundled(router, command) == old {
			return fmt.Errorf("the %s of %s has not ended", command, router)
		}
		return nil
	})
}

func (n network) converged(plane string) {
	n.t.Helper()
	n.eventually(func() error { return n.Converged(n.ctx(), plane) })
}

// frames counts what has been sent on all links.
func (n network) frames() (sum uint64) {
	n.t.Helper()
	for _, r := range n.Routers {
		must(n.t, n.Netlink(string(r.Name), func(h *netlink.Handle) error {
			links, err := h.LinkList()
			for _, l := range links {
				if l.Type() == "veth" {
					sum += l.Attrs().Statistics.TxPackets
				}
			}
			return err
		}))
	}
	return sum
}

// controlled proves that the controller reaches every switch now, since only it can
// give them a route to a new prefix.
func (n network) controlled(fresh *netip.Addr) {
	n.t.Helper()
	*fresh = fresh.Next()
	n.own("a", netip.PrefixFrom(*fresh, 32))
	for _, r := range n.Routers[1:] {
		n.awaitTrace(string(r.Name), "dst="+fresh.String(), "delivered by sdn")
	}
}

func TestBundledSDNAloneSurvivesFaults(t *testing.T) {
	for name, s := range map[string]lab.Settings{
		"reactive":          {Bootstrap: sdn.Reactive},
		"proactive":         {Bootstrap: sdn.Proactive},
		"conform":           {Bootstrap: sdn.ConForm},
		"conform with CTIB": {Bootstrap: sdn.ConForm, CTIB: "un"},
	} {
		t.Run(name, func(t *testing.T) {
			isolate(t, func(t *testing.T) {
				s.Planes, s.NoRepair, s.Hello, s.Grace = []string{"sdn"}, true, quickHello, new(time.Minute)
				started := time.Now()
				n := up(t, looped, s)
				fresh := netip.MustParseAddr("192.0.2.0")
				n.settle("a", "e", byB)

				// b is the parent of d and e in every tree.
				_, err := n.CutSilently(lab.Span{A: "b", B: "d"})
				must(t, err)
				n.settle("a", "e", byC)
				n.converged("sdn")
				n.mend("b", "d")
				n.settle("a", "e", byB)

				// A storm would send as many in a blink.
				const framesASecond = 200
				if frames, most := n.frames(), framesASecond*float64(len(n.Links))*(1+time.Since(started).Seconds()); float64(frames) > most {
					t.Errorf("%d frames were sent, which is above %.0f", frames, most)
				}

				tr := n.traffic("a", "e")
				must(t, n.KillAgent("b"))
				must(t, n.StartAgent(n.ctx(), "b"))
				n.converged("sdn")
				n.kill("d", "switch")
				n.kill("a", "controller")
				n.controlled(&fresh)
				n.settle("a", "e", byB)
				tr.lostNothing()

				n.cut("d", "b")
				n.settle("a", "e", byC)
			})
		})
	}
}

func TestControllerHonoursThePolicyAndIsNotDenied(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, looped, lab.Settings{Planes: []string{"sdn"}, NoRepair: true})
		controller, e := n.bundled("a", "controller"), n.router("e")
		for _, r := range n.Routers {
			n.reload(string(r.Name), func(c *lab.Config) {
				c.Policy = []lab.Requirement{
					{Name: "no-tcp", Match: lab.Match{Proto: []string{"tcp"}}, Deny: true},
					{Name: "inspect", From: []ident.Router{"a"}, Via: []ident.Router{"f"}, Match: lab.Match{
						Dst: []netip.Prefix{e.Prefix(lab.IPv4)}, Proto: []string{"udp"}, DPort: []string{"5000-5010"},
					}},
				}
			})
		}
		query := fmt.Sprintf("src=%v&dst=%v&proto=udp&dport=", n.router("a").Address, e.Address)
		n.awaitTrace("a", query+"5010", byC)
		n.awaitTrace("a", query+"5011", byB)
		// The channel is TCP, and still serves.
		n.controlled(new(netip.MustParseAddr("192.0.2.0")))
		if n.bundled("a", "controller") != controller {
			t.Error("a reload has restarted the controller")
		}

		// A file that the agent has refused does not keep the controller from restarting.
		must(t, os.WriteFile(n.router("a").Config, []byte("planes: ["), 0o644))
		n.hangUp("a", "refused")
		n.kill("a", "controller")
		n.cut("g", "d")
		n.awaitTrace("a", query+"5010", "delivered by sdn: a c f g e; sdn ok;")
	})
}

func TestBackupControllerIsASecondPlane(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{Planes: []string{"sdn"}, NoRepair: true})
		// It is at the other end, and its switches have no setting but its address.
		for _, r := range n.Routers {
			n.reload(string(r.Name), func(c *lab.Config) {
				backup := &lab.OpenFlowConfig{Controller: netip.MustParseAddrPort("10.254.0.1:6653"), Bootstrap: sdn.Reactive}
				if c.Name == "d" {
					backup.RunController = &lab.ControllerConfig{HTTP: "off"}
				}
				c.Planes = append(c.Planes, lab.PlaneConfig{Name: "second", OpenFlow: backup})
			})
		}
		n.settle("a", "d", "; sdn ok; second ok;")

		tr := n.traffic("a", "d")
		n.steer("a", "sdn", "d", "")
		n.settle("a", "d", "; sdn black-hole; second ok;")
		n.settle("a", "d", "delivered by second") // The route follows the verdict by a handshake.
		tr.lostNothing()

		// With the primary frozen, the backup alone routes round a cut.
		must(t, n.bundled("a", "controller").Signal(syscall.SIGSTOP))
		path, err := n.Path("a", "d", lab.IPv4)
		must(t, err)
		n.cut("d", string(path[1]))
		other := slices.DeleteFunc([]string{"b", "c"}, func(r string) bool { return r == string(path[1]) })[0]
		n.settle("a", "d", "delivered by second: a "+other+" d; sdn black-hole; second ok;")

		must(t, n.StopAgent("b"))
		if o := n.magnalium("b", "flush", "--config", n.router("b").Config); o.status != 0 {
			t.Fatal(o.stderr)
		}
		if left := n.ip("b", "rule") + n.ip("b", "link"); contains(left, "5900:") == nil || contains(left, netif.ControlPrefix) == nil {
			t.Errorf("flush has left a part of the switches:\n%s", left)
		}
	})
}
