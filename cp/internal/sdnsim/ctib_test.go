package sdnsim

import (
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/internal/ctib"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

func TestCTIBMovesWithoutLosingASegment(t *testing.T) {
	each(t, func(n *network) {
		n.config.CTIB = ctib.UN
		n.up().keepsSessions(func() {
			for range 3 {
				r, before := n.transit(), n.retransmissions
				l := n.treeLinks(r)[0]
				n.setLoad(l, 9.5e6)
				// Every channel is kept busy while paths move, so that a gap would show.
				for end := n.now.Add(2 * channel.DefaultCycle); n.now.Before(end); {
					moves := n.host.channel.Counters.Moves
					n.run(500 * time.Microsecond)
					for i := 0; i < 40 && n.host.channel.Counters.Moves != moves; i++ {
						_ = n.answering()() // It only has to ask.
						n.run(500 * time.Microsecond)
					}
				}
				if slices.Contains(n.treeLinks(r), l) || n.retransmissions != before {
					n.t.Errorf("%s has the path %v, after %d retransmissions", r.name, n.paths()[r.name].Path, n.retransmissions-before)
				}
				n.setLoad(l, 0)
			}
		})
	})
}

func TestNearTiesDoNotFlap(t *testing.T) {
	for _, algorithm := range []ctib.Algorithm{ctib.U, ctib.DC, ctib.UN} {
		t.Run(string(algorithm), func(t *testing.T) {
			n := newNetwork(t, 3, inband.Reactive, 7).looped(4)
			n.config.CTIB = algorithm
			jitter := func() {
				for _, l := range n.links {
					n.setLoad(l, 5e6+4e5*n.rand.Float64())
				}
			}
			jitter()
			n.up().run(3 * channel.DefaultCycle)
			moves := n.host.channel.Counters.Moves
			for range 10 {
				jitter()
				n.run(channel.DefaultCycle)
			}
			if p := n.paths()["r1"]; n.host.channel.Counters.Moves != moves || !p.CTIB || p.Trust < 4e6 || p.Trust > 8e6 {
				t.Errorf("%d moves, and r1 has %+v", n.host.channel.Counters.Moves-moves, p)
			}
		})
	}
}

func TestUCTIBRefusesALargeNetwork(t *testing.T) {
	n := newNetwork(t, 1, inband.Reactive, 30).looped(60)
	n.config.CTIB, n.hello = ctib.U, time.Second
	n.start().recover(10 * time.Second)
	n.run(channel.DefaultCycle)
	n.complains(ctib.ErrTooLarge.Error())
	n.recover(time.Second)
}

func TestCTIBGivesASuspendedSwitchNoPath(t *testing.T) {
	n := newNetwork(t, 1, inband.ConForm, 4).looped(0)
	n.config.CTIB = ctib.UN
	n.up()
	cat, err := catalogue.Parse("catalogue", "switch r1\nswitch r2\n", controllerAddress)
	if err != nil {
		t.Fatal(err)
	}
	n.host.post(func() { n.host.core.SetCatalogue(n.now, cat) })
	n.run(2 * channel.DefaultCycle)
	n.complains("r3 is suspended")
	n.host.post(func() {
		n.host.core.Switch(inband.DatapathID(n.routers[3].address)).Request(openflow.EchoRequest{}, func(openflow.Message) {
			t.Error("r3 still has its channel")
		})
	})
	n.run(time.Minute)
	if paths := n.paths(); paths["r3"].State != channel.Disconnected || !paths["r1"].CTIB || !paths["r2"].CTIB {
		t.Errorf("%+v", paths)
	}
}
