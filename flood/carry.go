package flood

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/stream"
	"github.com/magnalium/magnalium/flood/internal/wire"
)

// minSegment is the least room for which a frame takes one more segment. It
// keeps repeats from being cut into ever smaller pieces.
const minSegment = 64

// A duty is a session's business on one link: its messages if that is the link
// in use, and the acknowledgement if one is owed there.
type duty struct {
	*session
	link *adjacency
}

// assignDuties lists on each port the sessions that may have something to send.
func (n *Node) assignDuties() {
	for _, r := range n.peers {
		s := r.session
		if s == nil || s.ackVia == nil && !s.refused && s.sender.Idle() {
			continue
		}
		if s.ackVia != nil && !s.ackVia.usable() {
			s.ackVia = s.via
		}
		s.via.port.duties = append(s.via.port.duties, duty{s, s.via})
		if a := s.ackVia; a != nil && a != s.via {
			a.port.duties = append(a.port.duties, duty{s, a})
		}
	}
}

func (d duty) state() stream.State {
	if d.link != d.via {
		return stream.Nothing
	}
	return d.sender.State()
}

func (d duty) urgent() bool { return d.link == d.via && d.sender.Urgent() }

func (n *Node) resumes(d duty) bool { return d.link == d.via && d.refused && !n.paused }

// owes reports whether d has something to say besides segments.
func (n *Node) owes(d duty) bool { return d.ackVia == d.link || n.resumes(d) }

// head returns all but the segments of what d would send now.
func (n *Node) head(d duty) wire.Part {
	part := wire.Part{To: d.link.id, Epochs: d.link.peer.epochs()}
	if d.ackVia == d.link {
		part.Ack = d.receiver.Ack()
	}
	if n.resumes(d) {
		part.Flags = wire.Resumed
	}
	return part
}

// open is head for a frame that will be sent.
func (n *Node) open(d duty) wire.Part {
	part := n.head(d)
	if d.ackVia == d.link {
		d.ackVia = nil
	}
	d.refused = d.refused && part.Flags == 0
	return part
}

// frameSize returns the size of frames that d's link carries.
func (d duty) frameSize() int {
	if d.sender.Narrow() {
		return wire.MinMTU
	}
	return d.link.port.frameSize(min(d.link.port.mtu, d.link.mtu))
}

func (n *Node) segment(now time.Time, d duty, room int) (wire.Segment, bool) {
	d.sender.Allow(d.link.port.slack())
	seg, repeat, ok := d.sender.Next(now, room)
	if repeat {
		n.counters.Retransmitted++
	}
	return seg, ok
}

// carry sends as much of p's duties as windows, jitter and budget allow.
func (n *Node) carry(now time.Time, p *port) {
	send, due := n.sendData, n.dataDue
	// An older neighbour would count even a bundle for others as a fault.
	if len(p.duties) > 0 && p.shared && n.radio.Broadcast && !slices.ContainsFunc(p.live, func(a *adjacency) bool { return !a.extended }) {
		send, due = n.sendBundle, n.bundleDue
	}
	for due(p) {
		if !n.mayCarry(now, p) {
			return
		}
		send(now, p)
	}
	p.throttled = time.Time{}
}

func (n *Node) ready(d duty) bool { return n.owes(d) || d.state() >= stream.Fresh }

func (n *Node) dataDue(p *port) bool { return slices.ContainsFunc(p.duties, n.ready) }

// sendData sends one frame, for a session that is urgent or else has waited longest.
func (n *Node) sendData(now time.Time, p *port) {
	var d duty
	for _, c := range p.duties {
		if n.ready(c) && (d.session == nil || c.urgent() && !d.urgent() || c.urgent() == d.urgent() && c.served < d.served) {
			d = c
		}
	}
	part := n.open(d)
	f := wire.Frame{Dst: d.link.mac, Type: wire.Data, Name: n.name, To: part.To, Flags: part.Flags, Epochs: part.Epochs, Ack: part.Ack}
	for room := d.frameSize() - n.codec.Size(&f) - wire.SegmentOverhead; d.link == d.via && room >= minSegment; {
		seg, ok := n.segment(now, d, room)
		if !ok {
			break
		}
		f.Segments = append(f.Segments, seg)
		room -= len(seg.Bytes) + wire.SegmentOverhead
	}
	n.emit(now, p, &f)
	d.served = n.counters.Sent
}
