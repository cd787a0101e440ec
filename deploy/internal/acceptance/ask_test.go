package acceptance

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// The documents are declared afresh, so that a renamed field fails a test.
type (
	planesDoc struct {
		Planes []struct {
			Name, Source      string
			Ready             bool
			Rules, Unmodelled int
			Process           *struct{ PID, Restarts int }
		}
	}
	neighborsDoc struct {
		Neighbors []struct{ Name, Interface, State string }
	}
	eventDoc struct {
		Seq        int
		Kind, Text string
	}
)

func (n network) get(router, path string) string {
	n.t.Helper()
	body, err := n.Get(n.ctx(), router, path)
	must(n.t, err)
	return string(body)
}

func decode[D any](n network, text string) (doc D) {
	n.t.Helper()
	if err := json.Unmarshal([]byte(text), &doc); err != nil {
		n.t.Fatalf("%v in %q", err, text)
	}
	return doc
}

// metric returns a series, named without its common prefix.
func (n network) metric(router, series string) float64 {
	n.t.Helper()
	all := n.get(router, "/metrics")
	value, err := lab.Figure([]byte(all), "magnalium_"+series)
	if err != nil {
		n.t.Fatalf("on %s, %v:\n%s", router, err, all)
	}
	return value
}

func (n network) awaitMetric(router, series string, want float64) {
	n.t.Helper()
	n.eventually(func() error {
		if got := n.metric(router, series); got != want {
			return fmt.Errorf("%s of %s is %v, want %v", series, router, got, want)
		}
		return nil
	})
}

// awaitText waits until a document holds some texts.
func (n network) awaitText(router, path string, wants ...string) {
	n.t.Helper()
	n.eventually(func() error { return contains(n.get(router, path), wants...) })
}

func (n network) awaitLog(router, want string) {
	n.t.Helper()
	n.eventually(func() error {
		log, err := n.Log(router)
		must(n.t, err)
		return contains(log, want)
	})
}

// awaitNeighbors waits until exactly these are up, each written as NAME@INTERFACE.
func (n network) awaitNeighbors(router string, want ...string) {
	n.t.Helper()
	n.eventually(func() error {
		var got []string
		for _, row := range decode[neighborsDoc](n, n.get(router, "/neighbors")).Neighbors {
			if row.State == "up" {
				got = append(got, row.Name+"@"+row.Interface)
			}
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("the neighbours of %s are %v, want %v", router, got, want)
		}
		return nil
	})
}

// summary writes a trace as "delivered by backup: a c d; static loop; backup ok".
func summary(t lab.Trace) string {
	s := fmt.Sprintf("%s by %s: %v", t.Outcome, t.Plane, t.Path)
	for _, p := range t.Planes {
		s += fmt.Sprintf("; %s %s", p.Name, p.Verdict)
	}
	return s + ";"
}

// awaitTrace waits until the summary of a trace holds a text.
func (n network) awaitTrace(router, query, want string) {
	n.t.Helper()
	n.eventually(func() error { return contains(summary(decode[lab.Trace](n, n.get(router, "/trace?"+query))), want) })
}

// awaitTraces is awaitTrace for both of a router's addresses.
func (n network) awaitTraces(from, to, want string) {
	n.t.Helper()
	for _, f := range families {
		n.awaitTrace(from, fmt.Sprint("dst=", n.router(to).Addr(f)), want)
	}
}

// settle waits until, in both families, the summary of a trace holds a text and
// the kernels do as the trace says.
func (n network) settle(from, to, want string) {
	n.t.Helper()
	n.eventually(func() error {
		for _, f := range families {
			trace, err := n.Trace(n.ctx(), from, to, f)
			if err != nil {
				return err
			}
			if err := contains(summary(trace), want); err != nil {
				return fmt.Errorf("%v: %w", f, err)
			}
			path, err := n.Path(from, to, f)
			if delivered := trace.Outcome == "delivered"; delivered != (err == nil) || delivered && !slices.Equal(path, trace.Path) {
				return fmt.Errorf("%v: the agent says %q, and the kernels %q (%w)", f, summary(trace), path, err)
			}
		}
		return nil
	})
}

// awaitRest waits until the agents are silent and no verdict is stale. One trace can be
// right while other sets, planes and routers wait for a beat, so a baseline needs this.
func (n network) awaitRest() {
	n.t.Helper()
	n.eventually(func() error {
		must(n.t, n.AwaitSilence(n.ctx()))
		for _, r := range n.Routers {
			if lec := n.get(string(r.Name), "/lec"); strings.Contains(lec, `"stale":true`) {
				return fmt.Errorf("verification is not over: %s", lec)
			}
		}
		return nil
	})
}

// feedSocket is abstract, so each router has its own.
const feedSocket = "@feed"

// preferFeed puts a plane named feed before the others on every router.
func (n network) preferFeed() {
	n.t.Helper()
	for _, r := range n.Routers {
		n.reload(string(r.Name), func(c *lab.Config) {
			c.Planes = slices.Insert(c.Planes, 0, lab.PlaneConfig{Name: "feed", Feed: feedSocket})
		})
	}
}

// feed writes lines to a router's feed, and fails the test if one is refused.
func (n network) feed(router, format string, args ...any) {
	n.t.Helper()
	var conn net.Conn
	n.eventually(func() error {
		return n.Do(router, func() (err error) {
			conn, err = net.Dial("unix", feedSocket)
			return err
		})
	})
	defer conn.Close()
	must(n.t, conn.SetDeadline(time.Now().Add(patience)))
	_, err := fmt.Fprintf(conn, format+"\nsync\n", args...)
	must(n.t, err)
	if reply, err := bufio.NewReader(conn).ReadString('\n'); reply != "ok\n" {
		n.t.Fatalf("the feed of %s answers %q, %v", router, reply, err)
	}
}
