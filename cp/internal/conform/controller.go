package conform

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"time"
)

// ErrFull is returned for a registration beyond [MaxSwitches].
var ErrFull = errors.New("too many ConForm switches")

// Status is what the controller knows of a switch. Its slices are shared, and
// neither side changes them.
type Status struct {
	ID ID
	// State is Unregistered (lost), Suspended (refused), Registered or Active.
	State State
	// Route is an active switch's ICF: the switches before it, from the root,
	// each with its port onwards. Its length is the switch's rank.
	Route     []Hop
	Neighbors []Neighbor
}

// Effects is what a call on a controller brings about.
type Effects struct {
	// Frames go to the root switch as packet-outs, in order.
	Frames [][]byte
	// Changes has an entry for each change of a switch's state or route.
	Changes []Status
}

// handshake binds a switch's session to the controller's challenge.
type handshake struct{ session, challenge nonce }

type member struct {
	Status
	// A reg_req may be a recording, so it only makes an offer. The offer
	// becomes current when an upd_req repeats its challenge.
	offer, current handshake
	sequence       uint64
	heard          time.Time
	parent         *member
	children       map[Port]*member
}

// Controller registers switches and keeps their routes.
type Controller struct {
	keys      keyring
	admit     func(ID) bool
	members   map[ID]*member
	root      *member
	version   uint32
	nextSweep time.Time
	effects   Effects
}

// NewController returns a controller that knows no switch. It asks admit, at
// every request, about a switch that has proved its key; nil admits them all.
func NewController(c Config, admit func(ID) bool) *Controller {
	if admit == nil {
		admit = func(ID) bool { return true }
	}
	return &Controller{keys: newKeyring(c), admit: admit, members: map[ID]*member{}}
}

// Version returns the topology version, which rises each time the network forms anew.
func (c *Controller) Version() uint32 { return c.version }

// Switch returns one switch's status, which is Unregistered for a stranger.
func (c *Controller) Switch(id ID) Status {
	if m := c.members[id]; m != nil {
		return m.Status
	}
	return Status{ID: id}
}

// Switches returns the status of every known switch, in the order of their ids.
func (c *Controller) Switches() []Status {
	all := make([]Status, 0, len(c.members))
	for _, m := range c.members {
		all = append(all, m.Status)
	}
	slices.SortFunc(all, func(a, b Status) int { return bytes.Compare(a.ID[:], b.ID[:]) })
	return all
}

// Receive handles a packet-in of the root switch, and does not keep it. An
// error is only for the log: the frame has changed nothing.
func (c *Controller) Receive(now time.Time, b []byte) (Effects, error) {
	f, err := c.keys.open(b)
	if f == nil {
		return Effects{}, err
	}
	if err := c.keys.checkProof(f); err != nil {
		return Effects{}, err
	}
	switch f.kind {
	case regReq:
		err = c.register(now, f)
	case updReq:
		c.update(now, f)
	}
	return c.flush(), err
}

func (c *Controller) register(now time.Time, f *frame) error {
	m := c.members[f.subject]
	if m == nil {
		if len(c.members) >= MaxSwitches {
			return ErrFull
		}
		m = &member{Status: Status{ID: f.subject}, children: map[Port]*member{}}
		c.members[m.ID] = m
	}
	if !c.admit(m.ID) {
		c.leave(m, Suspended)
		c.answer(f, message{kind: regRefuse})
		return nil
	}
	if m.offer.session != f.session {
		m.offer = handshake{f.session, c.keys.nonce()}
	}
	if m.State != Active {
		m.heard = now
		c.leave(m, Registered)
	}
	c.answer(f, message{kind: regAccept, challenge: m.offer.challenge, controller: c.keys.id})
	return nil
}

func (c *Controller) update(now time.Time, f *frame) {
	m, h := c.members[f.subject], handshake{f.session, f.challenge}
	if m != nil && h == m.offer && f.state == AwaitingUpdate && c.admit(m.ID) {
		if !c.activate(m, f) {
			return // it tries again, once the switches above it have registered
		}
	}
	if m == nil || m.State != Active || h != m.current || !c.admit(m.ID) {
		// We have restarted or given the switch up. If the request is an old
		// one, so is the session that this names, and the switch ignores it.
		c.answer(f, message{kind: reboot})
		return
	}
	if f.sequence <= m.sequence {
		return
	}
	m.sequence, m.heard = f.sequence, now
	c.mergeNeighbors(m, f)
	if f.state == AwaitingUpdate {
		c.answer(f, message{kind: updResp, rank: uint8(len(m.Route))})
	}
}

// activate reports false, and does nothing, unless the route extends that of an active switch.
func (c *Controller) activate(m *member, f *frame) bool {
	route := reversed(f.route)
	var parent *member
	if len(route) > 0 {
		parent = c.members[f.route[0].Switch]
		if parent == nil || parent.State != Active || !slices.Equal(parent.Route, route[:len(route)-1]) ||
			slices.ContainsFunc(route, func(h Hop) bool { return h.Switch == m.ID }) {
			return false
		}
	} else {
		c.dropRoot()
		// The switches remember the version across our own restart.
		c.root, c.version = m, max(c.version, f.version)+1
	}
	c.detach(m)
	m.offer, m.current, m.sequence = handshake{}, m.offer, 0
	m.State, m.Route = Active, route
	if parent != nil {
		n := f.route[0].Port
		if former := parent.children[n]; former != nil {
			c.leave(former, Unregistered)
		}
		m.parent, parent.children[n] = parent, m
	}
	c.effects.Changes = append(c.effects.Changes, m.Status)
	return true
}

// mergeNeighbors applies a part of a table and gives up the children that it lacks.
func (c *Controller) mergeNeighbors(m *member, f *frame) {
	covered := func(n Port) bool { return f.first <= n && n <= f.last }
	kept := slices.DeleteFunc(slices.Clone(m.Neighbors), func(n Neighbor) bool { return covered(n.Port) })
	if len(kept) < MaxSwitches {
		m.Neighbors = append(kept, f.neighbors...)
	}
	for _, n := range slices.Sorted(maps.Keys(m.children)) {
		if child := m.children[n]; covered(n) && !slices.Contains(f.neighbors, Neighbor{child.ID, n}) {
			c.leave(child, Unregistered)
		}
	}
}

// detach takes a switch out of the tree and gives up all those below it.
func (c *Controller) detach(m *member) {
	if m.parent != nil {
		delete(m.parent.children, m.Route[len(m.Route)-1].Port)
	}
	m.parent, m.Route, m.Neighbors = nil, nil, nil
	for _, n := range slices.Sorted(maps.Keys(m.children)) {
		c.leave(m.children[n], Unregistered)
	}
}

// leave puts a switch in a state other than Active.
func (c *Controller) leave(m *member, state State) {
	c.detach(m)
	if m.State != state {
		m.State = state
		c.effects.Changes = append(c.effects.Changes, m.Status)
	}
}

// answer sends a message back along a request's route.
func (c *Controller) answer(request *frame, m message) {
	m.subject, m.session, m.version = request.subject, request.session, c.version
	f := c.keys.originate(m)
	f.route = request.route
	sender := c.keys
	if m.kind == regRefuse {
		sender.id = ID{} // a refused switch does not learn who we are
	}
	c.effects.Frames = append(c.effects.Frames, sender.seal(f))
}

// Reboot makes an active switch, and so all those below it, register again.
// Rebooting the root reboots the network. If the frame is lost, the switch's
// next upd_req brings another.
func (c *Controller) Reboot(id ID) Effects {
	if m := c.members[id]; m != nil && m.State == Active {
		c.answer(&frame{message: message{subject: id, session: m.current.session}, route: reversed(m.Route)}, message{kind: reboot})
		c.leave(m, Unregistered)
	}
	return c.flush()
}

// Disconnected says that the root switch's connection has ended, and with it every route.
func (c *Controller) Disconnected() Effects {
	c.dropRoot()
	return c.flush()
}

func (c *Controller) dropRoot() {
	if c.root != nil && c.root.State == Active && len(c.root.Route) == 0 {
		c.leave(c.root, Unregistered)
	}
}

// Deadline returns when Tick is next due.
func (c *Controller) Deadline() time.Time { return c.nextSweep }

// Tick gives up and forgets switches that have long been silent. Suspended
// ones stay on view while there is room. It may be called at any time.
func (c *Controller) Tick(now time.Time) Effects {
	if now.Before(c.nextSweep) {
		return Effects{}
	}
	c.nextSweep = now.Add(refreshInterval)
	for _, s := range c.Switches() {
		if m := c.members[s.ID]; now.Sub(m.heard) > refreshHold && (m.State != Suspended || len(c.members) > MaxSwitches/2) {
			c.leave(m, Unregistered)
			delete(c.members, m.ID)
		}
	}
	return c.flush()
}

func (c *Controller) flush() Effects {
	e := c.effects
	c.effects = Effects{}
	return e
}

func reversed(route []Hop) []Hop {
	route = slices.Clone(route)
	slices.Reverse(route)
	return route
}
