package acceptance

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
)

const (
	// patience bounds each wait. Only a failing test uses it up.
	patience = 45 * time.Second
	// slowHello keeps a busy machine from looking like a fault, and quickHello is
	// for the tests that wait for silence to be noticed.
	slowHello, quickHello = time.Second, 400 * time.Millisecond
	// shortGrace leaves time for a handshake on a busy machine.
	shortGrace = 2 * time.Second

	// In diamond the plane static takes a's packets for d by b, and backup by c.
	diamond = "a b\na c\nb d\nc d\n"
)

var (
	must     = labtest.Must
	contains = labtest.Contains
	families = []lab.Family{lab.IPv4, lab.IPv6}
)

func TestMain(m *testing.M) { os.Exit(labtest.Main(m)) }

// isolate runs body in namespaces of its own, beside other tests.
func isolate(t *testing.T, body func(t *testing.T)) {
	t.Helper()
	t.Parallel()
	nettest.Isolate(t, body)
}

// A network is a lab whose methods fail the test instead of returning errors.
type network struct {
	*lab.Lab
	t testing.TB
}

// planOf lays a lab out from a topology's name or from the lines of an edge list.
func planOf(t testing.TB, topology string, s lab.Settings) *lab.Plan {
	t.Helper()
	if strings.Contains(topology, "\n") {
		topology = labtest.File(t, "edges", topology)
	}
	s.Hello = cmp.Or(s.Hello, slowHello)
	return labtest.Plan(t, topology, s)
}

func up(t testing.TB, topology string, s lab.Settings) network {
	t.Helper()
	return network{labtest.UpWith(t, planOf(t, topology, s), lab.Options{}), t}
}

func (n network) eventually(check func() error) {
	n.t.Helper()
	nettest.Eventually(n.t, patience, check)
}

func (n network) ctx() context.Context {
	ctx, cancel := context.WithTimeout(n.t.Context(), patience)
	n.t.Cleanup(cancel)
	return ctx
}

// router returns a router with its agent's files and process.
func (n network) router(name string) lab.Router {
	n.t.Helper()
	r, err := n.Status().Router(name)
	must(n.t, err)
	return r
}

func (n network) table(plane string) int {
	n.t.Helper()
	table, err := n.Table(plane)
	must(n.t, err)
	return table
}

// device returns a router's interface towards a neighbour.
func (n network) device(router, neighbor string) string {
	n.t.Helper()
	for _, l := range n.Links {
		switch a, b := string(l.A), string(l.B); {
		case a == router && b == neighbor:
			return l.AIf
		case b == router && a == neighbor:
			return l.BIf
		}
	}
	n.t.Fatalf("no link joins %s and %s", router, neighbor)
	return ""
}

// gateway returns a neighbour's address on its link to a router.
func (n network) gateway(router, neighbor string, f lab.Family) (addr netip.Addr) {
	n.t.Helper()
	device := n.device(neighbor, router)
	n.eventually(func() error {
		return n.Netlink(neighbor, func(h *netlink.Handle) error {
			link, err := h.LinkByName(device)
			if err != nil {
				return err
			}
			addrs, err := h.AddrList(link, netlinkFamily(f))
			if err != nil || len(addrs) == 0 {
				return cmp.Or(err, fmt.Errorf("%s of %s has no %v address", device, neighbor, f))
			}
			addr, err = netip.ParseAddr(addrs[0].IP.String())
			return err
		})
	})
	return addr
}

// via returns the words with which ip names a neighbour as a next hop.
func (n network) via(router, neighbor string, f lab.Family) string {
	n.t.Helper()
	return fmt.Sprintf("via %v dev %s", n.gateway(router, neighbor, f), n.device(router, neighbor))
}

func netlinkFamily(f lab.Family) int {
	return [...]int{lab.IPv4: netlink.FAMILY_V4, lab.IPv6: netlink.FAMILY_V6}[f]
}

// An outcome is how a program ended.
type outcome struct {
	stdout, stderr string
	status         int
}

func (n network) run(router string, cmd *exec.Cmd) outcome {
	n.t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	must(n.t, n.Do(router, cmd.Start))
	_ = cmd.Wait() // The status says the same.
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

func (n network) tryIP(router, format string, args ...any) outcome {
	n.t.Helper()
	return n.run(router, exec.Command(nettest.Program(n.t, "ip"), strings.Fields(fmt.Sprintf(format, args...))...))
}

// ip runs that program on a router, and returns its output.
func (n network) ip(router, format string, args ...any) string {
	n.t.Helper()
	o := n.tryIP(router, format, args...)
	if o.status != 0 {
		n.t.Fatalf("on %s, ip %s: %s", router, fmt.Sprintf(format, args...), o.stderr)
	}
	return o.stdout
}

func (n network) magnalium(router string, args ...string) outcome {
	n.t.Helper()
	return n.run(router, exec.CommandContext(n.ctx(), n.Binary(), args...))
}

// installed lists every route and rule that bears the agent's mark.
func (n network) installed(router string) string {
	n.t.Helper()
	var ours strings.Builder
	for _, list := range []string{"-4 route show table all", "-6 route show table all", "-4 rule", "-6 rule"} {
		for line := range strings.Lines(n.ip(router, "%s", list)) {
			if strings.Contains(line, "proto 181") {
				ours.WriteString(line)
			}
		}
	}
	return ours.String()
}

// reload edits a configuration, and waits until the agent has taken it.
func (n network) reload(router string, edit func(*lab.Config)) {
	n.t.Helper()
	must(n.t, n.Configure(router, edit))
	n.hangUp(router, "ok")
}

// hangUp asks for a reload, and waits until it is counted with a result.
func (n network) hangUp(router, result string) {
	n.t.Helper()
	series := fmt.Sprintf("reloads_total{result=%q}", result)
	before := n.metric(router, series)
	must(n.t, n.SignalAgent(router, syscall.SIGHUP))
	n.awaitMetric(router, series, before+1)
}

func (n network) cut(a, b string) {
	n.t.Helper()
	_, err := n.Cut(lab.Span{A: a, B: b})
	must(n.t, err)
}

func (n network) mend(a, b string) {
	n.t.Helper()
	_, err := n.Mend(lab.Span{A: a, B: b})
	must(n.t, err)
}

// steer makes a plane on a router send both of dst's addresses to a neighbour, or
// discard them if that is "".
func (n network) steer(router, plane, dst, neighbor string) {
	n.t.Helper()
	for _, f := range families {
		if prefix := n.router(dst).Prefix(f); neighbor == "" {
			must(n.t, n.PutBlackHole(router, plane, prefix))
		} else {
			must(n.t, n.PutRoute(router, plane, prefix, neighbor))
		}
	}
}

// own gives a router more addresses on loopback, and their prefixes to its agent.
func (n network) own(router string, prefixes ...netip.Prefix) {
	n.t.Helper()
	for _, p := range prefixes {
		n.ip(router, "address add %v dev lo", p.Addr())
	}
	n.reload(router, func(c *lab.Config) { c.Prefixes = append(c.Prefixes, prefixes...) })
}
