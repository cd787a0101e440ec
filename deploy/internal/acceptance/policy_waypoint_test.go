package acceptance

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
)

const (
	// In fork, both planes take a's packets for d to b. There static, which b prefers,
	// goes straight to d, and only backup passes w.
	fork      = "a b\nb d\nb w\nw d\na c\nc w\n"
	viaW      = "- {name: inspect, from: a, match: {dst: $d, proto: udp, dport: 5000-5010}, via: w}"
	byBackupW = "delivered by backup: a b w d; static violation; backup ok;"
)

var inspected = datagrams("a", "d", 5000)

func layFork(n network) {
	n.t.Helper()
	n.lay("backup", "a b w d")
	n.lay("backup", "c w d")
}

// everyKindOfSender starts streams for the waypoint: bound, unbound, fragmented and forwarded.
func everyKindOfSender(n network) traffic {
	n.t.Helper()
	const gentle = 300
	withHost := n.attachHost("a")
	return n.streams("a", "d", probe.Options{Port: 5000, Watch: "w"}).
		and(n.streams("a", "d", probe.Options{Port: 5001, Watch: "w", Rate: gentle, Unbound: true})).
		and(n.streams("a", "d", probe.Options{Port: 5002, Watch: "w", Rate: gentle, Size: 4000})).
		and(withHost.streams("host", "d", probe.Options{Port: 5009, Watch: "w", Rate: gentle})).
		and(withHost.streams("host", "d", probe.Options{Port: 5010, Watch: "w", Rate: gentle, Size: 4000}))
}

func TestNoPacketGoesRoundAWaypoint(t *testing.T) {
	t.Parallel()
	for name, disturb := range map[string]func(n network, recovered func()){
		"flaps": func(n network, recovered func()) {
			for _, c := range [][3]string{{"w", "b", ": a c w d;"}, {"a", "b", ": a c w d;"}, {"d", "w", "backup link-down;"}, {"b", "d", ": a b w d;"}} {
				n.cut(c[0], c[1])
				n.awaitFlow(inspected, c[2])
				for range 3 {
					n.mend(c[0], c[1])
					n.cut(c[0], c[1])
				}
				n.mend(c[0], c[1])
				layFork(n)
				recovered()
			}
		},
		"kills": func(n network, recovered func()) {
			for _, r := range []string{"a", "b", "w", "d"} {
				must(n.t, n.KillAgent(r))
				n.cut("w", "b")
				must(n.t, n.StartAgent(n.ctx(), r))
				n.mend("w", "b")
				layFork(n)
				recovered()
			}
		},
		"reboots": func(n network, recovered func()) {
			for _, routers := range [][]string{{"a"}, {"b"}, {"w"}, {"d"}, {"b", "a"}} {
				for _, r := range routers {
					must(n.t, n.KillAgent(r))
					must(n.t, contains(n.magnalium(r, "flush", "--config", n.router(r).Config).stdout, "Removed"))
				}
				for _, r := range routers {
					must(n.t, n.StartAgent(n.ctx(), r))
				}
				recovered()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			isolate(t, func(t *testing.T) {
				var tr traffic
				n := upPoliced(t, fork, lab.Settings{Grace: new(shortGrace)}, viaW, func(n network) {
					layFork(n)
					tr = everyKindOfSender(n)
					tr.sendSome()
				})
				recovered := func() {
					n.awaitFlow(inspected, byBackupW)
					tr.flowing()
				}
				recovered()
				// The next port shows both that b would bypass w, and that the count would tell.
				free := n.streams("a", "d", probe.Options{Port: 5011, Watch: "w"})
				free.flowing()
				free.end("a free port keeps the preferred plane", func(r probe.Result) bool { return r.Seen == 0 && r.Bypassed > 0 })
				disturb(n, recovered)
				tr.neverWentRound()
			})
		})
	}
}

func TestRestartOnAClaimedPathLosesNoPacket(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := upPoliced(t, fork, lab.Settings{Grace: new(time.Minute)}, viaW, layFork)
		n.awaitFlow(inspected, byBackupW)
		for _, r := range []string{"a", "b", "w", "d"} {
			t.Log("restarting", r)
			tr := n.streams("a", "d", probe.Options{Port: 5000, Watch: "w"}).and(n.streams("a", "d", probe.Options{Port: 5001, Watch: "w", Unbound: true}))
			for _, stop := range []func(string) error{n.KillAgent, n.StopAgent} {
				must(t, stop(r))
				tr.flowing()
				must(t, n.StartAgent(n.ctx(), r))
				n.settle(r, "c", "delivered")
				n.awaitFlow(inspected, byBackupW)
			}
			tr.allPassed()
		}
	})
}

func TestRestartUnderANewPolicyKeepsNoOldRoute(t *testing.T) {
	t.Parallel()
	for _, order := range [][]string{{"a", "b", "w", "d", "c"}, {"b", "d", "w", "c", "a"}} {
		t.Run(order[0]+" first", func(t *testing.T) {
			isolate(t, func(t *testing.T) {
				n := upPoliced(t, fork, lab.Settings{Grace: new(time.Minute)}, "[]", layFork)
				n.awaitFlow(inspected, "delivered by static: a b d;")
				policy := policyOf(t, *n.Plan, viaW)
				for _, r := range order {
					must(t, n.KillAgent(r))
					must(t, n.Configure(r, func(c *lab.Config) { c.Policy = policy }))
				}
				must(t, n.StartAgent(n.ctx(), order[0]))
				tr := n.streams("a", "d", probe.Options{Port: 5000, Watch: "w"})
				for _, r := range order[1:] {
					tr.sendSome()
					must(t, n.StartAgent(n.ctx(), r))
				}
				n.awaitFlow(inspected, byBackupW)
				tr.neverWentRound()
			})
		})
	}
}

// Half of each path would make a x d or a y d.
func TestClaimIsReplacedByOneInAnotherOrder(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := upPoliced(t, "a x\na y\nx w\ny w\nx d\ny d\n", lab.Settings{}, viaW, func(n network) {
			n.lay("static", "a x w y d")
			n.lay("backup", "a y w x d")
		})
		tr := n.streams("a", "d", probe.Options{Port: 5000, Watch: "w", Rate: 10_000})
		for range 5 {
			for _, want := range []string{"backup: a y w x d;", "static: a x w y d;"} {
				n.reload("a", func(c *lab.Config) { slices.Reverse(c.Planes) })
				n.awaitFlow(inspected, want)
				tr.flowing()
			}
		}
		tr.neverWentRound()
		if n.metric("a", "claim_interruptions_total") == 0 {
			t.Error("no interruption was counted")
		}
	})
}

// d listens only on its link to c, so whatever comes by b is refused.
func TestConnectedSocketsObeyThePolicy(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := upPoliced(t, diamond, lab.Settings{}, `
- {from: a, match: {dst: $d, proto: [tcp, udp], dport: 443}, via: c, symmetric: true}
- {from: a, match: {dst: $d, proto: [tcp, udp], dport: 22}, deny: true}
`, nil)
		n.awaitFlow(flow{"a", "d", "ipproto tcp dport 443"}, "delivered by backup: a c d;")
		n.awaitFlow(flow{"d", "a", "ipproto tcp sport 443"}, ": d c a;")
		n.awaitFlow(datagrams("a", "d", 443), "delivered by backup: a c d;")
		device := n.device("d", "c")
		for f, version := range map[lab.Family]string{lab.IPv4: "4", lab.IPv6: "6"} {
			dst := netip.AddrPortFrom(n.router("d").Addr(f), 443)
			dial := func(proto string, port uint16) (conn net.Conn, err error) {
				err = n.Do("a", func() error {
					conn, err = net.DialTimeout(proto+version, netip.AddrPortFrom(dst.Addr(), port).String(), patience)
					return err
				})
				return conn, err
			}
			send := func(proto string) {
				conn, err := dial(proto, dst.Port())
				must(t, err)
				defer conn.Close()
				_, err = io.WriteString(conn, "hello")
				must(t, err)
			}

			receiver := n.socket("d", dst, device)
			send("udp")
			n.eventually(func() error { _, err := read(receiver); return err })

			var listener net.Listener
			config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
				return c.Control(func(fd uintptr) { must(t, syscall.BindToDevice(int(fd), device)) })
			}}
			must(t, n.Do("d", func() (err error) {
				listener, err = config.Listen(t.Context(), "tcp"+version, dst.String())
				return err
			}))
			send("tcp")
			conn, err := listener.Accept()
			must(t, err)
			must(t, conn.SetDeadline(time.Now().Add(patience)))
			if got, err := io.ReadAll(conn); string(got) != "hello" {
				t.Errorf("%v: TCP carried %q, %v", f, got, err)
			}
			conn.Close()
			listener.Close()

			for _, proto := range []string{"tcp", "udp"} {
				_, err := dial(proto, 22)
				must(t, contains(fmt.Sprint(err), "permission denied"))
			}
		}
	})
}

func TestConflictingClaimsAreReported(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := upPoliced(t, "p m\nq m\nm u\nm v\nu d\nv d\n", lab.Settings{}, "- {name: short, match: {src: [192.0.2.1, '2001:db8::1'], dst: $d}, max_hops: 3}", func(n network) {
			n.lay("static", "m u d")
			n.lay("backup", "m v d")
		})
		shared := []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("2001:db8::1/128")}
		reverse := func(c *lab.Config) { slices.Reverse(c.Planes) }
		n.reload("q", reverse)
		n.own("q", shared...)
		n.own("p", shared...)
		var queries []string
		for i, f := range families {
			queries = append(queries, fmt.Sprintf("src=%v&dst=%v", shared[i].Addr(), n.router("d").Addr(f)))
			n.awaitTrace("p", queries[i], "delivered by static: p m u d;")
			n.awaitText("q", "/trace?"+queries[i], `"outcome":"dropped"`, `"conflict":"p"`, "our claim for short conflicts with that of p")
		}
		n.awaitText("q", "/healthz", "degraded", "conflict with those of p")
		n.awaitMetric("q", "claim_conflicts", 2)
		n.awaitMetric("p", "claim_conflicts", 0)

		n.reload("q", reverse)
		for _, query := range queries {
			n.awaitTrace("q", query, "delivered by static: q m u d;")
		}
		n.awaitMetric("q", "claim_conflicts", 0)
		n.awaitText("q", "/healthz", `"status":"ok"`)
	})
}
