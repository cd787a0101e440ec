package datapath

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/conform"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// Resume ends a suspension by ConForm's controller.
func (s *Switch) Resume(now time.Time) {
	if s.now = now; s.conform != nil {
		s.fromConForm(s.conform.Resume(now))
	}
}

func (s *Switch) toConForm(in conform.Port, frame []byte) {
	if s.conform == nil {
		return
	}
	out, err := s.conform.Receive(s.now, in, frame)
	if err != nil {
		s.complain("ignored a ConForm frame", err)
	}
	s.fromConForm(out)
}

// fromConForm carries out one step of the automaton.
func (s *Switch) fromConForm(out []conform.Output) {
	for _, o := range out {
		if o.Port != conform.Local {
			s.emit(openflow.PortNo(o.Port), o.Frame)
		} else if c := s.controller(); c != nil {
			s.send(c, 0, newPacketIn(openflow.PortController, o.Frame))
		}
	}
	state := s.conform.State()
	if state == s.conformState {
		return
	}
	switch {
	case state == conform.Suspended:
		s.config.Log.Warn("the controller has refused this switch; SIGHUP tries again")
	case state == conform.Active || s.conformState == conform.Active:
		s.config.Log.Info("ConForm changed state", "state", state)
	}
	s.conformState = state
	s.out.Redial = s.out.Redial || state == conform.Active
}

// controller returns the dialled connection, once it has been greeted, or nil.
func (s *Switch) controller() *conn {
	for _, c := range slices.Backward(s.conns) {
		if c.dialled && c.greeted {
			return c
		}
	}
	return nil
}

// updateConFormRoot tells the root's automaton whether it has its controller.
func (s *Switch) updateConFormRoot() {
	if s.conform != nil && s.config.Root() {
		s.fromConForm(s.conform.SetPort(s.now, conform.Local, s.controller() != nil))
	}
}

// followICF sends a control packet for another along the in-band control flow, if there is one.
func (s *Switch) followICF(p *packet) {
	out, ok := s.conform.Upstream()
	if p.From.Addr() == s.config.Controller.Addr() {
		in := conform.Port(p.in)
		if p.in == openflow.PortLocal {
			in = conform.Local
		}
		out, ok = s.conform.Downstream(conform.ID(inband.MAC(p.To.Addr())), in)
	}
	if ok && out != conform.Local {
		s.output(p, openflow.Output{Port: openflow.PortNo(out)}, nil)
	}
}
