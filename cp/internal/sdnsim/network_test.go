package sdnsim

import (
	"container/heap"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/policy"
)

var (
	seeds  = flag.Int("seeds", 3, "random networks for each scenario")
	growth = flag.Bool("growth", false, "let TestGrowth go up to 256 switches")
	story  = flag.Bool("story", false, "print the logs of the controller and the switches")
)

var (
	controllerAddress = netip.MustParseAddrPort("10.255.0.1:6653")
	epoch             = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	bootstraps        = []inband.Bootstrap{inband.Reactive, inband.Proactive, inband.ConForm}
)

// A network is routers, of which the first has the controller, and their links.
type network struct {
	t    testing.TB
	rand *rand.Rand
	// These are set before start.
	config channel.Config
	hello  time.Duration
	policy []policy.Requirement
	// cost is how long each event keeps the one processor that all share.
	cost time.Duration

	now     time.Time
	events  events
	serial  int
	routers []*router
	links   []*link
	host    *host

	// frames counts those on the links, keep-alives aside.
	frames, retransmissions int
	// fibChanges counts the rules that were set or removed, the last at fibChanged.
	fibChanges int
	fibChanged time.Time
}

type link struct {
	ends [2]*port
	// others are the further ports of a shared medium. The oracles know nothing of them.
	others []*port
	delay  time.Duration
	// A link that is silent has carrier and carries nothing.
	silent, unplugged bool
	loss              float64
	// bytes has crossed it by counted, and load is in bits a second.
	load, bytes float64
	counted     time.Time
}

type port struct {
	router *router
	no     openflow.PortNo
	link   *link
	far    *port
	weight uint32
}

func (p *port) name() string { return fmt.Sprint("eth", uint32(p.no)) }

func (l *link) works() bool {
	return !l.silent && !l.unplugged && l.ends[0].router.sw != nil && l.ends[1].router.sw != nil
}

func newNetwork(t testing.TB, seed uint64, bootstrap inband.Bootstrap, routers int) *network {
	n := &network{t: t, rand: rand.New(rand.NewPCG(seed, 1)), config: channel.Config{Bootstrap: bootstrap}, hello: 50 * time.Millisecond, now: epoch}
	for i := range routers {
		n.routers = append(n.routers, newRouter(n, i))
	}
	return n
}

func (n *network) join(a, b int) *link {
	l := &link{delay: 100*time.Microsecond + n.within(400*time.Microsecond), counted: n.now}
	for i, r := range []*router{n.routers[a], n.routers[b]} {
		l.ends[i] = &port{router: r, no: openflow.PortNo(len(r.ports) + 1), link: l, weight: 1}
		r.ports = append(r.ports, l.ends[i])
	}
	l.ends[0].far, l.ends[1].far = l.ends[1], l.ends[0]
	n.links = append(n.links, l)
	return l
}

// looped joins the routers in a ring, so that no one fault parts them, and adds chords,
// which may be parallel links. Each direction has its own weight.
func (n *network) looped(chords int) *network {
	order := n.rand.Perm(len(n.routers))
	for i, r := range order {
		n.join(r, order[(i+1)%len(order)])
	}
	for range chords {
		pair := n.rand.Perm(len(n.routers))
		n.join(pair[0], pair[1])
	}
	for _, l := range n.links {
		l.ends[0].weight, l.ends[1].weight = 1+n.rand.Uint32N(9), 1+n.rand.Uint32N(9)
	}
	return n
}

// each runs a scenario on random networks, under every bootstrap.
func each(t *testing.T, scenario func(*network)) {
	for _, bootstrap := range bootstraps {
		for seed := range uint64(*seeds) {
			t.Run(fmt.Sprint(bootstrap, "/", seed), func(t *testing.T) {
				size := 4 + int(seed*7%11)
				scenario(newNetwork(t, seed, bootstrap, size).looped(int(seed*3) % size))
			})
		}
	}
}

// start powers everything on, in any order.
func (n *network) start() *network {
	const spread = 200 * time.Millisecond
	for _, r := range n.routers {
		n.after(n.within(spread), r.start)
	}
	n.after(n.within(spread), n.startController)
	n.run(spread + n.cost)
	return n
}

func (n *network) catalogue() *catalogue.Catalogue {
	if n.config.Bootstrap != inband.Proactive {
		return new(catalogue.Catalogue)
	}
	var text strings.Builder
	for _, l := range n.links {
		fmt.Fprintln(&text, "link", l.ends[0].router.name, l.ends[0].name(), l.ends[1].router.name, l.ends[1].name())
	}
	cat, err := catalogue.Parse("catalogue", text.String(), controllerAddress)
	if err != nil {
		n.t.Fatal(err)
	}
	return cat
}

func (n *network) log(who string) *slog.Logger {
	if !*story {
		return slog.New(slog.DiscardHandler)
	}
	return slog.New(slog.NewTextHandler(n.t.Output(), &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.String(who, n.now.Sub(epoch).String())
		}
		return a
	}}))
}

func (n *network) within(d time.Duration) time.Duration {
	return time.Duration(n.rand.Int64N(int64(d)))
}

func (n *network) setCarrier(l *link, on bool) {
	l.unplugged = !on
	l.ends[0].router.updatePorts()
	l.ends[1].router.updatePorts()
}

func (n *network) setLoad(l *link, bitsPerSecond float64) {
	l.bytes, l.counted, l.load = l.bytes+l.load/8*n.now.Sub(l.counted).Seconds(), n.now, bitsPerSecond
}

func (n *network) after(d time.Duration, do func()) {
	n.serial++
	heap.Push(&n.events, event{n.now.Add(max(d, 0)), n.serial, do})
}

// run lets time pass. More events than any sound network has mean a storm, or a timer
// that spins.
func (n *network) run(d time.Duration) {
	n.t.Helper()
	end, budget := n.now.Add(d), 200_000+int(d.Seconds()*2000)*len(n.links)
	for len(n.events) > 0 && !n.events[0].at.After(end) && !n.now.After(end) {
		e := heap.Pop(&n.events).(event)
		if e.at.After(n.now) {
			n.now = e.at
		}
		e.do()
		n.now = n.now.Add(n.cost)
		if budget--; budget == 0 {
			n.t.Fatalf("a storm at %v", n.now.Sub(epoch))
		}
	}
	if end.After(n.now) {
		n.now = end
	}
}

// await runs until check passes, and returns how long that took.
func (n *network) await(limit time.Duration, check func() error) time.Duration {
	n.t.Helper()
	for start := n.now; ; n.run(max(time.Millisecond, n.now.Sub(start)/20)) {
		err := check()
		if err == nil {
			return n.now.Sub(start)
		}
		if n.now.Sub(start) > limit {
			n.t.Fatalf("%v after %v, at %v", err, limit, n.now.Sub(epoch))
		}
	}
}

// An alarm calls a state machine at its deadline, which may move.
type alarm struct{ at time.Time }

func (a *alarm) set(n *network, at time.Time, ring func()) {
	if !a.at.IsZero() && !at.Before(a.at) {
		return
	}
	a.at = at
	n.after(at.Sub(n.now), func() {
		if a.at.Equal(at) {
			a.at = time.Time{}
			ring()
		}
	})
}

type event struct {
	at     time.Time
	serial int
	do     func()
}

type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at.Before(e[j].at) || e[i].at.Equal(e[j].at) && e[i].serial < e[j].serial
}
func (e *events) Push(x any) { *e = append(*e, x.(event)) }
func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}
