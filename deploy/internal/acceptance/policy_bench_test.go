package acceptance

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest/packetcost"
)

const benchRequirements = 1000

// A policyShape gives benchRequirements over some destinations. Requirement i names
// the port benchPort(i), and the ports between those are free.
type policyShape func(destinations []netip.Prefix) []lab.Requirement

func benchPort(i int) int { return 1000 + 2*i }

func benchMatch(i int, dst ...netip.Prefix) lab.Match {
	return lab.Match{Dst: dst, Proto: []string{"udp"}, DPort: []string{strconv.Itoa(benchPort(i))}}
}

// ownDestinations deals the destinations out to denials, waypoints and avoidances in turn.
func ownDestinations(destinations []netip.Prefix) []lab.Requirement {
	policy := make([]lab.Requirement, benchRequirements)
	for i := range policy {
		r := &policy[i]
		r.Name, r.Match = fmt.Sprint("r", i), benchMatch(i)
		for d := i; d < len(destinations); d += benchRequirements {
			r.Match.Dst = append(r.Match.Dst, destinations[d])
		}
		switch i % 3 {
		case 0:
			r.Deny = true
		case 1:
			r.Via = []ident.Router{"c"}
		case 2:
			r.Avoid = []ident.Router{"b"}
		}
	}
	return policy
}

func coveringDenials([]netip.Prefix) []lab.Requirement {
	policy := make([]lab.Requirement, benchRequirements)
	for i := range policy {
		policy[i] = lab.Requirement{Name: fmt.Sprint("r", i), Match: benchMatch(i, netip.MustParsePrefix("100.64.0.0/10")), Deny: true}
	}
	return policy
}

// A policyBench is a diamond in which d owns many prefixes.
type policyBench struct {
	network
	destinations []netip.Prefix
	policy       []lab.Requirement
}

func inEachShape(b *testing.B, counts []int, body func(*testing.B, policyBench)) {
	for _, shape := range []struct {
		name string
		make policyShape
	}{{"mixed", ownDestinations}, {"covering", coveringDenials}} {
		for _, count := range counts {
			b.Run(fmt.Sprintf("%s/%d", shape.name, count), func(b *testing.B) {
				sandbox(b)
				n, destinations := up(b, diamond, lab.Settings{}), scattered(count)
				n.spread(destinations, true)
				n.idle()
				body(b, policyBench{n, destinations, shape.make(destinations)})
			})
		}
	}
}

// idle waits until the agents have finished even their background work.
func (n network) idle() {
	const window = 200 * time.Millisecond
	n.eventually(func() error {
		before := n.processorTime()
		time.Sleep(window)
		if used := n.processorTime() - before; used > window/50 {
			return fmt.Errorf("the agents used %v in %v", used, window)
		}
		return nil
	})
}

// reloadAll signals every agent at once, and returns when it did.
func (n network) reloadAll(policy []lab.Requirement) time.Time {
	for _, r := range n.Routers {
		must(n.t, n.Configure(string(r.Name), func(c *lab.Config) { c.Policy = policy }))
	}
	start := time.Now()
	for _, r := range n.Routers {
		must(n.t, n.SignalAgent(string(r.Name), syscall.SIGHUP))
	}
	return start
}

// obeyed asks the kernels about a's packets for every stride-th destination, each on the
// port of its requirement. A denial must be in a and b, and any other path must lead by c.
func (p policyBench) obeyed(stride int) bool {
	src := p.router("a").Address
	for _, at := range []struct{ router, in, out string }{{"a", "", "c"}, {"b", "a", ""}, {"c", "a", "d"}} {
		err := p.Netlink(at.router, func(h *netlink.Handle) error {
			index := func(neighbor string) int {
				if neighbor == "" {
					return 0
				}
				link, err := h.LinkByName(p.device(at.router, neighbor))
				must(p.t, err)
				return link.Attrs().Index
			}
			in, out := index(at.in), index(at.out)
			for d := len(p.destinations) - 1; d >= 0; d -= stride {
				i := d % benchRequirements
				got, err := routeOfDatagram(src, p.destinations[d].Addr(), in, benchPort(i))
				if deny := p.policy[i].Deny; deny != errors.Is(err, unix.EACCES) || !deny && out != 0 && got != out {
					return errors.New("not yet")
				}
			}
			return nil
		})
		if err != nil {
			return false
		}
	}
	return true
}

// BenchmarkPolicyReload times a policy from SIGHUP until the kernels obey all of it,
// claims included. All four agents reload at once, and share the machine.
func BenchmarkPolicyReload(b *testing.B) {
	inEachShape(b, []int{1000, 10_000}, func(b *testing.B, p policyBench) {
		var times []time.Duration
		var processor time.Duration
		rules := map[string]int{}
		for b.Loop() {
			before := p.processorTime()
			start := p.reloadAll(p.policy)
			for {
				if time.Since(start) > largePatience {
					b.Fatal("the policy is not in the kernels")
				}
				time.Sleep(10 * time.Millisecond)
				if !p.obeyed(499) {
					continue
				}
				// The agents are held while every destination is tried, and the clock with them.
				p.signalAll(syscall.SIGSTOP)
				took := time.Since(start)
				done := p.obeyed(1)
				start = time.Now().Add(-took)
				if p.signalAll(syscall.SIGCONT); done {
					times = append(times, took)
					break
				}
			}
			p.idle()
			processor += p.processorTime() - before
			for _, r := range []string{"a", "c"} {
				rules[r] = strings.Count(p.ip(r, "-4 rule")+p.ip(r, "-6 rule"), "proto 181")
			}
			p.reloadAll(nil)
			p.awaitText("a", "/neighbors", `"policy":"none"`)
			p.idle()
		}
		slices.Sort(times)
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(times[b.N/2].Seconds(), "median-s")
		b.ReportMetric(times[b.N-1].Seconds(), "longest-s")
		b.ReportMetric(processor.Seconds()/float64(b.N*len(p.Routers)), "cpu-s/agent")
		b.ReportMetric(float64(rules["a"]), "rules-ingress")
		b.ReportMetric(float64(rules["c"]), "rules-waypoint")
	})
}

func (n network) signalAll(sig syscall.Signal) {
	for _, r := range n.Routers {
		must(n.t, n.SignalAgent(string(r.Name), sig))
	}
}

// BenchmarkPolicyForward compares the packet rate through c with the policy and without,
// by turns. Frames from a's end of the link are routed by c on the sender's thread, and
// d discards them unrouted. "net" leaves out the cost of sending, which is measured alone.
func BenchmarkPolicyForward(b *testing.B) {
	inEachShape(b, []int{10_000}, func(b *testing.B, p policyBench) {
		flows := map[string]int{"one": 1, "many": packetcost.MaxFlows}
		costs := map[string][]float64{}
		measure := func(state string) {
			p.idle()
			for name, n := range flows {
				costs[state+name] = append(costs[state+name], p.packetCost(n, true))
			}
		}
		for b.Loop() {
			measure("bare")
			costs["sender"] = append(costs["sender"], p.packetCost(1, false))
			p.reloadAll(p.policy)
			p.eventually(func() error {
				if !p.obeyed(499) {
					return errors.New("the policy is not in the kernels")
				}
				return nil
			})
			measure("policed")
			p.reloadAll(nil)
			p.awaitText("c", "/neighbors", `"policy":"none"`)
		}
		median := func(key string) float64 { return packetcost.Median(costs[key]) }
		b.ReportMetric(0, "ns/op")
		for name := range flows {
			bare, policed, sender := median("bare"+name), median("policed"+name), median("sender")
			b.ReportMetric(1e6/bare, "kpps-bare/"+name)
			b.ReportMetric(100*bare/policed, "%kept/"+name)
			b.ReportMetric(100*(bare-sender)/(policed-sender), "%kept-net/"+name)
		}
	})
}

// packetCost returns the nanoseconds that a small datagram to a free port takes, whether
// c forwards it or discards it as another's.
func (p policyBench) packetCost(flows int, forwarded bool) float64 {
	random := rand.New(rand.NewPCG(1, 2))
	destinations := make([]netip.AddrPort, flows)
	for i := range destinations {
		dst := p.destinations[random.IntN(len(p.destinations))].Addr()
		destinations[i] = netip.AddrPortFrom(dst, uint16(benchPort(random.IntN(benchRequirements))+1))
	}
	return p.transitCost("a", "c", "d", destinations, forwarded)
}

// routeOfDatagram returns the interface by which this thread's kernel sends an IPv4
// datagram that came by another, or that starts here if in is 0.
func routeOfDatagram(src, dst netip.Addr, in, port int) (out int, err error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET, Dst_len: 32, Src_len: 32}})
	request.AddData(nl.NewRtAttr(unix.RTA_SRC, src.AsSlice()))
	request.AddData(nl.NewRtAttr(unix.RTA_DST, dst.AsSlice()))
	request.AddData(nl.NewRtAttr(unix.RTA_IIF, nl.Uint32Attr(uint32(in))))
	request.AddData(nl.NewRtAttr(unix.RTA_IP_PROTO, []byte{unix.IPPROTO_UDP}))
	request.AddData(nl.NewRtAttr(unix.RTA_DPORT, nl.BEUint16Attr(uint16(port))))
	replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil {
		return 0, err
	}
	attrs, err := nl.ParseRouteAttr(replies[0][unix.SizeofRtMsg:])
	for _, a := range attrs {
		if a.Attr.Type == unix.RTA_OIF {
			out = int(binary.NativeEndian.Uint32(a.Value))
		}
	}
	return out, err
}
