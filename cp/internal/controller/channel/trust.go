package channel

import (
	"cmp"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/ctib"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

const (
	// messageOverhead is a generous count of the bytes of headers and acknowledgement
	// that go with a message.
	messageOverhead = 150
	// unknownCapacity is taken for a port whose speed nobody has given.
	unknownCapacity = 1e9
)

// trust is the state of CTIB's cycle: ask every switch for its ports' counters, and choose
// paths when all have answered or half the cycle has passed.
type trust struct {
	chooser ctib.Chooser
	cycle   time.Duration
	meters  map[*controller.Port]*ctib.Meter
	// started is the start of this cycle, which is open while answers are awaited.
	started time.Time
	open    bool
	awaited int
	// control measures the traffic of all sessions together.
	control ctib.Meter
	failure error
}

func newTrust(config Config) *trust {
	return &trust{chooser: ctib.Chooser{Algorithm: config.CTIB}, cycle: cmp.Or(config.Cycle, DefaultCycle)}
}

func (a *App) stepTrust() {
	t := a.trust
	if a.c.Due(t.started.Add(t.cycle)) {
		a.measure()
		a.c.Due(t.started.Add(t.cycle))
	}
	if t.open && (t.awaited == 0 || a.c.Due(t.started.Add(t.cycle/2))) {
		t.open = false
		a.choose()
	}
}

func (a *App) measure() {
	t, now, counters := a.trust, a.c.Now(), a.c.Counters
	t.started, t.open, t.awaited = now, true, 0
	t.control.Sample(now, counters.Bytes, messageOverhead*(counters.Sent+counters.Received))
	former := t.meters
	t.meters = map[*controller.Port]*ctib.Meter{}
	for _, sw := range a.c.Switches() {
		for _, p := range sw.Ports() {
			t.meters[p] = cmp.Or(former[p], new(ctib.Meter))
		}
		if !sw.Ready() || now.Sub(cmp.Or(sw.Owed(), now)) > t.cycle {
			continue
		}
		t.awaited++
		sw.Request(openflow.PortStatsRequest{Port: openflow.PortAny}, func(m openflow.Message) {
			reply, _ := m.(openflow.PortStatsReply)
			for _, s := range reply.Ports {
				if meter := t.meters[sw.Port(s.Port)]; meter != nil {
					meter.Sample(a.c.Now(), s.RxBytes, s.TxBytes)
				}
			}
			if !reply.More && t.started.Equal(now) {
				t.awaited--
			}
		})
	}
}

// portTrust returns a port's remaining bandwidth.
func (a *App) portTrust(p *controller.Port) ctib.Trust {
	capacity, limit := p.Capacity, a.config.Capacity
	if limit != 0 && p.Switch.Entry.Port(p.Name).Capacity == 0 {
		capacity = min(cmp.Or(capacity, limit), limit)
	}
	return cmp.Or(a.trust.meters[p], new(ctib.Meter)).Trust(cmp.Or(capacity, unknownCapacity))
}

// choose gives each switch whose channel works its most trusted path. One that ConForm
// has suspended gets none and is on none, or these flows would keep it in the plane.
func (a *App) choose() {
	if !a.root.ready() {
		return
	}
	members, index := []*node{a.root}, map[*controller.Switch]int{a.root.sw: 0}
	for _, n := range a.nodes {
		if n.ready() && !n.broken && n.lost.IsZero() && !a.suspended(n) {
			index[n.sw], members = len(members), append(members, n)
		} else {
			a.distrust(n)
		}
	}
	g := ctib.Graph{Nodes: len(members)}
	var links []*controller.Link
	for _, l := range a.c.Links() {
		i, near := index[l.Ends[0].Switch]
		j, far := index[l.Ends[1].Switch]
		if near && far && l.Usable() {
			links = append(links, l)
			g.Links = append(g.Links, ctib.Link{ID: uint64(l.ID), A: i, B: j, Trust: min(a.portTrust(l.Ends[0]), a.portTrust(l.Ends[1]))})
		}
	}
	tree, err := a.trust.chooser.Choose(g, a.trust.control.Load())
	if err != nil && a.trust.failure == nil {
		a.c.Log.Error("CTIB cannot choose paths", "error", err)
	}
	if a.trust.failure = err; err != nil {
		return
	}
	for i, n := range members[1:] {
		var p path
		at := a.root
		for _, link := range g.Path(tree, i+1) {
			near, far := links[link].Ends[0], links[link].Ends[1]
			if near.Switch != at.sw {
				near, far = far, near
			}
			p, at = p.extend(at, near.No, far.No), members[index[far.Switch]]
		}
		if n.pathTrust = uint64(g.PathTrust(tree, i+1)); !p.equal(n.trusted) {
			n.trusted, n.unmoved = p, true
		}
	}
}
