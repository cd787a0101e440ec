package acceptance

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/deploy/internal/namespace"
	"github.com/magnalium/magnalium/deploy/internal/probe"
)

// policyOf reads a policy in which $r stands for both addresses of the router r.
func policyOf(t testing.TB, plan lab.Plan, text string) []lab.Requirement {
	t.Helper()
	text = os.Expand(text, func(name string) string {
		r, err := plan.Router(name)
		must(t, err)
		return fmt.Sprintf("[%v, '%v']", r.Address, r.Address6)
	})
	must(t, plan.LoadPolicy(labtest.File(t, "policy", text)))
	return plan.Policy
}

// upPoliced is up with a policy. It calls built, unless nil, before any agent starts.
func upPoliced(t *testing.T, topology string, s lab.Settings, policy string, built func(network)) network {
	t.Helper()
	plan := planOf(t, topology, s)
	plan.Policy = policyOf(t, *plan, policy)
	return network{labtest.UpWith(t, plan, lab.Options{Built: func(l *lab.Lab) {
		if built != nil {
			built(network{l, t})
		}
	}}), t}
}

// police reloads some routers with a policy, or all if none is named.
func (n network) police(text string, routers ...string) {
	n.t.Helper()
	policy := policyOf(n.t, *n.Plan, text)
	for _, r := range n.Routers {
		if len(routers) == 0 || slices.Contains(routers, string(r.Name)) {
			n.reload(string(r.Name), func(c *lab.Config) { c.Policy = policy })
		}
	}
}

// lay makes a plane take packets along a path to its last router.
func (n network) lay(plane, path string) {
	n.t.Helper()
	routers := strings.Fields(path)
	for i, r := range routers[:len(routers)-1] {
		n.steer(r, plane, routers[len(routers)-1], routers[i+1])
	}
}

// attachHost puts a host on a subnet behind a router, whose agent will own the subnet
// from its next start. In the network that it returns, the host passes for a router.
func (n network) attachHost(router string) network {
	n.t.Helper()
	host := lab.Router{Name: "host", Netns: "host", Address: netip.MustParseAddr("192.168.1.2"), Address6: netip.MustParseAddr("fd01::2")}
	must(n.t, namespace.Create(host.Netns, "test"))
	plan := *n.Plan
	plan.Routers = append(slices.Clip(plan.Routers), host)
	wider := network{&lab.Lab{Plan: &plan}, n.t}
	wider.wire(router, "lan0", "host", "lan0", 900)
	for f, bits := range map[lab.Family]int{lab.IPv4: 24, lab.IPv6: 64} {
		addr, flags := host.Addr(f), [...]string{lab.IPv6: "nodad"}[f]
		wider.ip(router, "address add %v/%d dev lan0 %s", addr.Prev(), bits, flags)
		wider.ip("host", "address add %v/%d dev lan0 %s", addr, bits, flags)
		wider.ip("host", "route add default via %v", addr.Prev())
		must(n.t, n.Configure(router, func(c *lab.Config) { c.Prefixes = append(c.Prefixes, netip.PrefixFrom(addr, bits).Masked()) }))
	}
	return wider
}

type policyTrace struct {
	lab.Trace
	Step, Requirement, At, Reason, Conflict string
	Standby                                 *struct{ Neighbor string }
}

// A flow is packets from one router's addresses to another's. Its header is written as
// for ip, such as "ipproto udp dport 53".
type flow struct{ from, to, header string }

func datagrams(from, to string, port int) flow {
	return flow{from, to, fmt.Sprint("ipproto udp dport ", port)}
}

func (n network) traceFlow(fl flow, f lab.Family) policyTrace {
	n.t.Helper()
	query := fmt.Sprintf("/trace?src=%v&dst=%v", n.router(fl.from).Addr(f), n.router(fl.to).Addr(f))
	for pair := range slices.Chunk(strings.Fields(fl.header), 2) {
		query += "&" + strings.TrimPrefix(pair[0], "ip") + "=" + pair[1]
	}
	return decode[policyTrace](n, n.get(fl.from, query))
}

// walk follows a flow with `ip route get`, and returns its outcome and its path.
func (n network) walk(fl flow, f lab.Family) (outcome, path string) {
	n.t.Helper()
	src, dst := n.router(fl.from).Addr(f), n.router(fl.to).Addr(f)
	here, iif, path := fl.from, "", fl.from
	for range n.Routers {
		if here == fl.to {
			return "delivered", path
		}
		o := n.tryIP(here, "route get %v from %v %s %s", dst, src, iif, fl.header)
		if strings.Contains(o.stderr, "Permission denied") {
			return "denied", path
		}
		next := ""
		for _, l := range n.Links {
			if string(l.A) == here && strings.Contains(o.stdout, " dev "+l.AIf+" ") {
				next, iif = string(l.B), "iif "+l.BIf
			} else if string(l.B) == here && strings.Contains(o.stdout, " dev "+l.BIf+" ") {
				next, iif = string(l.A), "iif "+l.AIf
			}
		}
		if next == "" {
			return "dropped", path
		}
		here, path = next, path+" "+next
	}
	return "looped", path
}

// awaitFlow waits until, in both families, the summary of a flow's trace holds a text and
// the kernels agree. A summary ends as " by REQUIREMENT at HOP" if the flow is stopped.
func (n network) awaitFlow(fl flow, wants ...string) {
	n.t.Helper()
	for _, f := range families {
		n.eventually(func() error {
			trace := n.traceFlow(fl, f)
			text := summary(trace.Trace)
			if trace.Requirement != "" {
				text += fmt.Sprintf(" by %s at %s", trace.Requirement, trace.At)
			}
			if err := contains(text, wants...); err != nil {
				return fmt.Errorf("%v in %v (%s): %w", fl, f, trace.Reason, err)
			}
			// The trace of a drop may go on to the link that has failed.
			outcome, path := n.walk(fl, f)
			if said := trace.Path.String(); outcome != trace.Outcome || path != said && (outcome != "dropped" || !strings.HasPrefix(said, path+" ")) {
				return fmt.Errorf("%v in %v: the agent says %q, and the kernels %s: %s", fl, f, text, outcome, path)
			}
			return nil
		})
	}
}

// streams starts one stream in each family. They count from their first packets.
func (n network) streams(from, to string, o probe.Options) traffic {
	n.t.Helper()
	o.Cold = true
	return n.startStreams(from, to, o)
}

// flowing waits until fresh packets arrive in all the streams, which it watches at once.
func (tr traffic) flowing() {
	tr.t.Helper()
	ctx, errs := tr.ctx(), make([]error, len(tr.streams))
	var waits sync.WaitGroup
	for i, stream := range tr.streams {
		waits.Go(func() { errs[i] = stream.Flowing(ctx, 20) })
	}
	waits.Wait()
	must(tr.t, errors.Join(errs...))
}

// sendSome waits until each stream has sent some more packets, whatever becomes of them.
func (tr traffic) sendSome() {
	tr.t.Helper()
	const some = 50
	enough := make([]int, len(tr.streams))
	for i, stream := range tr.streams {
		enough[i] = stream.Sent() + some
	}
	for i, stream := range tr.streams {
		tr.eventually(func() error {
			if stream.Sent() < enough[i] {
				return fmt.Errorf("only %d packets are sent", stream.Sent())
			}
			return nil
		})
	}
}

// end stops the streams, and fails the test unless each result is as a claim says.
func (tr traffic) end(claim string, holds func(probe.Result) bool) {
	tr.t.Helper()
	// A stream that has lost packets lingers, so they all stop at once.
	var stops sync.WaitGroup
	for _, stream := range tr.streams {
		stops.Go(func() { _, _ = stream.Stop() }) // The result is read below.
	}
	stops.Wait()
	for i, stream := range tr.streams {
		r, err := stream.Stop()
		must(tr.t, err)
		if r.Sent == 0 || !holds(r) {
			tr.t.Errorf("%s, but stream %d (%v) has %v, %d seen, %d arrived unseen", claim, i, families[i%2], r, r.Seen, r.Bypassed)
		}
	}
}

func (tr traffic) neverWentRound() {
	tr.t.Helper()
	tr.flowing()
	tr.end("every packet that arrives must pass the waypoint", func(r probe.Result) bool { return r.Bypassed == 0 && r.Seen > 0 })
}

func (tr traffic) allPassed() {
	tr.t.Helper()
	tr.flowing()
	tr.end("every packet must pass the waypoint and arrive", func(r probe.Result) bool { return r.Lost == 0 && r.Seen == r.Sent })
}

func (tr traffic) noneArrived() {
	tr.t.Helper()
	tr.sendSome()
	tr.end("no packet may arrive", func(r probe.Result) bool { return r.Lost == r.Sent })
}

func (tr traffic) and(more traffic) traffic {
	return traffic{tr.network, slices.Concat(tr.streams, more.streams)}
}
