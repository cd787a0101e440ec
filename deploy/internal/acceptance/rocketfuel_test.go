package acceptance

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest"
)

// largePatience bounds each wait on a network of this size.
const largePatience = 4 * time.Minute

func upAS1755(t testing.TB) network {
	t.Helper()
	nettest.Program(t, "bird")
	nettest.Program(t, "babeld")
	n := up(t, nettest.Data(t, "rocketfuel/as1755.weights.intra"), lab.Settings{Planes: []string{"bird", "babeld"}, Hello: 300 * time.Millisecond})
	if len(n.Routers) != 87 {
		t.Fatalf("there are %d routers", len(n.Routers))
	}
	return n
}

// A pair is one direction between two routers, in one family.
type pair struct {
	from, to lab.Router
	family   lab.Family
}

func (n network) pairs() []pair {
	var all []pair
	for _, from := range n.Routers {
		for _, to := range n.Routers {
			if from != to {
				all = append(all, pair{from, to, lab.IPv4}, pair{from, to, lab.IPv6})
			}
		}
	}
	return all
}

func TestAS1755(t *testing.T) {
	if testing.Short() {
		t.Skip("87 routers take about a minute")
	}
	nettest.IsolateAlone(t, func(t *testing.T) {
		n := upAS1755(t)
		t.Logf("%d pairs", len(n.pairs()))
		n.tracesAgreeWithKernels()
		n.allPairsDeliver()

		// Each hop is asked again with the source and the interface of arrival.
		pairs, random := n.pairs(), rand.New(rand.NewPCG(1755, 0))
		for range 100 {
			p := pairs[random.IntN(len(pairs))]
			n.settle(string(p.from.Name), string(p.to.Name), "delivered by bird")
		}
	})
}

func TestAS1755InBand(t *testing.T) {
	if testing.Short() {
		t.Skip("87 routers take about half a minute")
	}
	nettest.IsolateAlone(t, func(t *testing.T) {
		n := up(t, nettest.Data(t, "rocketfuel/as1755.weights.intra"), lab.Settings{Planes: []string{"sdn"}, NoRepair: true, Hello: 300 * time.Millisecond})
		n.allPairsDeliver()
	})
}

// nextRouters asks the ip program on every router where each address goes.
func (n network) nextRouters() map[ident.Router]map[netip.Addr]ident.Router {
	n.t.Helper()
	beyond := map[string]ident.Router{}
	for _, l := range n.Links {
		beyond[string(l.A)+" "+l.AIf], beyond[string(l.B)+" "+l.BIf] = l.B, l.A
	}
	var questions strings.Builder
	for _, r := range n.Routers {
		fmt.Fprintf(&questions, "route get %v\nroute get %v\n", r.Address, r.Address6)
	}
	next := map[ident.Router]map[netip.Addr]ident.Router{}
	for _, r := range n.Routers {
		next[r.Name] = map[netip.Addr]ident.Router{}
		cmd := exec.Command(nettest.Program(n.t, "ip"), "-oneline", "-force", "-batch", "-")
		cmd.Stdin = strings.NewReader(questions.String())
		for line := range strings.Lines(n.run(string(r.Name), cmd).stdout) {
			words := strings.Fields(line)
			if dst, err := netip.ParseAddr(words[0]); err == nil {
				next[r.Name][dst] = beyond[string(r.Name)+" "+words[slices.Index(words, "dev")+1]]
			}
		}
	}
	return next
}

// tracesAgreeWithKernels asks again about the pairs whose daemons were still converging.
func (n network) tracesAgreeWithKernels() {
	n.t.Helper()
	left := n.pairs()
	nettest.Eventually(n.t, largePatience, func() (last error) {
		next := n.nextRouters()
		left = slices.DeleteFunc(left, func(p pair) bool {
			path := lab.Path{p.from.Name}
			for here := p.from.Name; here != p.to.Name && len(path) <= len(n.Routers); path = append(path, here) {
				here = next[here][p.to.Addr(p.family)]
			}
			trace, err := n.Trace(n.t.Context(), string(p.from.Name), string(p.to.Name), p.family)
			if err == nil {
				err = contains(summary(trace), fmt.Sprintf("delivered by bird: %v; bird ok; babeld ok;", path))
			}
			if err != nil {
				last = err
			}
			return err == nil
		})
		n.t.Logf("%d traces disagree with the kernels, or are not yet right in both planes", len(left))
		return last
	})
}

func (n network) allPairsDeliver() {
	n.t.Helper()
	const port = 9
	sockets := map[netip.Addr]*net.UDPConn{}
	for _, r := range n.Routers {
		for _, f := range families {
			sockets[r.Addr(f)] = n.socket(string(r.Name), netip.AddrPortFrom(r.Addr(f), port), "")
		}
	}
	left := n.pairs()
	nettest.Eventually(n.t, largePatience, func() error {
		left = slices.DeleteFunc(left, func(p pair) bool {
			src, dst := p.from.Addr(p.family), p.to.Addr(p.family)
			_, err := sockets[src].WriteToUDPAddrPort([]byte(p.from.Name), netip.AddrPortFrom(dst, port))
			for got := ""; err == nil && got != string(p.from.Name); {
				got, err = read(sockets[dst])
			}
			return err == nil
		})
		if n.t.Logf("%d pairs have not delivered a packet", len(left)); len(left) > 0 {
			return errors.New("packets are missing, such as from " + string(left[0].from.Name) + " to " + string(left[0].to.Name))
		}
		return nil
	})
}
