package kernel

import (
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/nettest/packetcost"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

const (
	benchPrefixes     = 10_000
	benchRequirements = 1000
)

// A bench is a router that forwards benchPrefixes from a to b.
type bench struct {
	*rig
	host func(int) netip.Prefix
}

func inEachBenchFamily(b *testing.B, body func(*testing.B, bench)) {
	r := benchRig(b)
	for _, name := range []string{"IPv4", "IPv6"} {
		r.family = families[name]
		host := map[string]func(int) netip.Prefix{"IPv4": rtnltest.Host, "IPv6": rtnltest.Host6}[name]
		must(b, netlink.NeighSet(&netlink.Neigh{LinkIndex: int(r.b.Index), IP: net.ParseIP(r.gateway), HardwareAddr: packetcost.Nobody, State: netlink.NUD_PERMANENT}))
		r.Apply(hosts(benchPrefixes, host, r.forward(r.b)))
		b.Run(name, func(b *testing.B) { body(b, bench{r, host}) })
		r.Apply(hosts(benchPrefixes, host, route.Entry{}))
	}
}

var requirementKinds = []string{"denied-ports", "selected-ports", "selected-sources", "mixed"}

func (r bench) source(n int) netip.Prefix { return r.host(1<<20 + n) }

// requirements names every other port or source, from first. Each covers ten
// destinations, so that together they cover all.
func (r bench) requirements(kind string, first int) (p Policy, add, remove []route.Change) {
	for i := range benchRequirements {
		kind, n := kind, first+2*i
		if kind == "mixed" {
			kind = requirementKinds[i%3]
		}
		m := udpTo(r.dst, uint16(n))
		if kind == "selected-sources" {
			m.Selector = headerspace.Selector{Src: r.source(n)}
		}
		for d := i; d < benchPrefixes; d += benchRequirements {
			if m.Dst = r.host(d); kind == "denied-ports" {
				p.Deny = append(p.Deny, m)
			} else {
				add, remove = append(add, route.Change{Match: m, Entry: r.forward(r.a)}), append(remove, route.Change{Match: m})
			}
		}
	}
	return p, add, remove
}

// BenchmarkReload replaces every requirement by another.
func BenchmarkReload(b *testing.B) {
	inEachBenchFamily(b, func(b *testing.B, r bench) {
		for _, kind := range requirementKinds {
			b.Run(kind, func(b *testing.B) {
				p, add, remove := r.requirements(kind, 1000)
				r.Enforce(p, add)
				r.awaitIndex(b)
				var inForce, indexed time.Duration
				for n := 1; b.Loop(); n++ {
					next, add, removeNext := r.requirements(kind, 1000+n%2)
					start := time.Now()
					r.Enforce(next, append(add, remove...))
					inForce += time.Since(start)
					r.awaitIndex(b)
					indexed += time.Since(start)
					remove = removeNext
				}
				b.ReportMetric(inForce.Seconds()*1e3/float64(b.N), "ms/in-force")
				b.ReportMetric(indexed.Seconds()*1e3/float64(b.N), "ms/indexed")
				b.ReportMetric(float64(r.Status().Rules), "rules")
				r.Enforce(Policy{}, remove)
				r.awaitNoIndex(b)
			})
		}
		b.Run("100000-denials", func(b *testing.B) {
			var p Policy
			for n := range 100_000 {
				m := udpTo(r.dst, uint16(1+n%benchRequirements))
				m.Dst = r.host(n)
				p.Deny = append(p.Deny, m)
			}
			var again time.Duration
			for b.Loop() {
				r.Enforce(p, nil)
				b.StopTimer()
				r.awaitIndex(b)
				start := time.Now()
				r.Enforce(p, nil)
				again += time.Since(start)
				if s := r.Status(); !healthy(s) {
					b.Fatalf("%+v", s)
				}
				r.Enforce(Policy{}, nil)
				r.awaitNoIndex(b)
				b.StartTimer()
			}
			b.ReportMetric(again.Seconds()*1e3/float64(b.N), "ms/unchanged")
		})
	})
}

func (r bench) awaitNoIndex(b *testing.B) {
	nettest.Eventually(b, rtnltest.Patience, func() error {
		dump, err := rtnl.Rules(b.Context())
		if err == nil && slices.ContainsFunc(dump, func(r rtnl.Rule) bool { return ownsRule(r) && r.Table != baseTable }) {
			err = errors.New("rules are left")
		}
		return err
	})
}

// BenchmarkForward compares the packet rates with and without a policy, by turns, for
// one flow and for many.
// The whole path runs on the sender's thread, so the cost of sending is measured
// alone too, and "net" is the ratio without it.
func BenchmarkForward(b *testing.B) {
	inEachBenchFamily(b, func(b *testing.B, r bench) {
		for _, kind := range requirementKinds {
			b.Run(kind, func(b *testing.B) {
				p, add, remove := r.requirements(kind, 1000)
				flows := map[string]int{"one": 1, "many": packetcost.MaxFlows}
				var sender []float64
				without, with := map[string][]float64{}, map[string][]float64{}
				measure := func(costs map[string][]float64) {
					for name, n := range flows {
						costs[name] = append(costs[name], r.cost(b, n, true))
					}
				}
				for b.Loop() {
					sender = append(sender, r.cost(b, 1, false))
					measure(without)
					r.Enforce(p, add)
					r.awaitIndex(b)
					measure(with)
					r.Enforce(Policy{}, remove)
					r.awaitNoIndex(b)
				}
				s := packetcost.Median(sender)
				b.ReportMetric(s, "ns/sender")
				for name := range flows {
					bare, policed := packetcost.Median(without[name]), packetcost.Median(with[name])
					b.ReportMetric(1e6/bare, "kpps-bare/"+name)
					b.ReportMetric(100*bare/policed, "%kept/"+name)
					b.ReportMetric(100*(bare-s)/(policed-s), "%kept-net/"+name)
				}
			})
		}
	})
}

// cost returns the nanoseconds that a packet takes, whether it is forwarded or is
// dropped as it arrives. Each flow is to a destination that the policy names, with a
// source and ports that lie between those that it names.
func (r bench) cost(b *testing.B, flows int, forwarded bool) float64 {
	to, random := packetcost.Nobody, rand.New(rand.NewPCG(1, 2))
	if forwarded {
		to = r.a.Near.Attrs().HardwareAddr
	}
	between := func() int { return 1001 + 2*random.IntN(benchRequirements-1) }
	end := func(host netip.Prefix) netip.AddrPort { return netip.AddrPortFrom(host.Addr(), uint16(between())) }
	frames := make([][]byte, flows)
	for i := range frames {
		frames[i] = packetcost.Frame(to, end(r.source(between())), end(r.host(random.IntN(benchPrefixes))))
	}
	left := func() uint64 {
		l, err := netlink.LinkByIndex(int(r.b.Index))
		must(b, err)
		return l.Attrs().Statistics.TxPackets
	}
	before := left()
	cost, err := packetcost.Measure(r.a.Far.Attrs().Index, frames)
	must(b, err)
	if n := left() - before; forwarded && n < packetcost.Packets {
		b.Fatalf("%d packets of %d were forwarded", n, packetcost.Packets)
	}
	return cost
}

// BenchmarkReplace counts the IPv6 lookups that pass over our table while its route is
// being replaced, with the second rule and without.
func BenchmarkReplace(b *testing.B) {
	r := benchRig(b)
	r.family = families["IPv6"]
	r.quiesce()
	own := rtnltest.Addr(r.own)
	must(b, netlink.AddrAdd(r.a.Near, own))
	entries := []route.Entry{r.forward(r.a), r.forward(r.b)}
	r.set(match(r.dst), entries[1])
	for _, name := range []string{"two-rules", "one-rule"} {
		if name == "one-rule" {
			must(b, netlink.RuleDel(rule(unix.AF_INET6, basePriority+1, baseTable, protocol)))
		}
		b.Run(name, func(b *testing.B) {
			fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
			must(b, err)
			defer unix.Close(fd)
			passed := 0
			stop := rtnltest.Repeat(b, func(int) error {
				// No later rule has a route.
				err := unix.Connect(fd, &unix.SockaddrInet6{Addr: r.target().As16(), Port: 9})
				if errors.Is(err, unix.ENETUNREACH) {
					passed++
					return nil
				}
				return err
			})
			for n := 0; b.Loop(); n++ {
				r.set(match(r.dst), entries[n%2])
			}
			stop()
			b.ReportMetric(float64(passed), "passed")
		})
	}
}
