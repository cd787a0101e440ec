package acceptance

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/deploy/internal/probe"
)

func TestTracesOfAPolicyAgreeWithTheKernels(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := upPoliced(t, "paper", lab.Settings{}, `
- {name: no-ssh, match: {dst: $h, proto: tcp, dport: 22}, deny: true}
- {name: not-b, from: b, match: {dst: $h, proto: tcp, dport: 80}, deny: true}
- {name: inspect, from: a, match: {dst: $h, proto: udp, dport: 5000-5010}, via: f}
- {name: shun, match: {dst: $h, proto: udp, dport: 5005-5020}, avoid: c}
- {name: forwards, match: {dst: $h, proto: udp, dport: 6000}, via: [f, g]}
- {name: backwards, match: {dst: $h, proto: udp, dport: 6001}, via: [g, f]}
- {name: cut-off, match: {dst: $h, proto: udp, dport: 6002}, avoid: g}
- {name: near, match: {dst: [10.0.0.0/24, "fd00::/64"], proto: udp, dport: 7000}, max_hops: 2}
- {name: mirror, from: a, match: {dst: $h, proto: udp, dport: 8000}, via: f, symmetric: true}
- {name: ssh-to-k, match: {dst: $k, proto: tcp, dport: 22}, avoid: b}
`, func(n network) {
			n.steer("b", "backup", "h", "d")
			n.lay("static", "a b d c")
			n.lay("backup", "a c")
		})
		const plain, inspect = "delivered by static: a b d g h; static ok;", "delivered by backup: a c d f g h; static violation; backup ok;"
		tcp := func(from, to string, port int) flow { return flow{from, to, fmt.Sprint("ipproto tcp dport ", port)} }
		for fl, want := range map[flow]string{
			tcp("a", "h", 21): plain,
			tcp("a", "h", 22): "denied by : a; static violation; backup violation; by no-ssh at a",
			tcp("a", "h", 23): plain,
			tcp("a", "h", 80): plain,
			tcp("b", "h", 80): "denied by : b; static violation; backup violation; by not-b at b",
			tcp("a", "k", 22): "delivered by backup: a c d g h k; static violation; backup ok;",
			tcp("a", "k", 23): "delivered by static: a b d g h k; static ok;",

			datagrams("a", "h", 22):   plain,
			datagrams("a", "h", 4999): plain,
			datagrams("a", "h", 5000): inspect,
			datagrams("b", "h", 5000): "delivered by static: b d g h; static ok;",
			datagrams("a", "h", 5004): inspect,
			datagrams("a", "h", 5005): ": a b d f g h; static violation; backup violation;",
			datagrams("a", "h", 5010): ": a b d f g h; static violation; backup violation;",
			datagrams("a", "h", 5011): plain + " backup violation;",
			datagrams("a", "h", 5021): plain + " backup ok;",
			datagrams("a", "h", 6000): inspect,
			datagrams("a", "h", 6001): "dropped by : a; static violation; backup violation; by backwards at h",
			datagrams("a", "h", 6002): "dropped by : a; static violation; backup violation; by cut-off at g",
			datagrams("a", "c", 7001): "delivered by static: a b d c;",
			datagrams("a", "c", 7000): "delivered by backup: a c; static violation;",
			datagrams("d", "h", 7000): "delivered by static: d g h; static ok; backup violation;",
			datagrams("a", "h", 7000): "dropped by : a; static violation; backup violation; by near at g",
			datagrams("a", "h", 8000): inspect,

			{"h", "a", "ipproto udp sport 8000"}: ": h g f d c a; static violation;",
			{"h", "a", "ipproto udp sport 8001"}: "delivered by static: h g d b a;",
		} {
			n.awaitFlow(fl, want)
		}
		trace := func(args ...string) string {
			return squeeze(n.magnalium("a", append([]string{"trace", n.router("h").Address.String()}, args...)...).stdout)
		}
		must(t, contains(trace("--proto", "tcp", "--dport", "22"), "Outcome: denied", "no-ssh denies it"))
		must(t, contains(trace("--proto", "udp", "--dport", "5005"), "Policy: inspect, shun", "Claim: a b d f g h", "violation (shun, at c)"))
		must(t, contains(trace("--proto", "udp", "--dport", "6002"), "Outcome: dropped", "cut-off, at g", "touches g, which it must avoid"))
	})
}

func TestDenialHoldsAtAnyOneRouter(t *testing.T) {
	t.Parallel()
	for role, router := range map[string]string{"ingress": "a", "transit": "b", "destination": "c"} {
		t.Run(role, func(t *testing.T) {
			isolate(t, func(t *testing.T) {
				var withHost network
				n := upPoliced(t, "a b\nb c\n", lab.Settings{}, "[]", func(n network) { withHost = n.attachHost("a") })
				n.police("- {match: {dst: $c, proto: udp, dport: [5000, 6000-6010]}, deny: true}", router)
				start := func(from string, port uint16, size int) traffic {
					return withHost.streams(from, "c", probe.Options{Port: port, Size: size, Rate: 300})
				}
				denied := start("a", 5000, 4000).and(start("host", 6000, 0)).and(start("host", 6010, 4000))
				allowed := start("a", 5001, 4000).and(start("host", 5999, 0)).and(start("host", 6011, 4000))
				allowed.flowing()
				must(t, n.KillAgent(router))
				denied.sendSome()
				must(t, n.StartAgent(n.ctx(), router))
				n.settle("a", "c", "delivered")
				allowed.flowing()
				denied.noneArrived()
			})
		})
	}
}

func TestAvoidanceBindsStandbyAndRepair(t *testing.T) {
	isolate(t, func(t *testing.T) {
		var shunned traffic
		n := upPoliced(t, diamond, lab.Settings{}, "- {name: shun, match: {dst: $d, proto: udp, dport: 5000}, avoid: c}", func(n network) {
			shunned = n.streams("a", "d", probe.Options{Port: 5000, Watch: "c"})
		})
		free := n.streams("a", "d", probe.Options{Port: 5001, Watch: "c"})
		for _, frozen := range []bool{true, false} {
			n.awaitFlow(inspected, "delivered by static: a b d;")
			n.awaitFlow(datagrams("a", "d", 5001), "delivered by static: a b d;")
			shunned.flowing()
			far := map[bool][2]string{true: {"b", "a"}, false: {"d", "b"}}[frozen]
			if frozen {
				for _, f := range families {
					n.awaitText("a", fmt.Sprintf("/trace?dst=%v&proto=udp&dport=5001", n.router("d").Addr(f)), `"standby":{"neighbor":"c"`)
				}
				must(t, n.SignalAgent("a", syscall.SIGSTOP))
			}
			n.cut(far[0], far[1])
			free.flowing()
			shunned.sendSome()
			must(t, n.SignalAgent("a", syscall.SIGCONT))
			n.awaitFlow(inspected, "dropped", "by shun at c")
			n.mend(far[0], far[1])
		}
		shunned.flowing()
		shunned.end("no packet may touch c", func(r probe.Result) bool { return r.Seen == 0 })
		free.end("a free port fails over by c", func(r probe.Result) bool { return r.Seen > 0 })
	})
}

func TestAvoidanceEndsGrace(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\nb x\nx d\n", lab.Settings{Hello: quickHello, Grace: new(time.Hour)})
		n.settle("a", "d", "delivered")
		must(t, n.KillAgent("b"))
		for _, f := range families {
			n.awaitText("a", "/trace?dst="+n.router("d").Addr(f).String(), `"step":"grace"`)
		}
		free := n.traffic("a", "d")
		n.police("- {match: {dst: $d, proto: udp, dport: 5000}, avoid: x}", "a")
		n.streams("a", "d", probe.Options{Port: 5000}).noneArrived()
		free.lostNothing()
	})
}

func TestReloadOfAPolicySparesOtherSets(t *testing.T) {
	isolate(t, func(t *testing.T) {
		const kept = viaW + "\n- {name: closed, match: {dst: $d, proto: udp, dport: 7000}, deny: true}\n- {name: shun, match: {dst: $d, proto: udp, dport: 7001}, avoid: c}\n"
		n := upPoliced(t, fork, lab.Settings{}, kept, layFork)
		n.awaitFlow(inspected, byBackupW)
		claimed, denied := n.streams("a", "d", probe.Options{Port: 5000, Watch: "w"}), n.streams("a", "d", probe.Options{Port: 7000})
		free := n.streams("a", "d", probe.Options{Port: 5011}).and(n.streams("a", "d", probe.Options{Port: 7001}))
		for _, c := range []struct{ more, want string }{
			{"- {match: {dst: $d, proto: udp, dport: 5012}, deny: true}", "denied"},
			{"- {from: a, match: {dst: $d, proto: udp, dport: 5012-5020}, via: w}", byBackupW},
			{"- {match: {proto: udp, dport: 5012}, avoid: b}", "static violation"},
			{"", "delivered by static: a b d;"},
		} {
			n.police(kept + c.more)
			n.awaitFlow(datagrams("a", "d", 5012), c.want)
			claimed.flowing()
		}

		file, digest := n.router("a").Config, n.policyDigest("a")
		good, err := os.ReadFile(file)
		must(t, err)
		must(t, os.WriteFile(file, []byte(strings.NewReplacer("via: [w]", "via: [w]\n      avoid: [w]", "7000", "5011").Replace(string(good))), 0o600))
		n.hangUp("a", "refused")
		must(t, contains(n.get("a", "/healthz"), "inspect: w is in both via and avoid"))
		if got := n.policyDigest("a"); got != digest {
			t.Errorf("the digest went from %s to %s", digest, got)
		}
		claimed.allPassed()
		free.flowing()
		free.end("no packet may be lost", func(r probe.Result) bool { return r.Lost == 0 })
		denied.noneArrived()
	})
}

func (n network) policyDigest(router string) string {
	n.t.Helper()
	return decode[struct{ Policy string }](n, n.get(router, "/neighbors")).Policy
}

func TestAnotherPolicyIsShownCheckedAndFlushed(t *testing.T) {
	isolate(t, func(t *testing.T) {
		const policy = "- {match: {dst: $b, proto: udp, dport: 5000}, deny: true}\n- {from: a, match: {dst: $b, proto: tcp}, max_hops: 1}\n"
		n := up(t, "a b\n", lab.Settings{})
		n.police(policy, "b")
		for r, other := range map[string]string{"a": "b", "b": "a"} {
			n.awaitMetric(r, "policy_mismatch_neighbors", 1)
			must(t, contains(squeeze(n.magnalium(r, "show", "neighbors").stdout), other+" eth1 up differs", n.policyDigest("b")))
			must(t, contains(n.get(r, "/healthz"), "its policy differs"))
		}
		n.police(policy, "a")
		n.awaitMetric("a", "policy_mismatch_neighbors", 0)
		must(t, contains(squeeze(n.magnalium("a", "show", "neighbors").stdout), "b eth1 up same"))

		for bad, cause := range map[string]string{
			"{via: [w], avoid: [w]}":           "w is in both via and avoid",
			"{match: {dport: 22}, deny: true}": "a port needs a protocol",
		} {
			file := labtest.File(t, "bad.yaml", "name: a\ninsecure: true\npolicy:\n  - avoid: x\n  - "+bad+"\n")
			if o := n.magnalium("a", "check", file); o.status != 1 || contains(o.stderr, "bad.yaml:5: ", cause) != nil {
				t.Errorf("checking %s: %+v", bad, o)
			}
		}

		for _, r := range []string{"a", "b"} {
			must(t, n.StopAgent(r))
			must(t, contains(n.magnalium(r, "flush", "--config", n.router(r).Config).stdout, "Removed"))
			if left := n.installed(r); left != "" {
				t.Errorf("these are left on %s:\n%s", r, left)
			}
		}
		// A packet also shows that no filter is left at either end.
		for _, f := range families {
			dst := n.router("b").Addr(f)
			n.ip("a", "route add %v %s", dst, n.via("a", "b", f))
			n.arrives("a", "b", netip.AddrPortFrom(dst, 5000), "")
		}
	})
}
