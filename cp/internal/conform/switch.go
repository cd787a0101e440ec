package conform

import (
	"math"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/moment"
)

// Output is a whole Ethernet frame to send. On [Local] it is a packet-in.
type Output struct {
	Port  Port
	Frame []byte
}

// Switch is the paper's switch automaton.
//
// Its ControllerPorts never form a loop. A switch changes that port only by
// leaving Active and drawing a new session, and is active again only when an
// answer for that session has come down a chain of active switches, each
// taking it from its own ControllerPort. Were there a loop, the answer to the
// member that left Active last would have had to pass through that member.
type Switch struct {
	keys  keyring
	ports []*port // sorted by number
	out   []Output

	state              State
	session, challenge nonce
	parent             *port // the ControllerPort, or the port being tried
	rank               uint8
	controller         ID
	version            uint32
	sequence           uint64
	tries              int       // of the present request
	timer              time.Time // when to repeat the request or refresh the table
	tableChanged       bool
	downstream         map[ID]Port

	// joining is set while a switch that was active registers again and already
	// relays for others. Their requests follow its own, so a branch is mended
	// in the time of its deepest switch and not in the sum of all their times.
	// eager bounds such attempts, or switches that are cut off would go on
	// offering each other a way for ever.
	joining bool
	eager   int
}

// NewSwitch returns an unregistered switch with no ports.
func NewSwitch(c Config) *Switch {
	s := &Switch{keys: newKeyring(c), downstream: map[ID]Port{}}
	s.unregister()
	return s
}

// State returns the automaton's state.
func (s *Switch) State() State { return s.state }

// Controller returns the controller's id and the topology version, as last learnt.
func (s *Switch) Controller() (ID, uint32) { return s.controller, s.version }

// Upstream returns an active switch's port towards the controller, which is
// [Local] at the root.
func (s *Switch) Upstream() (Port, bool) {
	if s.state != Active {
		return 0, false
	}
	return s.parent.number, true
}

// Downstream returns the port for a packet from the controller to another
// switch. There is none unless the packet came in by the Upstream port, which
// is what keeps an outdated entry from making a loop.
func (s *Switch) Downstream(to ID, in Port) (Port, bool) {
	if up, ok := s.Upstream(); !ok || up != in {
		return 0, false
	}
	n, ok := s.downstream[to]
	return n, ok
}

// SetPort says that a port has appeared or come up, or that it has gone, lost
// carrier or fallen silent. Saying the same twice changes nothing. [Local] is
// up at the root switch alone, while it is connected to the controller.
func (s *Switch) SetPort(now time.Time, n Port, up bool) []Output {
	switch i, found := s.findPort(n); {
	case up && !found:
		p := &port{number: n}
		s.resetPort(now, p)
		s.ports = slices.Insert(s.ports, i, p)
		if n == Local && s.state != Suspended {
			s.unregister()
		}
	case !up && found:
		s.closePort(s.ports[i])
		s.ports = slices.Delete(s.ports, i, i+1)
	}
	return s.Tick(now)
}

// Resume is the operator's intervention that ends a suspension. In any other
// state it changes nothing.
func (s *Switch) Resume(now time.Time) []Output {
	if s.state == Suspended {
		s.unregister()
		for _, p := range s.ports {
			s.resetPort(now, p)
		}
	}
	return s.Tick(now)
}

// Receive handles an Ethernet frame, and does not keep it. An error is only
// for the log, at a limited rate: the frame has changed nothing.
func (s *Switch) Receive(now time.Time, in Port, b []byte) ([]Output, error) {
	i, up := s.findPort(in)
	if !up || s.state == Suspended {
		return nil, nil
	}
	f, err := s.keys.open(b)
	if f == nil || in != Local && f.from == s.keys.id {
		return nil, err
	}
	switch p := s.ports[i]; {
	case f.kind == adv:
		if in != Local {
			s.receiveAdv(now, p, f)
		}
	case in != Local && (!p.admit(now, f) || now.Before(p.sharedUntil)):
	case f.kind == regReq || f.kind == updReq:
		s.relayUp(p, f)
	case len(f.route) > 0:
		s.relayDown(now, p, f)
	case f.subject == s.keys.id && f.session == s.session:
		if err := s.keys.checkProof(f); err != nil {
			return nil, err
		}
		s.receiveAnswer(now, p, f)
	}
	return s.Tick(now), nil
}

// relays reports whether the switch passes on others' ConForm messages.
func (s *Switch) relays() bool { return s.state == Active || s.joining }

func (s *Switch) relayUp(in *port, f *frame) {
	if s.relays() && in != s.parent && len(f.route) < MaxRank {
		f.route = append(f.route, Hop{s.keys.id, in.number})
		s.send(s.parent, *f)
	}
}

func (s *Switch) relayDown(now time.Time, in *port, f *frame) {
	last := len(f.route) - 1
	out := s.usable(now, f.route[last].Port)
	if !s.relays() || in != s.parent || f.route[last].Switch != s.keys.id || out == nil {
		return
	}
	if f.kind == updResp {
		if s.state != Active {
			return
		}
		if len(s.downstream) >= 2*MaxSwitches { // mostly switches long gone
			s.unregister()
			return
		}
		s.downstream[f.subject] = out.number
	}
	f.route = f.route[:last]
	s.send(out, *f)
}

// receiveAnswer handles what the controller has said about the present session.
func (s *Switch) receiveAnswer(now time.Time, in *port, f *frame) {
	switch {
	case f.kind == reboot:
		s.unregister()
	case f.kind == regRefuse && s.state == AwaitingRegistration:
		s.unregister()
		s.sendAdvs(now)
		s.state, s.eager = Suspended, 0
	case f.kind == regAccept && s.state == AwaitingRegistration:
		// This may be a late answer by a port that was tried earlier.
		if in.number == Local || in.peer.session != 0 {
			s.state, s.parent, s.tries = Registered, in, 0
			s.challenge, s.controller = f.challenge, f.controller
		}
	case f.kind == updResp && s.state == AwaitingUpdate && in == s.parent:
		s.state, s.rank, s.version = Active, f.rank, f.version
		s.timer, s.joining, s.eager = now.Add(refreshInterval), false, eagerJoins
		for _, p := range s.ports {
			p.timeouts = 0
		}
		s.advertiseAll()
	}
}

// unregister returns to S0. The advs take the switches below along.
func (s *Switch) unregister() {
	if s.relays() {
		s.advertiseAll()
	}
	s.joining = false
	s.state, s.session, s.parent, s.tries = Unregistered, s.keys.nonce(), nil, 0
	clear(s.downstream)
}

// Deadline returns when Tick is next due. Every other call may change it.
func (s *Switch) Deadline() time.Time {
	next := never
	if s.state == Suspended {
		return next
	}
	if s.state != Unregistered {
		next = s.timer
	}
	for _, p := range s.ports {
		if p.number != Local {
			next = moment.Earlier(next, p.nextAdv)
		}
		if p.peer != nil {
			next = moment.Earlier(next, p.peer.expires)
		}
	}
	return next
}

// Tick does whatever is due. It may be called at any time.
func (s *Switch) Tick(now time.Time) []Output {
	if s.state != Suspended {
		for _, p := range s.ports {
			if p.peer != nil && !now.Before(p.peer.expires) {
				s.resetPort(now, p)
			}
		}
		s.advance(now)
		s.sendAdvs(now)
	}
	out := s.out
	s.out = nil
	return out
}

// advance takes the automaton's timeouts and then its spontaneous transitions.
func (s *Switch) advance(now time.Time) {
	due := !now.Before(s.timer)
	switch {
	case s.state == AwaitingRegistration && due && s.joining:
		s.parent.timeouts++
		s.eager = 0
		s.unregister()
	case s.state == AwaitingRegistration && due:
		s.parent.timeouts++
		s.state, s.parent = Unregistered, nil
	case s.state == AwaitingUpdate && due && s.tries >= maxUpdateTries:
		s.parent.timeouts++
		s.unregister()
	case s.state == AwaitingUpdate && due:
		s.state = Registered
	}
	switch {
	case s.state == Unregistered:
		if s.parent = s.bestPort(now); s.parent != nil {
			s.await(now, AwaitingRegistration)
			s.send(s.parent, s.keys.originate(message{kind: regReq, subject: s.keys.id, session: s.session}))
			s.join()
		}
	case s.state == Registered:
		s.await(now, AwaitingUpdate)
		s.report()
	case s.state == Active && (s.tableChanged || due):
		s.report()
		s.timer = now.Add(refreshInterval)
	}
}

// join starts to relay ahead of activation, if the switch still may.
func (s *Switch) join() {
	if s.eager == 0 {
		return
	}
	s.eager--
	s.joining, s.rank = true, 0
	if s.parent.peer != nil {
		s.rank = s.parent.peer.rank + 1
	}
	s.advertiseAll()
}

func (s *Switch) await(now time.Time, state State) {
	s.state = state
	s.tries++
	s.timer = now.Add(min(time.Duration(s.tries)*retryStep, maxRetry))
}

// bestPort returns the port to register by: Local, or else that of the relaying
// neighbour nearest to the controller among those that have failed least.
func (s *Switch) bestPort(now time.Time) (best *port) {
	for _, p := range s.ports {
		switch {
		case p.number == Local:
			return p
		case s.usable(now, p.number) == nil || p.peer.session == 0 || p.peer.rank >= MaxRank:
		case best == nil || p.timeouts < best.timeouts || p.timeouts == best.timeouts && p.peer.rank < best.peer.rank:
			best = p
		}
	}
	return best
}

// report sends the neighbour table. Only its first part asks for confirmation.
func (s *Switch) report() {
	s.tableChanged = false
	m := message{kind: updReq, subject: s.keys.id, session: s.session, challenge: s.challenge, version: s.version, state: s.state}
	for rest := s.neighbors(); m.last != math.MaxUint32; m.first, m.state = m.last+1, Active {
		n := min(len(rest), maxNeighbors)
		m.neighbors, rest, m.last = rest[:n], rest[n:], math.MaxUint32
		if len(rest) > 0 {
			m.last = rest[0].Port - 1
		}
		s.sequence++
		m.sequence = s.sequence
		s.send(s.parent, s.keys.originate(m))
	}
}
