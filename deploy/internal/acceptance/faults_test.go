package acceptance

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// On the paper's network, a's packets for h.
const (
	byStatic = "delivered by static: a b d g h; static ok; backup ok;"
	byBackup = "delivered by backup: a c d f g h; static "
)

func TestFaultyPlaneLosesNoPacket(t *testing.T) {
	t.Parallel()
	for _, fault := range []struct{ verdict, next string }{{"black-hole", ""}, {"loop", "b"}} {
		for _, repair := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s,repair=%v", fault.verdict, repair), func(t *testing.T) {
				isolate(t, func(t *testing.T) {
					n := up(t, "paper", lab.Settings{Grace: new(shortGrace), NoRepair: !repair})
					n.settle("a", "h", byStatic)
					tr := n.traffic("a", "h")
					for _, lasting := range []time.Duration{0, 0, shortGrace} {
						n.steer("d", "static", "h", fault.next)
						n.settle("a", "h", byBackup+fault.verdict)
						tr.flowFor(lasting)
						n.steer("d", "static", "h", "g")
						n.settle("a", "h", byStatic)
						tr.flowFor(lasting)
					}
					tr.lostNothing()
				})
			})
		}
	}
}

// No plane leads on from b, so only its grace carries the packets until a has moved.
func TestUpstreamMovesAwayFromADeadEnd(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{Hello: time.Minute, Grace: new(2 * shortGrace), NoRepair: true})
		n.settle("a", "d", "static: a b d; static ok;")
		tr := n.traffic("a", "d")
		n.steer("b", "backup", "d", "")
		n.steer("a", "backup", "d", "c")
		n.steer("c", "backup", "d", "d")
		// Holding a back makes the moment long enough for packets to fall into it.
		must(t, n.SignalAgent("a", syscall.SIGSTOP))
		n.steer("b", "static", "d", "")
		n.awaitTrace("b", "dst="+n.router("d").Address.String(), "static black-hole;")
		tr.flowFor(0)
		must(t, n.SignalAgent("a", syscall.SIGCONT))
		n.settle("a", "d", "backup: a c d; static black-hole;")
		n.settle("b", "d", "dropped")
		tr.lostNothing()
	})
}

func TestOnlyRepairOutlastsEveryPlane(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{Planes: []string{"static"}, Grace: new(shortGrace)})
		n.settle("a", "d", "static: a b d;")
		tr := n.traffic("a", "d")
		n.steer("a", "static", "d", "")
		n.settle("a", "d", "delivered by repair: a b d; static black-hole;")
		tr.flowFor(shortGrace)
		tr.lostNothing()

		n.reload("a", func(c *lab.Config) { c.Repair = false })
		n.settle("a", "d", "dropped")
		n.steer("a", "static", "d", "c")
		n.settle("a", "d", "delivered by static: a c d;")
	})
}

func TestLinkThatComesBackLosesNoPacket(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "paper", lab.Settings{})
		for _, ends := range [][2]string{{"d", "g"}, {"g", "d"}, {"a", "b"}, {"d", "b"}} {
			n.settle("a", "h", byStatic)
			n.cut(ends[0], ends[1])
			// The verdict varies, since the end that is set down loses the plane's routes.
			n.settle("a", "h", "delivered by backup: a c d ")
			tr := n.traffic("a", "h")
			n.mend(ends[0], ends[1])
			n.settle("a", "h", byStatic)
			tr.lostNothing()
		}
	})
}

func TestSilentCutIsRoutedRound(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{Hello: quickHello})
		n.settle("a", "d", "static: a b d;")
		_, err := n.CutSilently(lab.Span{A: "b", B: "d"})
		must(t, err)
		n.settle("a", "d", "a c d; static link-down;")
		n.settle("b", "d", ": b a c d;")
		tr := n.traffic("a", "d")
		n.mend("b", "d")
		n.settle("a", "d", "static: a b d;")
		tr.lostNothing()
	})
}

func TestStandbyNeedsNoAgent(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, diamond, lab.Settings{Hello: time.Minute})
		n.settle("a", "d", "static: a b d; static ok;")
		for _, f := range families {
			n.awaitText("a", fmt.Sprint("/trace?dst=", n.router("d").Addr(f)), `"standby":{"neighbor":"c"`)
		}
		must(t, n.SignalAgent("a", syscall.SIGSTOP))
		n.cut("b", "a")
		n.reaches("a", "d", n.device("d", "c"))
		must(t, n.SignalAgent("a", syscall.SIGCONT))
		n.settle("a", "d", "a c d; static link-down;")
	})
}

func TestCutOffPrefixNeverLeaks(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a gw\na b\nb c\n", lab.Settings{Planes: []string{"static"}, Grace: new(shortGrace)})
		n.reload("gw", func(c *lab.Config) {
			c.Prefixes = append(c.Prefixes, netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0"))
		})
		type tap struct {
			sender, gateway *net.UDPConn
			cutOff, outside netip.AddrPort
		}
		var taps []tap
		for f, outside := range []string{lab.IPv4: "192.0.2.1:9", lab.IPv6: "[2001:db8::1]:9"} {
			f := lab.Family(f)
			everything := netip.PrefixFrom(n.router("c").Addr(f), 0).Masked()
			tap := tap{
				n.socket("a", netip.AddrPortFrom(n.router("a").Addr(f), 0), ""), n.socket("gw", netip.AddrPortFrom(everything.Addr(), 9), ""),
				netip.AddrPortFrom(n.router("c").Addr(f), 9), netip.MustParseAddrPort(outside),
			}
			taps = append(taps, tap)
			// The gateway keeps whatever reaches it for either address.
			n.ip("gw", "route add local %v dev lo table local", tap.cutOff.Addr())
			n.ip("gw", "route add local %v dev lo table local", tap.outside.Addr())
			n.ip("a", "route add %v %s", everything, n.via("a", "gw", f))
			must(t, n.PutRoute("a", "static", everything, "gw"))
			must(t, n.PutRoute("b", "static", everything, "a"))
			n.awaitTrace("a", "dst="+tap.outside.Addr().String(), "delivered by static: a gw;")
		}
		// A leaked packet would reach the gateway before the one that follows it.
		check := func() {
			t.Helper()
			for _, tap := range taps {
				_, _ = tap.sender.WriteToUDPAddrPort([]byte("leak"), tap.cutOff) // It is meant to be refused.
				_, err := tap.sender.WriteToUDPAddrPort([]byte("outside"), tap.outside)
				must(t, err)
				n.eventually(func() error {
					got, err := read(tap.gateway)
					if got == "leak" {
						t.Fatalf("a packet for %v reached the gateway", tap.cutOff)
					}
					return err
				})
			}
		}
		checkFor := func(d time.Duration) {
			t.Helper()
			end := time.Now().Add(d)
			n.eventually(func() error {
				if check(); time.Now().Before(end) {
					return errors.New("the grace time is not over")
				}
				return nil
			})
		}

		n.cut("b", "c")
		for _, f := range families {
			must(t, n.DeleteRoute("a", "static", n.router("c").Prefix(f)))
		}
		checkFor(shortGrace + shortGrace/4)
		n.settle("a", "c", "dropped")
		must(t, n.KillAgent("a"))
		check()
		must(t, n.StartAgent(n.ctx(), "a"))
		checkFor(shortGrace + shortGrace/4)
		n.settle("a", "c", "dropped")
	})
}
