package datapath

import (
	"cmp"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/conform"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// missedHellos is how many keep-alives a port may miss before it is down.
const missedHellos = 3

// A Port is an interface, as the switch's owner sees it.
type Port struct {
	No      openflow.PortNo
	Name    string
	MAC     openflow.MAC
	Carrier bool
	// Weight is the cost of sending by the port. Zero is 1.
	Weight uint32
	// Speed is in kbit/s.
	Speed uint32
}

type port struct {
	Port
	since  time.Time
	config openflow.PortConfig
	// hearUntil is when the last keep-alive runs out, and liveUntil when the last one
	// from a neighbour that hears us does. Each is zero once it has.
	hearUntil, liveUntil time.Time
	// heard is false where no switch of ours has been, and such a port cannot fall silent.
	heard bool
	// usual is the effect of the latest flow that outputs only here.
	usual *effect
}

func (p *port) deaf() bool { return p.heard && p.hearUntil.IsZero() }

func (p *port) up() bool { return p.Carrier && (!p.heard || !p.liveUntil.IsZero()) }

func (p *port) describe() openflow.Port {
	d := openflow.Port{No: p.No, MAC: p.MAC, Name: p.Name, Config: p.config, State: openflow.LinkDown, CurrentSpeed: p.Speed, MaxSpeed: p.Speed}
	if p.up() {
		d.State = openflow.Live
	}
	return d
}

func (s *Switch) findPort(no openflow.PortNo) (int, bool) {
	return slices.BinarySearchFunc(s.ports, no, func(p *port, no openflow.PortNo) int { return cmp.Compare(p.No, no) })
}

// port returns nil if there is none of that number.
func (s *Switch) port(no openflow.PortNo) *port {
	if i, ok := s.findPort(no); ok {
		return s.ports[i]
	}
	return nil
}

// SetPorts gives the whole list of ports. Their numbers are distinct and physical.
func (s *Switch) SetPorts(now time.Time, ports []Port) {
	s.now = now
	for _, p := range slices.Clone(s.ports) {
		if !slices.ContainsFunc(ports, func(q Port) bool { return q.No == p.No && q.Name == p.Name }) {
			i, _ := s.findPort(p.No)
			s.ports = slices.Delete(s.ports, i, i+1)
			p.Carrier = false
			s.announce(p, openflow.PortDeleted)
		}
	}
	for _, given := range ports {
		i, known := s.findPort(given.No)
		if !known {
			s.ports = slices.Insert(s.ports, i, &port{Port: given, since: now})
			s.keepAlive(s.ports[i])
			s.announce(s.ports[i], openflow.PortAdded)
			continue
		}
		s.change(s.ports[i], func(p *port) {
			returned := given.Carrier && !p.Carrier
			if p.Port = given; returned {
				// Something else may now be at the far end.
				p.heard, p.hearUntil, p.liveUntil = false, time.Time{}, time.Time{}
				s.keepAlive(p)
			}
		})
	}
}

// change edits a port, and tells the neighbour and the controllers what they need to know.
func (s *Switch) change(p *port, edit func(*port)) {
	before, wasDeaf := p.describe(), p.deaf()
	edit(p)
	if p.deaf() != wasDeaf {
		s.keepAlive(p)
	}
	if after := p.describe(); after != before {
		if after.Up() != before.Up() {
			s.config.Log.Info("port changed", "interface", p.Name, "up", after.Up(), "carrier", p.Carrier)
		}
		s.announce(p, openflow.PortModified)
	}
}

func (s *Switch) announce(p *port, reason openflow.PortReason) {
	s.broadcast(openflow.PortStatus{Reason: reason, Port: p.describe()})
	if s.conform != nil {
		s.fromConForm(s.conform.SetPort(s.now, conform.Port(p.No), p.up()))
	}
}

func (s *Switch) keepAlive(p *port) {
	if s.config.InBand() && p.Carrier {
		s.emit(p.No, s.config.KeepAlive(p.deaf()))
	}
}

// KeepAlive returns the switch's frame for a link, which it may have stopped hearing.
func (c Config) KeepAlive(deaf bool) []byte {
	payload := inband.KeepAlive{Interval: c.Hello, Deaf: deaf}.Marshal()
	return inband.Frame{Src: inband.MAC(c.Address), Kind: inband.KindKeepAlive, Controller: c.Controller, Payload: payload}.Marshal()
}

func (s *Switch) receiveKeepAlive(p *port, payload []byte) {
	k, ok := inband.ParseKeepAlive(payload)
	if !ok {
		return
	}
	s.change(p, func(p *port) {
		// Half an interval more lets the third be a little late.
		p.heard, p.hearUntil = true, s.now.Add(missedHellos*k.Interval+k.Interval/2)
		if !k.Deaf {
			p.liveUntil = p.hearUntil
		}
	})
}

func (s *Switch) tickPorts() {
	for _, p := range s.ports {
		for _, until := range [...]*time.Time{&p.hearUntil, &p.liveUntil} {
			if !until.IsZero() && !s.now.Before(*until) {
				s.change(p, func(*port) { *until = time.Time{} })
			}
		}
	}
	if !s.now.Before(s.nextHello) {
		s.nextHello = s.now.Add(s.config.Hello)
		for _, p := range s.ports {
			s.keepAlive(p)
		}
	}
}

// modifyPort takes only the one setting that the kernel's forwarding cannot contradict.
func (s *Switch) modifyPort(m openflow.PortMod) error {
	p := s.port(m.Port)
	switch {
	case p == nil:
		return openflow.PortModBadPort
	case m.MAC != p.MAC:
		return openflow.PortModBadMAC
	case m.Config&m.Mask&^openflow.PortNoPacketIn != 0:
		return openflow.PortModBadConfig
	case m.Advertise != 0:
		return openflow.PortModBadAdvertise
	}
	s.change(p, func(p *port) { p.config = p.config&^m.Mask | m.Config&m.Mask })
	return nil
}
