package datapath

import (
	"errors"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

const (
	// helloWait is how long a new connection may stay silent.
	helloWait = 10 * time.Second
	// A dialled connection is probed after one interval of silence, and closed after
	// probeWait more.
	inBandProbe, plainProbe = time.Second, 5 * time.Second
	probeWait               = 3
)

// A ConnID names an OpenFlow connection. The owner chooses it.
type ConnID uint64

type conn struct {
	id               ConnID
	dialled, greeted bool
	role             openflow.Role
	async            openflow.Async
	config           openflow.Config
	// curious is set once the peer has asked for our identity, and so knows the extension.
	curious bool
	// deadline, if it is set, is when to probe the peer or, if probed, to give it up.
	deadline time.Time
	probed   bool
}

// Connect begins a connection: the one that was dialled to the controller, or one
// that was accepted.
func (s *Switch) Connect(now time.Time, id ConnID, dialled bool) {
	s.now = now
	c := &conn{
		id: id, dialled: dialled, role: openflow.RoleEqual, deadline: now.Add(helloWait), probed: true,
		async:  openflow.Async{PacketIn: [2]uint32{0b11, 0}, PortStatus: [2]uint32{0b111, 0b111}, FlowRemoved: [2]uint32{0b1111, 0}},
		config: openflow.Config{MissSendLength: 128},
	}
	s.conns = append(s.conns, c)
	s.send(c, 0, openflow.NewHello())
}

// Disconnect forgets a connection that has ended. Flows stay until they expire.
func (s *Switch) Disconnect(now time.Time, id ConnID) {
	s.now = now
	s.conns = slices.DeleteFunc(s.conns, func(c *conn) bool { return c.id == id })
	s.updateConFormRoot()
}

func (s *Switch) close(c *conn) {
	s.out.Close = append(s.out.Close, c.id)
	s.Disconnect(s.now, c.id)
}

// Progress says that a peer has taken part of a long reply. That shows it to be alive,
// while a probe would be stuck behind the rest.
func (s *Switch) Progress(now time.Time, id ConnID) { s.alive(now, id) }

// alive puts off a connection's probe, and returns it, or nil if it has ended.
func (s *Switch) alive(now time.Time, id ConnID) *conn {
	s.now = now
	i := slices.IndexFunc(s.conns, func(c *conn) bool { return c.id == id })
	if i < 0 {
		return nil
	}
	c := s.conns[i]
	if c.deadline, c.probed = (time.Time{}), false; c.dialled {
		c.deadline = now.Add(s.probeInterval())
	}
	return c
}

// Message handles one whole message, as openflow.Split cuts it, and does not keep it.
func (s *Switch) Message(now time.Time, id ConnID, raw []byte) {
	c := s.alive(now, id)
	if c == nil {
		return
	}
	xid, m, err := openflow.Decode(raw)
	if !c.greeted {
		s.greet(c, xid, m)
		return
	}
	if err == nil {
		err = s.serve(c, xid, m)
	}
	if code, refused := errors.AsType[openflow.Code](err); refused {
		s.complain("refused a request", code)
		s.send(c, xid, openflow.Refusal(code, raw))
	}
}

func (s *Switch) greet(c *conn, xid openflow.XID, first openflow.Message) {
	if hello, ok := first.(openflow.Hello); !ok || !hello.Agrees() {
		s.complain("a peer does not speak OpenFlow 1.3", openflow.HelloIncompatible)
		s.send(c, xid, openflow.Error{Code: openflow.HelloIncompatible, Data: []byte("this switch speaks only OpenFlow 1.3")})
		s.close(c)
		return
	}
	c.greeted = true
	s.updateConFormRoot()
}

func (s *Switch) probeInterval() time.Duration {
	if s.config.InBand() {
		return max(inBandProbe, 5*s.config.Hello)
	}
	return plainProbe
}

func (s *Switch) tickConns() {
	for _, c := range slices.Backward(s.conns) {
		switch {
		case c.deadline.IsZero() || s.now.Before(c.deadline):
		case c.probed:
			s.close(c)
		default:
			c.deadline, c.probed = s.now.Add(probeWait*s.probeInterval()), true
			s.send(c, 0, openflow.EchoRequest{})
		}
	}
}

func (s *Switch) send(c *conn, xid openflow.XID, m openflow.Message) {
	_, packetIn := m.(openflow.PacketIn)
	s.out.Sent = append(s.out.Sent, Sent{c.id, xid, func(yield func(openflow.Message) bool) { yield(m) }, packetIn})
}

// broadcast sends an asynchronous message to the connections that want it.
func (s *Switch) broadcast(m openflow.Message) {
	for _, c := range s.conns {
		if c.greeted && c.wants(m) {
			s.send(c, 0, m)
		}
	}
}

func (c *conn) wants(m openflow.Message) bool {
	as := 0
	if c.role == openflow.RoleSlave {
		as = 1
	}
	switch m := m.(type) {
	case openflow.PacketIn:
		return c.async.PacketIn[as]>>m.Reason&1 != 0
	case openflow.PortStatus:
		return c.async.PortStatus[as]>>m.Reason&1 != 0
	case openflow.FlowRemoved:
		return c.async.FlowRemoved[as]>>m.Reason&1 != 0
	}
	return false
}

// changeRole follows section 6.3.4.
func (s *Switch) changeRole(c *conn, m openflow.RoleRequest) (openflow.Message, error) {
	switch m.Role {
	case openflow.RoleNoChange:
	case openflow.RoleEqual:
		c.role = m.Role
	case openflow.RoleMaster, openflow.RoleSlave:
		if s.elected && int64(m.Generation-s.generation) < 0 {
			return nil, openflow.RoleStale
		}
		s.generation, s.elected = m.Generation, true
		for _, other := range s.conns {
			if m.Role == openflow.RoleMaster && other.role == openflow.RoleMaster {
				other.role = openflow.RoleSlave
			}
		}
		c.role = m.Role
	default:
		return nil, openflow.RoleBadRole
	}
	reply := openflow.RoleReply{Role: c.role, Generation: s.generation}
	if !s.elected {
		reply.Generation = ^uint64(0)
	}
	return reply, nil
}
