package sdnsim

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/internal/ctib"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// keepsSessions fails the test if a switch has to connect again during a fault.
func (n *network) keepsSessions(fault func()) {
	n.t.Helper()
	before := n.host.core.Counters.Sessions
	fault()
	if extra := n.host.core.Counters.Sessions - before; extra > 0 {
		n.t.Errorf("%d connections were made anew", extra)
	}
}

// rests checks that nothing changes any more, and that nothing is wrong.
func (n *network) rests() {
	n.t.Helper()
	n.run(12 * time.Second)
	h, changes, frames := n.host, n.fibChanges, n.frames
	moves := h.channel.Counters
	n.keepsSessions(func() { n.run(10 * time.Second) })
	if h.channel.Counters != moves || n.fibChanges != changes {
		n.t.Errorf("at rest, %+v became %+v, with %d changes to FIBs", moves, h.channel.Counters, n.fibChanges-changes)
	}
	// ConForm advertises four times a second from each end of a link. Each end is also
	// probed, and each packet crosses at most every router.
	if limit := (80 + 40*len(n.routers)) * len(n.links); n.frames-frames > limit {
		n.t.Errorf("%d frames in 10 s at rest, and no more than %d are needed", n.frames-frames, limit)
	}
	if problems := h.core.Report(n.now).Problems; len(problems) > 0 {
		n.t.Errorf("at rest: %q", problems)
	}
	n.await(0, n.routed)
}

// withAndWithoutCTIB is each, with CTIB on half of the networks.
func withAndWithoutCTIB(t *testing.T, scenario func(*network)) {
	each(t, func(n *network) {
		if n.rand.IntN(2) == 0 {
			n.config.CTIB = ctib.UN
			for _, l := range n.links {
				n.setLoad(l, 9e6*n.rand.Float64())
			}
		}
		scenario(n)
	})
}

func TestColdStartEndsInAShortestTree(t *testing.T) {
	each(t, func(n *network) {
		n.up().rests()
		if c := n.host.core.Counters; c.Sessions != uint64(len(n.routers)) || c.Refusals > 0 || n.host.channel.Counters.Missed > 0 {
			n.t.Errorf("%+v, %+v", c, n.host.channel.Counters)
		}
		depth, paths := n.distances(hop)[0], n.paths()
		for i, r := range n.routers {
			if path := paths[r.name].Path; len(path)-1 != depth[i] && n.config.Bootstrap != inband.ConForm {
				n.t.Errorf("%s is %d hops from the root, and has the path %v", r.name, depth[i], path)
			}
		}
	})
}

func TestSilentCutOfTheControlTree(t *testing.T) {
	withAndWithoutCTIB(t, func(n *network) {
		n.up().keepsSessions(func() {
			for range 3 {
				l := n.treeLinks(n.transit())[0]
				l.silent = true
				n.recover(time.Second)
				n.run(n.within(3 * time.Second))
				l.silent = false
				n.recover(time.Second)
				n.run(n.within(7 * time.Second))
			}
		})
		n.rests()
	})
}

func TestCarrierLoss(t *testing.T) {
	withAndWithoutCTIB(t, func(n *network) {
		limit := 100 * time.Millisecond
		if n.config.Bootstrap == inband.ConForm {
			limit = time.Second
		}
		n.up().keepsSessions(func() {
			l := n.treeLinks(n.transit())[0]
			n.setCarrier(l, false)
			n.await(limit, n.routed)
			n.recover(limit)
			n.setCarrier(l, true)
			n.recover(time.Second)
		})
		n.rests()
	})
}

func TestRestartOfASwitch(t *testing.T) {
	for name, pick := range map[string]func(*network) *router{
		"transit": (*network).transit,
		"root":    func(n *network) *router { return n.routers[0] },
	} {
		t.Run(name, func(t *testing.T) {
			withAndWithoutCTIB(t, func(n *network) {
				n.up()
				// The first goes unnoticed by the neighbours, and the last outlasts every connection.
				for _, down := range []time.Duration{10 * time.Millisecond, time.Second, 40 * time.Second} {
					r := pick(n)
					r.stop()
					if r.index > 0 && down >= time.Second {
						n.recover(time.Second)
					}
					n.run(down)
					r.start()
					n.recover(5 * time.Second)
					n.run(n.within(7 * time.Second))
				}
				n.rests()
			})
		})
	}
}

func TestRestartOfTheControllerTouchesNoDataFlow(t *testing.T) {
	withAndWithoutCTIB(t, func(n *network) {
		n.up()
		for _, down := range []time.Duration{10 * time.Millisecond, 20 * time.Second, 2 * time.Minute} {
			changes := n.fibChanges
			n.stopController()
			n.run(down)
			n.startController()
			n.recover(5 * time.Second)
			if n.run(12 * time.Second); n.fibChanges != changes {
				n.t.Errorf("%d rules changed after %v away", n.fibChanges-changes, down)
			}
		}
		n.rests()
	})
}

func TestChangesWhileTheControllerIsAway(t *testing.T) {
	withAndWithoutCTIB(t, func(n *network) {
		l, r := n.up().treeLinks(n.transit())[0], n.routers[1]
		n.stopController()
		l.silent = true
		withdrawn := r.prefixes[0]
		r.prefixes = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), r.prefixes[1]}
		r.later(0, func() { r.sw.SetPrefixes(r.prefixes) })
		n.run(time.Second)
		n.startController()
		// Those beyond the cut were not told, and take 4 s to give their connections up.
		n.recover(10 * time.Second)
		n.rests()
		for key := range n.routers[0].fib {
			if key.Dst == withdrawn {
				n.t.Errorf("the flow for %s is left", withdrawn)
			}
		}
	})
}

func TestPrefixesChangeWhileRunning(t *testing.T) {
	n := newNetwork(t, 1, inband.Reactive, 6).looped(2).up()
	r, changes := n.routers[3], n.fibChanges
	// The new prefix lies within another router's.
	r.prefixes = []netip.Prefix{netip.MustParsePrefix("10.0.1.128/25"), r.prefixes[1]}
	r.later(0, func() { r.sw.SetPrefixes(r.prefixes) })
	n.await(time.Second, n.routed)
	if n.run(time.Second); n.fibChanges-changes != 2*len(n.routers) {
		t.Errorf("%d changes, where each switch needs an addition and a removal", n.fibChanges-changes)
	}
}

func TestAStalledControllerBlamesNobody(t *testing.T) {
	each(t, func(n *network) {
		h := n.up().host
		before, moves := h.core.Counters, h.channel.Counters.Moves
		for range 5 {
			h.frozen = n.now.Add(2500 * time.Millisecond)
			n.run(3*time.Second + n.within(time.Second))
		}
		if c := h.core.Counters; c.Sessions != before.Sessions || c.LinkChanges != before.LinkChanges || h.channel.Counters.Moves != moves {
			n.t.Errorf("%+v became %+v, with %d moves", before, c, h.channel.Counters.Moves-moves)
		}
		// This outlasts the unicast flows, so that every switch floods at once.
		h.frozen = n.now.Add(30 * time.Second)
		n.run(30 * time.Second)
		n.recover(10 * time.Second)
		n.rests()
	})
}

// A link that passes keep-alives and nothing else is reported by no switch.
func TestNearestLinkRule(t *testing.T) {
	each(t, func(n *network) {
		if n.config.Bootstrap == inband.ConForm {
			return
		}
		l := n.up().treeLinks(n.transit())[0]
		l.loss = 1
		n.await(20*controller.DefaultInterval, n.answering())
		// Peer discovery finds it out too, and the data flows leave it.
		n.await(time.Minute, func() error {
			l.silent = true
			defer func() { l.silent = false }()
			return n.routed()
		})
		l.loss = 0
		n.recover(20 * time.Second)
		n.rests()
	})
}

func TestASharedMediumDoesNotStorm(t *testing.T) {
	each(t, func(n *network) {
		medium := n.join(0, 1)
		for _, r := range n.routers[2:4] {
			p := &port{router: r, no: openflow.PortNo(len(r.ports) + 1), link: medium, far: medium.ends[0]}
			r.ports, medium.others = append(r.ports, p), append(medium.others, p)
		}
		n.start().run(10 * time.Second)
		n.await(5*time.Second, n.answering())
		frames := n.frames
		if n.run(10 * time.Second); n.frames-frames > 200*len(n.links)*len(n.routers) {
			n.t.Errorf("%d frames in 10 s", n.frames-frames)
		}
		n.complains("is on a shared medium")
		medium.silent = true
		n.await(0, n.routed)
	})
}

func (n *network) complains(text string) {
	n.t.Helper()
	if problems := n.host.core.Report(n.now).Problems; !strings.Contains(fmt.Sprint(problems), text) {
		n.t.Errorf("none of %q says %q", problems, text)
	}
}

func TestADuplicateAddressIsReported(t *testing.T) {
	n := newNetwork(t, 1, inband.Reactive, 6).looped(0).up()
	twin := n.routers[0].ports[0].far.router
	twin.stop()
	twin.address = n.routers[0].ports[1].far.router.address
	twin.start()
	n.run(6 * time.Second)
	n.complains("a neighbour of r0 dials from " + twin.address.String())
}

// The catalogue has the ports of the root the wrong way round.
func TestProactiveOutlivesAWrongCatalogue(t *testing.T) {
	n := newNetwork(t, 1, inband.Proactive, 6).looped(0)
	n.join(0, n.routers[0].ports[0].far.router.index)
	ports := n.routers[0].ports
	swap := func() { ports[1].no, ports[2].no = ports[2].no, ports[1].no }
	swap()
	wrong := n.catalogue()
	swap()
	n.startController()
	n.host.post(func() { n.host.core.SetCatalogue(n.now, wrong) })
	for _, r := range n.routers {
		r.start()
	}
	n.recover(20 * time.Second)
	n.rests()
}

func TestConFormAdmitsOnlyThoseInACatalogue(t *testing.T) {
	n := newNetwork(t, 1, inband.ConForm, 4).looped(0).up()
	cat, err := catalogue.Parse("catalogue", "switch r1\nswitch r2\n", controllerAddress)
	if err != nil {
		t.Fatal(err)
	}
	n.host.post(func() { n.host.core.SetCatalogue(n.now, cat) })
	n.run(10 * time.Second)
	n.complains("r3 is suspended")
	if paths := n.paths(); paths["r1"].State != channel.Operating || paths["r2"].State != channel.Operating {
		t.Errorf("%+v", paths)
	}
}

// operate has an operator, connected beside the controller, send a switch a message.
func (r *router) operate(m openflow.Message) (replies []openflow.Message) {
	const id = 1 << 20
	r.sw.Connect(r.net.now, id, false)
	for _, m := range []openflow.Message{openflow.NewHello(), m} {
		raw, _ := openflow.Append(nil, 1, m)
		r.sw.Message(r.net.now, id, raw)
	}
	r.sw.Disconnect(r.net.now, id)
	return r.drain()
}

// controlFlows counts a switch's, leaving out the relays, which depend on the tree.
func (r *router) controlFlows() (count int) {
	for _, m := range r.operate(openflow.AllFlows()) {
		reply, _ := m.(openflow.FlowStatsReply)
		for _, f := range reply.Flows {
			if f.Priority > controller.MaxDataPriority && f.IdleTimeout == 0 {
				count++
			}
		}
	}
	return count
}

func TestFlowsComeBackAfterAnOperatorDeletesThem(t *testing.T) {
	each(t, func(n *network) {
		r := n.up().transit()
		before := r.controlFlows()
		for _, r := range []*router{r, n.routers[0]} {
			r.operate(openflow.NewFlowMod(openflow.FlowDelete, 0, nil))
			n.recover(5 * time.Second)
		}
		n.stopController()
		n.startController()
		if n.rests(); r.controlFlows() != before || before == 0 {
			n.t.Errorf("%s had %d control flows, and has %d", r.name, before, r.controlFlows())
		}
	})
}

func TestAPortThatLeadsNowhereDoesNotDelayARestart(t *testing.T) {
	n := newNetwork(t, 1, inband.Reactive, 6).looped(2)
	n.join(0, 1).silent = true
	n.up().stopController()
	n.startController()
	n.run(3 * time.Second)
	n.setCarrier(n.treeLinks(n.transit())[0], false)
	n.await(100*time.Millisecond, n.routed)
}

func TestChaos(t *testing.T) {
	withAndWithoutCTIB(t, func(n *network) {
		n.start().run(time.Second)
		for range 40 {
			l, r := n.links[n.rand.IntN(len(n.links))], n.routers[n.rand.IntN(len(n.routers))]
			switch kind := n.rand.IntN(12); {
			case kind < 3:
				l.silent = !l.silent
			case kind < 6:
				n.setCarrier(l, l.unplugged)
			case kind < 8:
				l.loss = 0.3 * n.rand.Float64()
			case kind < 11 && r.sw != nil:
				r.stop()
			case kind < 11:
				r.start()
			default:
				n.stopController()
				n.startController()
			}
			n.run(n.within(1 << (20 + n.rand.IntN(12))))
		}
		for _, l := range n.links {
			l.silent, l.loss = false, 0
			n.setCarrier(l, true)
		}
		for _, r := range n.routers {
			if r.sw == nil {
				r.start()
			}
		}
		n.recover(20 * time.Second)
		n.rests()
	})
}
