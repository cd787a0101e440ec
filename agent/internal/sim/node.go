package sim

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/sweep"
	message "github.com/magnalium/magnalium/internal/wire"
)

var networkKey = []byte("the key of the simulated network")

type output = router.Output

// A node is a router's hardware, with what outlives its agent.
type node struct {
	world    *world
	id       int
	name     ident.Router
	prefixes []netip.Prefix
	ports    []*port
	place    complex128 // in metres
	// A router without power forwards nothing. An unplugged one has no carrier either.
	powered, unplugged bool
	kernel             kernel
	fibs               []plan
	policy             []policy.Requirement
	// interrupted is whether an agent here has said that it held packets back to
	// replace a claim.
	interrupted bool
	agent       *agent // nil while none runs
}

// An agent is one run of the daemon, with its event loop turned into events.
type agent struct {
	*node
	flood  *flood.Node
	router *router.Router
	links  []netif.Interface
	inbox  []func()
	awake  bool
	// doomed makes it die partway through its next write to the kernel.
	doomed            bool
	floodDue, loopDue time.Time
}

func (n *node) settings() router.Settings {
	w := n.world
	return router.Settings{
		Prefixes: n.prefixes, Planes: w.planes, Repair: w.repair, Grace: w.grace, Policy: n.policy, Budget: w.budget, Beat: w.beat, Herd: w.herd,
		Runs: func(string) bool { return true },
	}
}

func (n *node) start() {
	w := n.world
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], w.random.Uint64())
	a := &agent{node: n, links: n.interfaces()}
	a.flood = flood.New(flood.Config{Name: n.name, Key: networkKey, Hello: hello, Radio: w.radio, Seed: seed}, w.now)
	a.router = router.New(router.Config{
		Name: n.name, Settings: n.settings(), Interfaces: a.links, Inherited: n.kernel.dump(), InheritedPolicy: n.kernel.digest, Seed: w.random.Uint64(),
	}, w.now)
	n.agent, w.oracle.disturbed = a, w.now
	if len(n.kernel.herds) > 0 {
		clear(n.kernel.herds)
		w.oracle.check(nil)
	}
	a.flood.SetInterfaces(w.now, a.links, nil)
	a.drain()
	a.post(func() {})
	// Each source takes its own time to read its plane.
	for i, plane := range w.planes {
		w.after(w.upTo(20*time.Millisecond), func() {
			rules := slices.Clone(n.fibs[i])
			a.post(func() { a.router.Update(plane, fib.Update{Replace: true, Set: rules}) })
		})
	}
}

func (n *node) kill() { n.agent, n.world.oracle.disturbed = nil, n.world.now }

// defers reports whether some verification still waits in the agent's queue.
func (n *node) defers() bool {
	return n.agent != nil && slices.ContainsFunc(n.agent.router.Snapshot(n.world.now).Planes, func(p router.Plane) bool { return !sweep.IsEmpty(p.Stale) })
}

func (a *agent) alive() bool { return a.agent == a }

// post queues an input. The loop gets round to it soon, with whatever else waits.
func (a *agent) post(input func()) {
	a.inbox = append(a.inbox, input)
	if !a.awake {
		a.awake = true
		a.world.after(a.world.upTo(a.world.weather.spread), a.loop)
	}
}

func (a *agent) noticeLinks() {
	links := a.interfaces()
	if slices.EqualFunc(links, a.links, func(x, y netif.Interface) bool { return x.Up == y.Up }) {
		return
	}
	a.links = links
	a.post(func() {
		a.router.SetInterfaces(links)
		a.flood.SetInterfaces(a.world.now, links, nil)
	})
}

func (a *agent) loop() {
	if !a.alive() {
		return
	}
	w := a.world
	for _, input := range a.inbox {
		input()
	}
	a.inbox, a.awake = nil, false

	out := a.router.Settle(w.now)
	a.interrupted = a.interrupted || a.router.Counters().Interruptions > 0
	if w.observe != nil {
		w.observe(a.node, out)
	}
	for _, err := range out.Faults {
		w.oracle.failf("%s: %v", a.name, err)
	}
	if len(out.Routes) > 0 || slices.ContainsFunc(out.Messages, a.isNews) {
		w.active = w.now
	}
	if p := out.Policy; p != nil {
		if a.kernel.denials = slices.Concat(a.kernel.denials, p.Denials); a.kernel.digest != p.Stamp {
			a.kernel.digest = 0
		}
		w.oracle.check(nil)
	}
	for _, change := range out.Routes {
		if a.doomed && w.chance(0.3) {
			w.tell("%s dies while it writes", a.name)
			a.kill()
			return
		}
		if a.kernel.apply(change) {
			w.oracle.check(&change.Match)
		}
	}
	if p := out.Policy; p != nil {
		a.kernel.denials, a.kernel.digest = p.Denials, p.Stamp
		w.oracle.check(nil)
	}
	a.herd(out.Herding)
	for _, m := range out.Messages[:out.Urgent] {
		a.flood.SendUrgent(w.now, m.To, m.Payload)
	}
	for _, m := range out.Messages[out.Urgent:] {
		a.flood.Send(w.now, m.To, m.Payload)
	}
	a.drain()
	a.schedule(&a.loopDue, a.router.Deadline(), func() { a.post(func() {}) })
}

// isNews is false for the messages by which an ingress that has lost a conflict
// asks again, as it does for as long as the conflict lasts.
func (a *agent) isNews(m router.Message) bool {
	decoded, err := message.Decode(a.name, m.Payload)
	if err != nil {
		a.world.oracle.failf("%s: %v", a.name, err)
	}
	claim, ok := decoded.(*message.Claim)
	return !ok || claim.Stage != message.Prepare && claim.Rival == ""
}

func (a *agent) drain() {
	w := a.world
	out := a.flood.Drain(w.now)
	for _, f := range out.Frames {
		w.transmit(a.ports[f.Link-1], f.Data)
	}
	for _, e := range out.Events {
		a.post(func() { a.router.Handle(w.now, e) })
	}
	a.schedule(&a.floodDue, a.flood.Deadline(), func() {
		a.flood.Tick(w.now)
		a.drain()
	})
}

// schedule moves a timer to a new time.
func (a *agent) schedule(timer *time.Time, at time.Time, fire func()) {
	if timer.Equal(at) {
		return
	}
	*timer = at
	a.world.after(at.Sub(a.world.now), func() {
		if a.alive() && timer.Equal(at) {
			*timer = time.Time{}
			fire()
		}
	})
}
