package sim

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/integrity"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/mpr"
	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
	"github.com/magnalium/magnalium/olsr/internal/router"
)

// watch shows visit every message that is sent from now on.
func watch(t *testing.T, n *Network, visit func(from *End, m *rfc5444.Message)) {
	n.Tap = func(from *End, p router.Packet) {
		packet, err := rfc5444.ParsePacket(p.Data)
		if err != nil || len(p.Data)+48 > from.MTU {
			t.Fatalf("a packet of %d bytes: %v", len(p.Data), err)
		}
		for m, err := range packet.Messages() {
			if err != nil {
				t.Fatal(err)
			}
			visit(from, &m)
		}
	}
}

func isOwnTC(from *End, m *rfc5444.Message) bool {
	return m.Type == message.TypeTC && slices.Contains(from.Node.Originators, m.Originator)
}

func started(t *testing.T, n *Network) *Network {
	t.Helper()
	n.Start()
	n.Run(15 * time.Second)
	checkAll(t, n)
	return n
}

func TestCarrierLossIsMendedWithinTheMinimumInterval(t *testing.T) {
	for seed := range uint64(20) {
		n := started(t, ring(seed, 5, defaults()))
		n.Media[0].SetCarrier(false)
		settle(t, n, defaults().HelloMinInterval+10*time.Millisecond)
		n.Run(time.Second)
		n.Media[0].SetCarrier(true)
		settle(t, n, 7*time.Second)
	}
}

func TestMessagesKeepToTheirIntervalsWhileALinkFlaps(t *testing.T) {
	c := defaults()
	n := started(t, ring(1, 5, c))
	type stream struct {
		end        *End
		originator netip.Addr
		kind       uint8
	}
	last, triggered := map[stream]time.Time{}, 0
	watch(t, n, func(from *End, m *rfc5444.Message) {
		least, most := c.HelloMinInterval, c.HelloInterval
		if isOwnTC(from, m) {
			least, most = c.TCMinInterval, c.TCInterval
		} else if m.Type == message.TypeTC {
			return
		}
		s := stream{from, m.Originator, m.Type}
		if gap := n.Now.Sub(last[s]); !last[s].IsZero() && from.Medium != n.Media[0] {
			if gap < least || gap > most {
				t.Fatalf("router %d: %v between messages of type %d", from.Node.ID, gap, m.Type)
			}
			if gap == least {
				triggered++
			}
		}
		last[s] = n.Now
	})
	for i := range 40 {
		n.Media[0].SetCarrier(i%2 == 1)
		n.Run(time.Duration(100+37*i) * time.Millisecond)
	}
	n.Run(12 * time.Second)
	if checkAll(t, n); triggered == 0 {
		t.Error("no message ever waited for its minimum interval")
	}
}

func TestASilentRouterIsRoutedAroundAndForgotten(t *testing.T) {
	n := started(t, ring(1, 6, defaults()))
	n.Nodes[2].Stop()
	settle(t, n, 10*time.Second)
	n.Run(16 * time.Second)
	for _, v := range n.Nodes[1].Router.Views() {
		if links, known := v.Neighborhood.Interfaces()[1].Links, len(v.Topology.Advertisers()); len(links) != 0 || known != 4 {
			t.Errorf("%d links to it, and %d advertisers", len(links), known)
		}
	}
}

func TestARouterThatWasHeldUpKeepsItsLinks(t *testing.T) {
	n := started(t, ring(1, 4, defaults()))
	node, r := n.Nodes[0], n.Nodes[0].Router
	var waiting []router.Packet
	n.Tap = func(from *End, p router.Packet) {
		for _, e := range node.Ends {
			if p.Index = e.Index; e.Medium == from.Medium {
				waiting = append(waiting, p)
			}
		}
	}
	node.Stop()
	n.Run(4 * time.Second)
	// By its own clock every link has expired, and the first HELLO must not make it so.
	late := node.Now().Add(3 * time.Second)
	for _, p := range waiting {
		if err := r.Receive(late, p); err != nil || len(r.Views()[0].Neighborhood.Neighbors()) != 2 {
			t.Fatalf("a neighbour is lost: %v", err)
		}
	}
	r.Advance(late, func(router.Packet) {})
	node.Router = r
	checkAll(t, n)
}

// Sequence numbers follow the clock, so a clock that is set anew puts them anywhere.
func TestARestartedRouterIsTakenBackAtOnce(t *testing.T) {
	const tick, wrap = 125 * time.Millisecond, 1 << 16
	for _, start := range []time.Duration{1000, wrap - 140} {
		for _, jump := range []time.Duration{0, -30, -120, -5000, wrap/2 - 1, wrap/2 + 1, wrap - start - 130} {
			t.Run(fmt.Sprintf("%d%+d", start, jump), func(t *testing.T) {
				n := ring(1, 6, defaults())
				node := n.Nodes[0]
				node.Skew = (start - time.Duration(n.Now.UnixMilli()/125%wrap)) * tick
				started(t, n)
				tcs := 0
				watch(t, n, func(from *End, m *rfc5444.Message) {
					if isOwnTC(from, m) && from == node.Ends[0] && m.AddrLen == 4 {
						tcs++
					}
				})
				node.Stop()
				node.Skew += jump * tick
				gone, fresh := node.Networks[0], netip.MustParsePrefix("192.0.2.0/24")
				node.Networks[0] = fresh
				node.Start()
				// Its first TC is believed, and no route through it is lost meanwhile.
				for ; tcs == 0; n.Run(10 * time.Millisecond) {
					if r := n.Nodes[1].Router.Routes()[message.Host(n.Nodes[5].Originators[0])]; r.Hops != 2 {
						t.Fatalf("the route through it became %+v", r)
					}
				}
				n.Run(time.Millisecond)
				routes := n.Nodes[3].Router.Routes()
				if routes[fresh].Hops != 4 || routes[gone].Hops != 0 {
					t.Fatalf("routes are %+v to the new network and %+v to the old", routes[fresh], routes[gone])
				}
				n.Run(10 * time.Second)
				if checkAll(t, n); tcs > 6 {
					t.Errorf("a storm of %d TCs", tcs)
				}
			})
		}
	}
}

// Other implementations ignore a restarted router whose numbers have gone back.
func TestSequenceNumbersGoOnRisingOverARestart(t *testing.T) {
	c := defaults()
	c.HelloInterval, c.TCInterval = time.Minute, 2*time.Minute
	n := ring(1, 2, c)
	var seqs, ansns []message.Seq
	watch(t, n, func(from *End, m *rfc5444.Message) {
		if isOwnTC(from, m) && from == n.Nodes[0].Ends[0] && m.AddrLen == 4 {
			seqs, ansns = append(seqs, message.Seq(m.Seq.Value)), append(ansns, message.ANSN(m))
		}
	})
	for _, uptime := range []time.Duration{10 * time.Minute, 100 * time.Minute, 200 * time.Minute, 10 * time.Minute} {
		before := len(seqs)
		n.Start()
		n.Run(uptime)
		n.Nodes[0].Stop()
		if before > 0 && (!seqs[before].IsGreater(seqs[before-1]) || !ansns[before].IsGreater(ansns[before-1])) {
			t.Errorf("sequence numbers %v, ANSNs %v", seqs[before-1:before+1], ansns[before-1:before+1])
		}
	}
}

func TestATCTooLargeForOnePacketIsSplitAndCanWithdraw(t *testing.T) {
	c := defaults()
	c.Key = []byte("a key of sixteen")
	n := ring(1, 4, c)
	node := n.Nodes[0]
	for _, m := range n.Media {
		m.Scatter = 3 * time.Millisecond
		m.Ends[0].MTU, m.Ends[1].MTU = 1280, 1280
	}
	for i := range 1200 {
		node.Networks = append(node.Networks, netip.PrefixFrom(netip.AddrFrom4([4]byte{11, byte(i >> 3), byte(i * 31), 0}), 24))
	}
	parts := 0
	watch(t, n, func(_ *End, m *rfc5444.Message) {
		if tc, err := message.ParseTC(m); m.Type == message.TypeTC && err == nil && !tc.Complete {
			parts++
		}
	})
	if started(t, n); parts == 0 {
		t.Fatal("no TC was incomplete")
	}
	for _, kept := range []int{1000, 2} {
		gone := node.Networks[kept]
		node.Networks = node.Networks[:kept]
		node.Reconfigure()
		n.Run(c.TCMinInterval + 100*time.Millisecond)
		if r, found := n.Nodes[2].Router.Routes()[gone]; found {
			t.Fatalf("with %d networks, %s still has the route %+v", kept, gone, r)
		}
		checkAll(t, n)
	}
}

func TestLossAndReorderingLeaveNoMark(t *testing.T) {
	n := ring(1, 7, defaults())
	for _, m := range n.Media {
		m.Scatter, m.Loss = 2*time.Second, func(_, _ *End) float64 { return 0.3 }
	}
	n.Start()
	for i := range 20 {
		n.Media[i%7].Ends[0].Cost += 5
		n.Nodes[i%7].Reconfigure()
		n.Run(2 * time.Second)
	}
	for _, m := range n.Media {
		m.Scatter, m.Loss = 0, nil
	}
	n.Run(15 * time.Second)
	checkAll(t, n)
}

func TestOnlyFloodingMPRsForward(t *testing.T) {
	// All hear router 0, which is their way to the others, and their own kind.
	n := New(1)
	for range 7 {
		n.Add(defaults())
	}
	n.Nodes[6].Config.Will.Flooding = mpr.WillNever
	m := n.Join(n.Nodes...)
	m.Loss = func(from, to *End) float64 {
		return map[bool]float64{true: 1}[from.Node.ID*to.Node.ID != 0 && from.Node.ID%2 != to.Node.ID%2]
	}
	for _, e := range m.Ends {
		e.Cost = 1
	}
	started(t, n)
	forwarded := map[string]int{}
	watch(t, n, func(from *End, m *rfc5444.Message) {
		if m.Type != message.TypeTC || isOwnTC(from, m) {
			return
		}
		id := fmt.Sprint(m.Originator, m.Seq)
		if forwarded[id]++; from.Node.ID != 0 || forwarded[id] > 1 || m.HopCount.Value != 1 || m.HopLimit.Value != 254 {
			t.Errorf("router %d forwarded %+v", from.Node.ID, m)
		}
	})
	if n.Run(6 * time.Second); len(forwarded) < 12 {
		t.Errorf("only %d TCs were forwarded", len(forwarded))
	}
}

func TestAddressesMayBeMissingManyOrChanged(t *testing.T) {
	n := ring(1, 4, defaults())
	n.Join(n.Nodes[0], n.Nodes[1])
	for _, m := range []*Medium{n.Media[0], n.Media[1], n.Media[4]} {
		for i, e := range m.Ends {
			e.Addrs, e.Cost = e.Addrs[1:], metric.Link(7+3*i*len(e.Node.Ends)-int(e.Index))
		}
	}
	many, extra := n.Media[2].Ends[0], netip.MustParseAddr("198.51.100.7")
	many.Addrs = append(many.Addrs, extra)
	started(t, n)
	if _, found := n.Nodes[0].Router.Routes()[message.Host(extra)]; !found {
		t.Error("no route to an interface's second address")
	}
	old := message.Host(many.Node.Originators[0])
	many.Addrs, many.Node.Originators[0] = many.Addrs[1:2], netip.MustParseAddr("203.0.113.9")
	many.Node.Reconfigure()
	n.Run(8 * time.Second)
	checkAll(t, n)
	for _, dst := range []netip.Prefix{old, message.Host(extra)} {
		if r, found := n.Nodes[0].Router.Routes()[dst]; found {
			t.Errorf("%s still has the route %+v", dst, r)
		}
	}
}

func TestAnAnycastNetworkGoesToItsNearestGateway(t *testing.T) {
	n := ring(1, 6, defaults())
	everything := netip.MustParsePrefix("0.0.0.0/0")
	for _, node := range []*Node{n.Nodes[0], n.Nodes[3]} {
		// A TC may name neither its originator nor a neighbour as a network.
		node.Networks = []netip.Prefix{everything, message.Host(node.Originators[0]), message.Host(n.Nodes[node.ID+1].Originators[0])}
		node.Config.NoLinkRoutes = true
	}
	n.Start()
	n.Run(15 * time.Second)
	for id, hops := range []int{0, 2, 2, 0, 2, 2} {
		r := n.Nodes[id].Router
		if got := r.Routes()[everything]; got.Hops != hops || r.Counters().Invalid > 0 {
			t.Errorf("router %d: %+v, %+v", id, got, r.Counters())
		}
	}
	for dst := range n.Nodes[0].Router.Routes() {
		if netip.MustParsePrefix("10.0.0.0/16").Overlaps(dst) {
			t.Errorf("a route to the interface address %s", dst)
		}
	}
}

func TestDATAvoidsALossyDirection(t *testing.T) {
	for _, key := range [][]byte{nil, []byte("a key of sixteen")} {
		c := defaults()
		c.Key, c.HelloInterval, c.HelloMinInterval = key, 500*time.Millisecond, 125*time.Millisecond
		n := ring(1, 3, c)
		for _, m := range n.Media {
			for _, e := range m.Ends {
				e.Cost, e.Bitrate = metric.Unknown, 1e6
			}
		}
		// Without loss the direct link is just better than the way round.
		direct := n.Media[0]
		direct.Ends[0].Bitrate, direct.Ends[1].Bitrate = 0.55e6, 0.55e6
		direct.Loss = func(from, _ *End) float64 { return map[int]float64{0: 0.35}[from.Node.ID] }
		n.Start()
		n.Run(40 * time.Second)
		hops := func(from, to int) int {
			return n.Nodes[from].Router.Routes()[message.Host(n.Nodes[to].Originators[0])].Hops
		}
		if _, err := n.Until(10*time.Second, time.Second, func() error {
			if hops(0, 1) != 2 || hops(1, 0) != 1 {
				return fmt.Errorf("key %q: %d hops with the loss, %d against it", key, hops(0, 1), hops(1, 0))
			}
			return nil
		}); err != nil {
			t.Error(err)
		}
	}
}

func TestHysteresisMakesALinkEarnItsPlace(t *testing.T) {
	c := defaults()
	c.Accept, c.Reject = 0.8, 0.6
	n := New(1)
	m := n.Join(n.Add(c), n.Add(defaults()), n.Add(defaults()))
	loss := 0.0
	m.Loss = func(from, to *End) float64 {
		return map[[2]int]float64{{1, 0}: loss, {0, 2}: 1, {2, 0}: 1}[[2]int{from.Node.ID, to.Node.ID}]
	}
	n.Start()
	n.Run(time.Millisecond)
	link := n.Nodes[0].Router.Views()[0].Neighborhood.Interfaces()[0].Links[0]
	becomes := func(from, to message.Status) {
		t.Helper()
		if link.Status != from {
			t.Fatalf("the link is %v, not %v", link.Status, from)
		}
		for end := n.Now.Add(20 * time.Second); link.Status == from && n.Now.Before(end); {
			n.Run(time.Millisecond)
		}
		if link.Status != to {
			t.Fatalf("the link went from %v to %v, not %v", from, link.Status, to)
		}
	}
	becomes(message.Pending, message.Symmetric)
	if q := link.Loss.Quality(); q < c.Accept {
		t.Errorf("accepted at quality %v", q)
	}
	n.Run(10 * time.Second)
	loss = 1
	n.Run(4100 * time.Millisecond)
	loss = 0
	if link.Status == message.Symmetric {
		becomes(message.Symmetric, message.Lost)
	}
	becomes(message.Lost, message.Symmetric)
	// RFC 7466: what lies behind the link is known again without another HELLO.
	if q := link.Loss.Quality(); q < c.Accept || len(link.TwoHops()) != 2 {
		t.Errorf("back at quality %v with two-hop addresses %v", q, link.TwoHops())
	}
}

func TestIntegrityKeepsOutWhoeverLacksTheKeyOrTheTime(t *testing.T) {
	c := defaults()
	c.Key = []byte("a key of sixteen")
	for name, spoil := range map[string]func(*Node){
		"no key":      func(n *Node) { n.Config.Key = nil },
		"another key": func(n *Node) { n.Config.Key = []byte("another key, too") },
		"slow clock":  func(n *Node) { n.Skew = -time.Minute },
		"fast clock":  func(n *Node) { n.Skew = time.Minute },
	} {
		n := ring(1, 4, c)
		n.Nodes[1].Skew = 5 * time.Second
		spoil(n.Nodes[3])
		n.Start()
		n.Run(10 * time.Second)
		if got := n.Nodes[0].Router.Counters(); got.Unauthentic+got.Replayed == 0 {
			t.Errorf("%s: %+v", name, got)
		}
		n.Nodes[3].Stop()
		if err := survey(n).checkRoutes(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAReplayChangesNothing(t *testing.T) {
	c := defaults()
	c.Key = []byte("a key of sixteen")
	n := ring(1, 3, c)
	var recorded []router.Packet
	n.Tap = func(from *End, p router.Packet) {
		if from == n.Media[0].Ends[0] {
			p.Index = n.Media[0].Ends[1].Index
			recorded = append(recorded, p)
		}
	}
	started(t, n)
	n.Tap = nil
	gone := n.Nodes[0].Networks[0]
	n.Nodes[0].Networks = nil
	n.Nodes[0].Reconfigure()
	for _, wait := range []time.Duration{6 * time.Second, time.Minute} {
		n.Run(wait)
		for _, p := range recorded {
			err, isHello := n.Nodes[1].Deliver(p), p.Data[rfc5444.PacketHeaderSize] == message.TypeHello
			if isHello && err == nil || wait == time.Minute && !errors.Is(err, integrity.ErrStale) {
				t.Fatalf("after %v an old packet gave %v", wait, err)
			}
			if _, found := n.Nodes[1].Router.Routes()[gone]; found {
				t.Fatal("a replayed TC brought back a network")
			}
			if err := survey(n).checkRoutes(); err != nil {
				t.Fatal(err)
			}
		}
	}
}
