package controller

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

const (
	// MaxQueue is the most bytes that may wait to be sent on one connection.
	MaxQueue = 128 << 20
	// MaxConnections is the most that may be open at once.
	MaxConnections = 2 * catalogue.MaxSwitches

	// A session ends when an answer has been owed for this many intervals.
	sessionPatience    = 30
	minSessionPatience = 15 * time.Second
	// maxPending bounds the requests that a switch may leave unanswered.
	maxPending = 1 << 16
	// An echo follows this many messages, so that a switch which is slowly working
	// through a long queue is not taken for a silent one.
	progressEvery = 256
)

// A session is one connection.
type session struct {
	c      *Controller
	id     ConnID
	remote netip.Addr
	local  bool
	// sw is nil until the handshake, if it has begun, is over.
	handshake *handshake
	sw        *Switch

	xid     openflow.XID
	pending map[openflow.XID]func(openflow.Message)
	// owed is since when an answer has been awaited with nothing heard, or zero.
	owed time.Time

	out      []byte
	barrier  []func()
	held     time.Time
	queued   bool
	failure  error
	closed   bool
	warnedAt time.Time
}

// Open takes a new connection. Local says that it comes from the controller's own host.
func (c *Controller) Open(now time.Time, id ConnID, remote netip.Addr, local bool) {
	c.now = now
	s := &session{c: c, id: id, remote: remote, local: local, owed: now, pending: map[openflow.XID]func(openflow.Message){}}
	c.sessions[id] = s
	if len(c.sessions) > MaxConnections {
		s.end("there are too many connections")
		return
	}
	s.send(openflow.NewHello())
}

// Close says that a connection has ended, and why.
func (c *Controller) Close(now time.Time, id ConnID, why error) {
	if c.now = now; c.sessions[id] != nil {
		c.sessions[id].end(why.Error())
	}
}

// Receive takes one whole message, as openflow.Split cuts them, and does not keep it.
func (c *Controller) Receive(now time.Time, id ConnID, message []byte) {
	s := c.sessions[id]
	if c.now = now; s == nil {
		return
	}
	c.Counters.Received++
	c.Counters.Bytes += uint64(len(message))
	xid, m, err := openflow.Decode(message)
	if code := openflow.Code(0); errors.As(err, &code) {
		if s.write(xid, openflow.Refusal(code, message)); s.pending[xid] != nil {
			s.failure = fmt.Errorf("its reply cannot be read: %w", code)
		}
	} else if err := s.receive(xid, m); err != nil {
		s.end(err.Error())
	}
	if s.owed = now; s.sw != nil {
		if s.sw.heard = now; len(s.pending) == 0 {
			s.owed = time.Time{}
		}
	}
	if s.failure != nil {
		s.end(s.failure.Error())
	}
}

func (s *session) receive(xid openflow.XID, m openflow.Message) error {
	if s.sw == nil && s.handshake == nil {
		hello, ok := m.(openflow.Hello)
		if !ok || !hello.Agrees() {
			s.write(xid, openflow.Error{Code: openflow.HelloIncompatible, Data: []byte("this controller speaks only OpenFlow 1.3")})
			return errors.New("it does not offer OpenFlow 1.3")
		}
		s.greet()
		return nil
	}
	switch m := m.(type) {
	case openflow.EchoRequest:
		s.write(xid, openflow.EchoReply(m))
	case openflow.PortStatus:
		if s.sw != nil {
			return s.sw.portStatus(m)
		}
		return s.handshake.portStatus(m)
	case openflow.PacketIn:
		if s.c.Counters.PacketIns++; s.sw != nil && !s.sw.discover(m) {
			s.c.emit(PacketIn{s.sw, m})
		}
	case openflow.FlowRemoved:
		if m.Cookie == CookieDiscovery {
			// A new session finds out what else is missing.
			return errors.New("somebody has deleted its flows")
		}
		if s.sw != nil {
			s.c.emit(FlowRemoved{s.sw, m})
		}
	case openflow.Experimenter:
		s.notice(m)
	default:
		s.answer(xid, m)
	}
	return nil
}

// answer hands a reply, or an error, to whoever asked.
func (s *session) answer(xid openflow.XID, m openflow.Message) {
	if take := s.pending[xid]; take != nil {
		if hasMore(m) {
			// The switch's own echo would wait behind a long reply, and it would give us up.
			s.send(openflow.EchoRequest{})
		} else {
			delete(s.pending, xid)
		}
		take(m)
	} else if refusal, ok := m.(openflow.Error); ok {
		s.c.Counters.Refusals++
		if s.c.now.Sub(s.warnedAt) > time.Minute {
			s.warnedAt = s.c.now
			s.c.Log.Warn("a switch refused a message", "switch", s, "error", refusal.Code)
		}
		if s.sw != nil {
			s.sw.refusal, s.sw.refusedAt = refusal.Code, s.c.now
		}
	}
}

func hasMore(m openflow.Message) bool {
	switch m := m.(type) {
	case openflow.FlowStatsReply:
		return m.More
	case openflow.PortDescReply:
		return m.More
	case openflow.PortStatsReply:
		return m.More
	case openflow.ExperimenterReply:
		return m.More
	}
	return false
}

func (s *session) String() string {
	if s.sw != nil {
		return string(s.sw.Name)
	}
	return s.remote.String()
}

func (s *session) send(m openflow.Message) {
	s.xid++
	s.write(s.xid, m)
	if s.xid%progressEvery == 0 && len(s.out) > progressEvery*openflow.HeaderLength {
		s.request(openflow.EchoRequest{}, func(openflow.Message) {})
	}
}

func (s *session) request(m openflow.Message, take func(openflow.Message)) {
	if s.owed.IsZero() {
		s.owed = s.c.now
	}
	s.pending[s.xid+1] = take
	s.send(m)
}

// write queues a message. It leaves a failure to be acted on later, so that no
// application is told of one in the middle of its own turn.
func (s *session) write(xid openflow.XID, m openflow.Message) {
	if len(s.out) > MaxQueue || len(s.pending) > maxPending {
		s.failure = errors.New("it does not keep up")
		return
	}
	out, err := openflow.Append(s.out, xid, m)
	if err != nil {
		s.c.Log.Error("cannot encode a message", "switch", s, "type", fmt.Sprintf("%T", m), "error", err)
		return
	}
	s.c.Counters.Sent++
	s.c.Counters.Bytes += uint64(len(out) - len(s.out))
	if _, ok := m.(openflow.FlowMod); ok {
		s.c.Counters.FlowMods++
	}
	s.out = out
	s.enqueue()
}

func (s *session) enqueue() {
	if !s.queued {
		s.queued, s.c.queued = true, append(s.c.queued, s)
	}
}

// flush returns what is to be sent, unless it is held.
func (s *session) flush() (Output, bool) {
	if !s.closed && !s.held.IsZero() && !s.c.Due(s.held) {
		return Output{}, false
	}
	if waiting := s.barrier; len(waiting) > 0 && !s.closed {
		s.barrier = nil
		s.request(openflow.BarrierRequest{}, func(openflow.Message) {
			for _, done := range waiting {
				done()
			}
		})
	}
	// Closing the connection brings the Close that tells the applications.
	out := Output{s.id, s.out, s.closed || s.failure != nil}
	s.out, s.queued = nil, false
	return out, true
}

func (s *session) end(why string) {
	if s.closed {
		return
	}
	s.closed = true
	s.enqueue()
	delete(s.c.sessions, s.id)
	s.c.Log.Info("connection ended", "switch", s, "cause", why)
	if s.sw != nil {
		s.out, s.sw.session = nil, nil
		s.c.emit(Gone{s.sw})
	}
}
