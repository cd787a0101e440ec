package datapath

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/conform"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// EtherTypes returns those of the frames that flows wait for, in order. Zero stands for
// every type but IP.
func (s *Switch) EtherTypes() []openflow.EtherType {
	return slices.Sorted(maps.Keys(s.table.etherTypes))
}

// Receive handles a frame from a port, or from the router's own stack by
// openflow.PortLocal, and does not keep it. It addresses the latter itself, so the
// stack needs no ARP.
func (s *Switch) Receive(now time.Time, in openflow.PortNo, frame []byte) {
	s.now = now
	if in != openflow.PortLocal && !s.admit(s.port(in), frame) {
		return
	}
	p, ok := s.parse(in, bytes.Clone(frame))
	if !ok {
		return
	}
	if own := p.From.Addr() == s.config.Address; in == openflow.PortLocal {
		if !p.control || !own {
			return
		}
		p.originate()
	} else if p.control {
		if own || !p.age() {
			return
		}
		if p.To.Addr() == s.config.Address && !s.config.Root() {
			s.follow = in
		}
	}
	s.pipeline(p)
}

// admit takes the frames that pass between switches, and reports whether another
// goes on to the flows.
func (s *Switch) admit(in *port, frame []byte) bool {
	if in == nil {
		return false
	}
	if conform.IsFrame(frame) {
		s.toConForm(conform.Port(in.No), frame)
		return false
	}
	f, ours := inband.ParseFrame(frame)
	switch {
	case !ours:
		return true
	case f.Kind != inband.KindKeepAlive:
		return f.Controller == s.config.Controller || !s.config.InBand()
	case f.Controller == s.config.Controller && f.Src != s.mac && s.config.InBand():
		s.receiveKeepAlive(in, f.Payload)
	}
	return false
}

// pipeline applies the flows to a packet, and below them the bootstrap.
func (s *Switch) pipeline(p *packet) {
	if isIP(p.EtherType) && !p.control {
		return
	}
	own := p.in == openflow.PortLocal && !s.config.Root()
	var f *flow
	// A switch that dials has lost its way, whatever its flows may say.
	if !own || p.Flags&inband.SYN == 0 {
		f = s.lookup(p)
	}
	if f == nil {
		if p.control {
			s.bootstrap(p)
		}
		return
	}
	before := len(s.out.Frames)
	for _, o := range f.outputs {
		s.output(p, o, f)
	}
	// Beyond a cut the flow's port is still up. The controller has come another way,
	// and cannot change the flow until it gets its acknowledgements.
	sent := s.out.Frames[before:]
	if own && len(sent) > 0 && s.isUp(s.follow) && !slices.ContainsFunc(sent, func(f Frame) bool { return f.Port == s.follow }) {
		s.emit(s.follow, p.data)
	}
}

func (s *Switch) isUp(no openflow.PortNo) bool {
	p := s.port(no)
	return p != nil && p.up()
}

// lookup finds a packet's flow, and counts it. A control packet has only control
// flows, and of those only the ones whose ports are up.
func (s *Switch) lookup(p *packet) *flow {
	h := headersOf(p.in, p.Packet)
	down := func(o openflow.Output) bool { return o.Port.Physical() && !s.isUp(o.Port) }
	s.lookups++
	for _, f := range s.table.running {
		if !f.runs.matches(&h) || p.control && (f.runs.etherType == 0 || slices.ContainsFunc(f.outputs, down)) {
			continue
		}
		s.matched++
		f.runs.packets, f.runs.bytes, f.runs.used = f.runs.packets+1, f.runs.bytes+uint64(len(p.data)), s.now
		return f
	}
	return nil
}

// bootstrap is what no controller can take away.
func (s *Switch) bootstrap(p *packet) {
	switch {
	case p.To.Addr() == s.config.Address:
		s.deliver(p)
	case s.conform != nil:
		s.followICF(p)
	case p.in == openflow.PortLocal:
		s.output(p, openflow.Output{Port: openflow.PortFlood}, nil)
	}
}

// output carries out an action of a flow or, if f is nil, of a packet-out.
func (s *Switch) output(p *packet, o openflow.Output, f *flow) {
	switch o.Port {
	case openflow.PortController:
		s.packetIn(p, f)
	case openflow.PortLocal:
		s.deliver(p)
	case openflow.PortTable:
		s.pipeline(p)
	default:
		// Frames with no TTL could go round a loop for ever, so they are held to a rate.
		if f != nil && !p.control && !s.otherFrames.allow(s.now) {
			return
		}
		for _, out := range s.ports {
			all := o.Port == openflow.PortFlood || o.Port == openflow.PortAll
			back := out.No == p.in
			if out.Carrier && (back && o.Port == openflow.PortIn || !back && (all || o.Port == out.No)) {
				s.emit(out.No, p.data)
			}
		}
	}
}

func (s *Switch) emit(no openflow.PortNo, frame []byte) {
	s.out.Frames = append(s.out.Frames, Frame{no, frame})
}

// deliver hands the router's stack its own control traffic, and nothing else.
func (s *Switch) deliver(p *packet) {
	if p.control && p.To.Addr() == s.config.Address && p.in != openflow.PortLocal {
		s.emit(openflow.PortLocal, slices.Concat(s.mac[:], p.data[len(s.mac):]))
	}
}

// maxPacketIn is the most data that fits in a packet-in.
const maxPacketIn = openflow.MaxLength - 64

// packetIn sends the whole packet, as a switch with no buffers must (6.1.2).
func (s *Switch) packetIn(p *packet, f *flow) {
	limit := &s.otherIns
	if p.control || p.EtherType == inband.EtherType {
		limit = &s.controlIns
	}
	if in := s.port(p.in); in != nil && in.config&openflow.PortNoPacketIn != 0 || !limit.allow(s.now) {
		return
	}
	m := newPacketIn(p.in, p.data)
	if f != nil {
		if m.Cookie = f.cookie; f.tableMiss() {
			m.Reason = openflow.ReasonNoMatch
		}
	}
	s.broadcast(m)
}

// newPacketIn returns one that no flow caused.
func newPacketIn(in openflow.PortNo, frame []byte) openflow.PacketIn {
	return openflow.PacketIn{
		Buffer: openflow.NoBuffer, TotalLength: uint16(min(len(frame), 0xffff)), Reason: openflow.ReasonAction,
		Cookie: ^uint64(0), Match: openflow.Match{openflow.InPort(in)}, Data: frame[:min(len(frame), maxPacketIn)],
	}
}

func (s *Switch) packetOut(m openflow.PacketOut) error {
	switch {
	case m.Buffer != openflow.NoBuffer:
		return openflow.BufferUnknown
	case m.InPort != openflow.PortController && m.InPort != openflow.PortLocal && m.InPort != openflow.PortAny && s.port(m.InPort) == nil:
		return openflow.BadPort
	case s.conform != nil && conform.IsFrame(m.Data):
		s.toConForm(conform.Local, m.Data)
		return nil
	}
	outputs, err := s.outputs(m.Actions, true)
	if err != nil {
		return err
	}
	p, ok := s.parse(m.InPort, m.Data)
	if !ok {
		return openflow.BadPacket
	}
	for _, o := range outputs {
		// The kernel holds the data flows, and takes its data from nobody but its links.
		if (o.Port == openflow.PortTable || o.Port == openflow.PortLocal) && isIP(p.EtherType) && !p.control {
			return openflow.ActionBadOutPort
		}
	}
	for _, o := range outputs {
		s.output(p, o, nil)
	}
	return nil
}
