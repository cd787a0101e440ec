package controller

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/ident"
)

// A Switch is one datapath. It outlives its sessions, and while it has none, what is
// sent to it is dropped. Applications only read its fields.
type Switch struct {
	ID   openflow.DatapathID
	Name ident.Router
	// Address is where its connection comes from, and Local is whether that is the controller's host.
	Address netip.Addr
	Local   bool
	// Native is whether it is one of ours, which report a silent port as down.
	Native   bool
	Prefixes []netip.Prefix
	// Entry is nil unless the switch is in the catalogue.
	Entry *catalogue.Switch

	c           *Controller
	session     *session
	ports       []*Port
	identity    inband.Identity
	description string
	heard       time.Time
	pulse       pulse
	// refusal is the latest error that it has sent.
	refusal   openflow.Code
	refusedAt time.Time
	// rival is another name under which this datapath id has connected.
	rival     ident.Router
	rivalSeen time.Time
}

// A Port is a physical port of a switch.
type Port struct {
	Switch *Switch
	openflow.Port
	// Weight, the cost of sending by it, is at least 1. Capacity is in bits a second.
	Weight   uint32
	Capacity uint64
	// Looped is when it last heard its own switch's discovery frame.
	Looped time.Time

	links []*Link
}

func (p *Port) String() string { return string(p.Switch.Name) + "/" + p.Name }

// Ready reports whether the switch has a session.
func (sw *Switch) Ready() bool { return sw.session != nil }

// Ports returns the ports in the order of their numbers. The caller only reads the slice.
func (sw *Switch) Ports() []*Port { return sw.ports }

// Port returns the port with that number, or nil.
func (sw *Switch) Port(no openflow.PortNo) *Port {
	if i, found := sw.position(no); found {
		return sw.ports[i]
	}
	return nil
}

// PortNamed returns the port with that name, or nil.
func (sw *Switch) PortNamed(name string) *Port {
	if i := slices.IndexFunc(sw.ports, func(p *Port) bool { return p.Name == name }); i >= 0 {
		return sw.ports[i]
	}
	return nil
}

func (sw *Switch) position(no openflow.PortNo) (int, bool) {
	return slices.BinarySearchFunc(sw.ports, no, func(p *Port, no openflow.PortNo) int { return cmp.Compare(p.No, no) })
}

// Send queues a message.
func (sw *Switch) Send(m openflow.Message) {
	if sw.Ready() {
		sw.session.send(m)
	}
}

// Emit has the switch send a frame by a port.
func (sw *Switch) Emit(port openflow.PortNo, frame []byte) {
	sw.Send(openflow.PacketOut{
		Buffer: openflow.NoBuffer, InPort: openflow.PortController,
		Actions: []openflow.Action{openflow.Output{Port: port}}, Data: frame,
	})
}

// Request sends a message, and calls take with each part of the reply, or with the
// openflow.Error. If the session ends first, it is never called.
func (sw *Switch) Request(m openflow.Message, take func(openflow.Message)) {
	if sw.Ready() {
		sw.session.request(m, take)
	}
}

// Barrier calls done once the switch has acted on all that was sent before. If the
// session ends first, it is never called. The calls of one step share a message.
func (sw *Switch) Barrier(done func()) {
	if s := sw.session; s != nil {
		s.barrier = append(s.barrier, done)
		s.enqueue()
	}
}

// Try sends a message that has no reply, and calls done once the switch has acted on it,
// with its refusal or else nil. If the session ends first, it is never called.
func (sw *Switch) Try(m openflow.Message, done func(refusal error)) {
	if s := sw.session; s != nil {
		xid, refusal := s.xid+1, error(nil)
		s.request(m, func(m openflow.Message) {
			if e, ok := m.(openflow.Error); ok {
				refusal = e.Code
			}
		})
		sw.Barrier(func() {
			delete(s.pending, xid)
			done(refusal)
		})
	}
}

// Hold keeps messages back until that time, or releases them if it is zero. What is
// written into a broken path has to wait for TCP's timers, even once the path is mended.
func (sw *Switch) Hold(until time.Time) {
	if sw.Ready() {
		sw.session.held = until
	}
}

// Heard returns when the switch last sent anything.
func (sw *Switch) Heard() time.Time { return sw.heard }

// Owed returns since when the switch has owed an answer and said nothing, or zero.
func (sw *Switch) Owed() time.Time {
	if !sw.Ready() {
		return time.Time{}
	}
	return sw.session.owed
}

// describe works out what follows from the switch's own word and from the catalogue.
func (sw *Switch) describe() {
	cat := sw.c.catalogue
	sw.Name = ident.Router(cmp.Or(sw.identity.Name, sw.description))
	if sw.Entry = cat.Named(sw.Name); sw.Entry == nil {
		sw.Entry = cat.Find(sw.ID, sw.Address)
	}
	sw.Prefixes = sw.identity.Prefixes
	if sw.Entry != nil {
		sw.Prefixes = append(slices.Clip(sw.Prefixes), sw.Entry.Prefixes...)
		if !sw.Native {
			sw.Name = sw.Entry.Name
		}
	}
	// "None" is what Open vSwitch calls a bridge that has no description.
	if ident.Check(sw.Name) != nil || !sw.Native && sw.Name == "None" {
		sw.Name = ident.Router(sw.ID.String())
	}
	for _, p := range sw.ports {
		p.describe()
	}
}

func (p *Port) describe() {
	listed := p.Switch.Entry.Port(p.Name)
	p.Weight = cmp.Or(listed.Weight, p.Switch.identity.Weights[p.No], 1)
	p.Capacity = cmp.Or(listed.Capacity, 1000*uint64(p.CurrentSpeed))
}

func (sw *Switch) portStatus(m openflow.PortStatus) error {
	p := sw.Port(m.Port.No)
	switch {
	case !m.Port.No.Physical():
	case m.Reason == openflow.PortDeleted:
		if p != nil {
			sw.removePort(p)
		}
	case p == nil && len(sw.ports) == inband.MaxPorts:
		return errPorts
	default:
		if sw.setPort(m.Port); p == nil && sw.Native {
			sw.weigh()
		}
	}
	return nil
}

// weigh asks one of our switches for the weights of its ports.
func (sw *Switch) weigh() {
	sw.Request(inband.Request(inband.TypeBrief), func(m openflow.Message) {
		if part, ok := m.(openflow.ExperimenterReply); ok {
			sw.session.failure = sw.identity.Merge(part)
			sw.describe()
			sw.c.emit(Described{sw})
		}
	})
}

func (sw *Switch) setPort(state openflow.Port) {
	i, known := sw.position(state.No)
	if !known {
		sw.ports = slices.Insert(sw.ports, i, &Port{Switch: sw})
	}
	p := sw.ports[i]
	changed := !known || p.Up() != state.Up()
	p.Port = state
	p.describe()
	if !p.Up() {
		for _, l := range p.links {
			sw.c.lose(l, "a port is down")
		}
	}
	if sw.Ready() && (changed || p.Up()) {
		sw.explore(p)
	}
	if sw.Ready() && changed {
		sw.c.emit(PortChanged{p})
	}
}

func (sw *Switch) removePort(p *Port) {
	state := p.Port
	state.State |= openflow.LinkDown
	sw.setPort(state)
	sw.c.unplug(p)
	i, _ := sw.position(p.No)
	sw.ports = slices.Delete(sw.ports, i, i+1)
	delete(sw.identity.Weights, p.No)
}
