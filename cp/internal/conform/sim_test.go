package conform

import (
	"container/heap"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"
)

// hopTime is how long a frame takes over a link, or to or from the controller.
const hopTime = 100 * time.Microsecond

// controllerNode stands for the controller where a switch's index is expected.
const controllerNode = -1

var (
	testKey      = []byte("the network's key")
	testPlane    = netip.MustParseAddrPort("10.255.0.1:6653")
	controllerID = ID{2, 0xc0, 0, 0, 0, 1}
)

func idOf(node int) ID { return ID{2, 0x4d, 0, 0, byte(node >> 8), byte(node)} }

// end is one end of a link.
type end struct {
	node int
	port Port
}

var rootEnd, controllerEnd = end{0, Local}, end{controllerNode, Local}

type event struct {
	at    time.Time
	order int
	run   func()
}

type events []event

func (q events) Len() int      { return len(q) }
func (q events) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *events) Push(x any)   { *q = append(*q, x.(event)) }

func (q events) Less(i, j int) bool {
	return q[i].at.Before(q[j].at) || q[i].at.Equal(q[j].at) && q[i].order < q[j].order
}

func (q *events) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}

type simSwitch struct {
	*Switch
	keys        [][]byte
	ports       Port // numbered from 1
	wake        time.Time
	wasActive   bool
	activations int
	activeAt    time.Time
}

// network runs real frames between state machines. Switch 0 is the root.
// Links keep their order. After every step it looks for a loop in the ICF.
type network struct {
	t          *testing.T
	rand       *rand.Rand
	now        time.Time
	queue      events
	order      int
	switches   []*simSwitch
	controller *Controller
	keys       [][]byte // the controller's
	admit      func(ID) bool
	view       map[ID]Status // built from the controller's Changes alone
	links      [][2]end
	reaches    map[end][]end
	cut        map[end]bool
	arrival    map[end]time.Time
	jitter     time.Duration
	// tap sees each frame that is sent, and returns whether to lose it.
	tap      func(from end, f *frame, b []byte) bool
	keyFails int
}

func newNetwork(t *testing.T, seed uint64, switches int) *network {
	n := &network{
		t: t, rand: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1000, 0), keys: [][]byte{testKey},
		reaches: map[end][]end{rootEnd: {controllerEnd}, controllerEnd: {rootEnd}},
		cut:     map[end]bool{}, arrival: map[end]time.Time{},
	}
	for i := range switches {
		n.switches = append(n.switches, &simSwitch{keys: n.keys})
		n.restart(i)
	}
	return n
}

func (n *network) line() *network {
	for i := 1; i < len(n.switches); i++ {
		n.connect(i-1, i)
	}
	return n
}

func (n *network) ring() *network {
	n.line().connect(len(n.switches)-1, 0)
	return n
}

// mesh makes a connected graph, in which links may be parallel or join a switch to itself.
func (n *network) mesh(links int) *network {
	for i := 1; i < len(n.switches); i++ {
		n.connect(n.rand.IntN(i), i)
	}
	for len(n.links) < links {
		n.connect(n.rand.IntN(len(n.switches)), n.rand.IntN(len(n.switches)))
	}
	return n
}

// segment gives each switch a new port on one medium.
func (n *network) segment(nodes ...int) (ends []end) {
	for _, node := range nodes {
		n.switches[node].ports++
		ends = append(ends, end{node, n.switches[node].ports})
	}
	for i, e := range ends {
		n.reaches[e] = slices.Delete(slices.Clone(ends), i, i+1)
		n.setPort(e, true)
	}
	return ends
}

func (n *network) connect(a, b int) { n.links = append(n.links, [2]end(n.segment(a, b))) }

func (n *network) setPort(e end, up bool) {
	n.step(e.node, n.switches[e.node].SetPort(n.now, e.port, up))
}

// setLink cuts or mends a link. Only with carrier are the switches told.
func (n *network) setLink(l [2]end, up, carrier bool) {
	n.cut[l[0]], n.cut[l[1]] = !up, !up
	if up || carrier {
		n.setPort(l[0], up)
		n.setPort(l[1], up)
	}
}

func (n *network) restart(node int) {
	s := n.switches[node]
	s.Switch = NewSwitch(Config{ID: idOf(node), Plane: testPlane, Keys: s.keys, Rand: n.rand.Uint64})
	for p := range s.ports {
		n.setPort(end{node, p + 1}, true)
	}
	if node == 0 && n.controller != nil {
		n.apply(n.controller.Disconnected())
		n.setPort(rootEnd, true)
	}
}

// startController starts or restarts it. The root may not notice a restart.
func (n *network) startController(noticed bool) {
	c := NewController(Config{ID: controllerID, Plane: testPlane, Keys: n.keys, Rand: n.rand.Uint64}, n.admit)
	n.controller, n.view = c, map[ID]Status{}
	var tick func()
	tick = func() {
		if n.controller == c {
			n.apply(c.Tick(n.now))
			n.at(c.Deadline(), tick)
		}
	}
	tick()
	if noticed {
		n.setPort(rootEnd, false)
		n.setPort(rootEnd, true)
	}
}

// form lets the neighbours meet, starts the controller, and returns how long the ICF takes.
func (n *network) form() time.Duration {
	n.t.Helper()
	n.run(10 * time.Millisecond)
	n.startController(true)
	return n.settle(time.Minute)
}

func (n *network) at(when time.Time, run func()) {
	n.order++
	heap.Push(&n.queue, event{when, n.order, run})
}

func (n *network) run(d time.Duration) {
	until := n.now.Add(d)
	for len(n.queue) > 0 && !n.queue[0].at.After(until) {
		e := heap.Pop(&n.queue).(event)
		n.now = e.at
		e.run()
	}
	n.now = until
}

func (n *network) transmit(from end, b []byte) {
	f, _, err := decode(b)
	if err != nil || len(b) > 1514 {
		n.t.Fatalf("%v sent a bad frame of %d bytes: %v", from, len(b), err)
	}
	if n.tap != nil && n.tap(from, &f, b) || n.cut[from] {
		return
	}
	when := n.now.Add(hopTime + time.Duration(n.rand.Int64N(int64(n.jitter)+1)))
	if when.Before(n.arrival[from]) {
		when = n.arrival[from]
	}
	n.arrival[from] = when
	for _, to := range n.reaches[from] {
		n.at(when, func() { n.deliver(to, b) })
	}
}

func (n *network) deliver(to end, b []byte) {
	var err error
	if to == controllerEnd {
		var e Effects
		e, err = n.controller.Receive(n.now, b)
		n.apply(e)
	} else {
		var out []Output
		out, err = n.switches[to.node].Receive(n.now, to.port, b)
		n.step(to.node, out)
	}
	if errors.Is(err, ErrKey) {
		n.keyFails++
	}
}

func (n *network) apply(e Effects) {
	for _, b := range e.Frames {
		n.transmit(controllerEnd, b)
	}
	for _, s := range e.Changes {
		n.view[s.ID] = s
	}
}

// step sends a switch's frames, sets its timer and looks for a loop through it.
func (n *network) step(node int, out []Output) {
	s := n.switches[node]
	for _, o := range out {
		n.transmit(end{node, o.Port}, o.Frame)
	}
	if s.State() == Active && !s.wasActive {
		s.activations++
		s.activeAt = n.now
	}
	s.wasActive = s.State() == Active
	if due := s.Deadline(); due != never && (!s.wake.After(n.now) || due.Before(s.wake)) {
		if due.Before(n.now) {
			due = n.now
		}
		s.wake = due
		n.at(due, func() {
			if s.wake.Equal(due) {
				n.step(node, s.Tick(n.now))
			}
		})
	}
	for at, hops := node, 0; at != controllerNode; hops++ {
		p, ok := n.switches[at].Upstream()
		if !ok {
			return
		}
		if hops > len(n.switches) {
			n.t.Fatalf("the ControllerPorts loop from switch %d", node)
		}
		at = n.reaches[end{at, p}][0].node
	}
}

// ranks returns each reachable switch's distance from the root.
func (n *network) ranks() map[int]int {
	ranks := map[int]int{0: 0}
	for queue := []int{0}; len(queue) > 0; queue = queue[1:] {
		for p := range n.switches[queue[0]].ports {
			e := end{queue[0], p + 1}
			next := n.reaches[e][0].node
			if _, seen := ranks[next]; !seen && !n.cut[e] && len(n.reaches[e]) == 1 {
				ranks[next] = ranks[e.node] + 1
				queue = append(queue, next)
			}
		}
	}
	return ranks
}

// channel walks a packet from the controller to a switch, checks that each hop
// would send the reply back the same way, and compares the controller's route.
func (n *network) channel(node int) error {
	var route []Hop
	for at := rootEnd; ; {
		s := n.switches[at.node]
		if up, ok := s.Upstream(); !ok || up != at.port {
			return fmt.Errorf("switch %d, on the way to %d, is %v by port %d", at.node, node, s.State(), up)
		}
		if at.node == node {
			break
		}
		out, ok := s.Downstream(idOf(node), at.port)
		if !ok || n.cut[end{at.node, out}] {
			return fmt.Errorf("switch %d has no way to %d", at.node, node)
		}
		route, at = append(route, Hop{idOf(at.node), out}), n.reaches[end{at.node, out}][0]
	}
	for _, s := range []Status{n.view[idOf(node)], n.controller.Switch(idOf(node))} {
		if s.State != Active || !slices.Equal(s.Route, route) {
			return fmt.Errorf("the controller has switch %d %v by %v, not by %v", node, s.State, s.Route, route)
		}
	}
	return nil
}

// settle runs until the reachable switches, and no others, have their
// channels, and returns how long that took, to a millisecond or 2%.
func (n *network) settle(limit time.Duration) time.Duration {
	n.t.Helper()
	start, ranks := n.now, n.ranks()
	for {
		var err error
		for node := 0; node < len(n.switches) && err == nil; node++ {
			if _, reachable := ranks[node]; reachable {
				err = n.channel(node)
			} else if n.switches[node].State() == Active || n.view[idOf(node)].State == Active {
				err = fmt.Errorf("switch %d is cut off but counts as active", node)
			}
		}
		took := n.now.Sub(start)
		if err == nil {
			return took
		}
		if took >= limit {
			n.t.Fatalf("after %v: %v", took, err)
		}
		n.run(max(time.Millisecond, took/50))
	}
}

func (n *network) activations() (sum int) {
	for _, s := range n.switches {
		sum += s.activations
	}
	return sum
}
