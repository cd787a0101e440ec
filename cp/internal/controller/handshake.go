package controller

import (
	"errors"
	"fmt"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// maxFlows bounds the flows that are read back from a switch.
const maxFlows = 1 << 20

var errPorts = fmt.Errorf("it has more than %d ports", inband.MaxPorts)

// A handshake gathers what a switch says of itself. All is asked at once, so it takes
// one round trip.
type handshake struct {
	awaited     int
	features    *openflow.FeaturesReply
	description string
	ports       []openflow.Port
	flows       []openflow.FlowStats
	// identity is nil for a switch that is not ours.
	identity *inband.Identity
	// stale is whether the identity changed meanwhile.
	stale bool
}

func (s *session) greet() {
	requests := []openflow.Message{
		openflow.FeaturesRequest{}, openflow.DescRequest{}, openflow.PortDescRequest{},
		inband.Request(inband.TypeIdentity), openflow.AllFlows(),
	}
	h := &handshake{awaited: len(requests)}
	s.handshake = h
	for _, request := range requests {
		s.request(request, func(m openflow.Message) {
			if !hasMore(m) {
				h.awaited--
			}
			if s.failure = h.take(m); s.failure == nil && h.awaited == 0 {
				s.failure = s.establish(h)
			}
		})
	}
}

func (h *handshake) take(m openflow.Message) error {
	switch m := m.(type) {
	case openflow.FeaturesReply:
		h.features = &m
	case openflow.DescReply:
		h.description = m.Datapath
	case openflow.PortDescReply:
		for _, p := range m.Ports {
			if err := h.portStatus(openflow.PortStatus{Port: p}); err != nil {
				return err
			}
		}
	case openflow.FlowStatsReply:
		if h.flows = append(h.flows, m.Flows...); len(h.flows) > maxFlows {
			return fmt.Errorf("it has more than %d flows", maxFlows)
		}
	case openflow.ExperimenterReply:
		if h.identity == nil {
			h.identity = new(inband.Identity)
		}
		return h.identity.Merge(m)
	}
	return nil
}

func (h *handshake) portStatus(m openflow.PortStatus) error {
	h.ports = slices.DeleteFunc(h.ports, func(p openflow.Port) bool { return p.No == m.Port.No })
	if m.Reason != openflow.PortDeleted && m.Port.No.Physical() {
		h.ports = append(h.ports, m.Port)
	}
	if len(h.ports) > inband.MaxPorts {
		return errPorts
	}
	return nil
}

// establish gives the session to its switch, in place of any other.
func (s *session) establish(h *handshake) error {
	c := s.c
	if h.features == nil || h.features.AuxiliaryID != 0 {
		return errors.New("it is not a switch's main connection")
	}
	i, known := c.position(h.features.DatapathID)
	if !known {
		if len(c.switches) >= catalogue.MaxSwitches {
			return fmt.Errorf("there are already %d switches", len(c.switches))
		}
		c.switches = slices.Insert(c.switches, i, &Switch{c: c, ID: h.features.DatapathID})
	}
	sw := c.switches[i]
	formerName := sw.Name
	if sw.session != nil {
		sw.session.end("a new connection replaces it")
	}
	sw.Address, sw.Local, sw.Native = s.remote, s.local, h.identity != nil
	sw.identity, sw.description, sw.pulse = inband.Identity{}, h.description, pulse{}
	if sw.Native {
		sw.identity = *h.identity
	}
	for _, p := range slices.Clone(sw.ports) {
		if !slices.ContainsFunc(h.ports, func(q openflow.Port) bool { return q.No == p.No && q.Name == p.Name }) {
			sw.removePort(p)
		}
	}
	for _, p := range h.ports {
		sw.setPort(p)
	}
	sw.describe()
	for _, other := range slices.Clone(c.switches) {
		if other != sw && other.session == nil && other.Name == sw.Name {
			c.forget(other)
		}
	}
	if known && formerName != sw.Name {
		sw.rival, sw.rivalSeen = formerName, c.now
	}

	s.sw, s.handshake, sw.session, sw.heard = sw, nil, s, c.now
	c.Counters.Sessions++
	c.Log.Info("switch connected", "switch", sw.Name, "datapath", sw.ID, "address", sw.Address)
	sw.startDiscovery()
	c.emit(Ready{sw, h.flows})
	if h.stale {
		sw.identify()
	}
	return nil
}

// notice takes the one message of our extension, by which a switch says that its
// identity has changed.
func (s *session) notice(m openflow.Experimenter) {
	switch {
	case m.Experimenter != inband.Experimenter || m.Type != inband.TypeChanged:
	case s.sw != nil:
		s.sw.identify()
	default:
		s.handshake.stale = true
	}
}

// identify asks one of our switches for its identity anew.
func (sw *Switch) identify() {
	s, fresh := sw.session, new(inband.Identity)
	sw.Request(inband.Request(inband.TypeIdentity), func(m openflow.Message) {
		part, ok := m.(openflow.ExperimenterReply)
		if !ok {
			return
		}
		if s.failure = fresh.Merge(part); s.failure == nil && !part.More {
			sw.identity = *fresh
			sw.describe()
			sw.c.emit(Described{sw})
		}
	})
}
