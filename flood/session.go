package flood

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/stream"
	"github.com/magnalium/magnalium/flood/internal/wire"
)

// A session is a peer's pair of streams.
type session struct {
	id       Session
	sender   *stream.Sender
	receiver stream.Receiver
	// via carries our data. ackVia is the link on which an acknowledgement is
	// owed, or nil: it goes back the way that is known to have worked.
	via, ackVia *adjacency
	// refused means that segments came during a pause.
	refused bool

	// links and addrs are those of the last event.
	links []Link
	addrs []netip.Addr
}

// Send queues a message of up to 16 MiB. Neither side may modify msg afterwards,
// so one buffer can serve many neighbours. If the session has ended, nothing
// happens. A longer message, or more than 128 MiB waiting, resets the session.
func (n *Node) Send(now time.Time, to Session, msg []byte) {
	if r := n.holder(to); r != nil && !r.session.sender.Push(msg) {
		n.reset(now, r)
	}
}

// SendUrgent is like Send, but msg overtakes the ordinary messages that still wait.
// Urgent messages keep their order, and nothing overtakes them.
func (n *Node) SendUrgent(now time.Time, to Session, msg []byte) { n.Send(now, to, msg) }

// Reset ends a session on both sides. A fresh one follows, after a wait that
// grows with each reset.
func (n *Node) Reset(now time.Time, s Session) {
	if r := n.holder(s); r != nil {
		n.reset(now, r)
	}
}

// holder returns the peer of a session, or nil if the session has ended.
func (n *Node) holder(s Session) *peer {
	if r := n.peerNamed[s.Neighbor]; r != nil && r.session != nil && r.session.id == s {
		return r
	}
	return nil
}

func (n *Node) begin(now time.Time, via *adjacency) {
	r := via.peer
	r.session = &session{id: Session{Neighbor: r.name, ID: r.ours}, sender: stream.NewSender(now), via: via}
	n.announce(Up, r)
}

func (n *Node) announce(kind EventKind, r *peer) {
	r.session.links, r.session.addrs = r.usableLinks(), r.addrs
	n.out.Events = append(n.out.Events, Event{Kind: kind, Session: r.session.id, Links: r.usableLinks(), Addrs: slices.Clone(r.addrs)})
}

// end closes the peer's session, if it has one, and tells the neighbour.
func (n *Node) end(now time.Time, r *peer) {
	if r.session == nil {
		return
	}
	n.out.Events = append(n.out.Events, Event{Kind: Down, Session: r.session.id})
	r.session, r.ours = nil, n.newEpoch()
	r.ask(now)
}

// receiveSession applies what a fresh frame on a usable link says about the session.
func (n *Node) receiveSession(now time.Time, a *adjacency, f *wire.Frame) {
	current := n.agree(now, a, f.Epochs)
	if f.Type != wire.Data {
		return
	}
	if !current {
		n.counters.Replayed++
		return
	}
	s := a.peer.session
	if f.Ack.Stamp != 0 && !s.sender.Acknowledge(now, f.Ack) {
		n.counters.Malformed++
		return
	}
	if f.Flags&wire.Resumed != 0 {
		s.sender.Restart(now)
	}
	if n.paused {
		s.refused = s.refused || len(f.Segments) > 0
		return
	}
	for _, seg := range f.Segments {
		s.ackVia = a
		err := s.receiver.Receive(seg, func(msg []byte) {
			n.out.Events = append(n.out.Events, Event{Kind: Message, Session: s.id, Payload: msg})
		})
		if err != nil {
			n.counters.Malformed++
			n.reset(now, a.peer)
			return
		}
	}
}

// sendData sends the acknowledgement that is owed and all that the window allows.
func (n *Node) sendData(now time.Time, r *peer) {
	s := r.session
	if s == nil || s.ackVia == nil && !s.refused && s.sender.Idle() {
		return
	}
	blank := func(a *adjacency) wire.Frame {
		return wire.Frame{Dst: a.mac, Type: wire.Data, Name: n.name, To: a.id, Epochs: r.epochs()}
	}
	f := blank(s.via)
	if s.refused && !n.paused {
		f.Flags, s.refused = wire.Resumed, false
	}
	if a := s.ackVia; a != nil && a != s.via && a.usable() {
		ack := blank(a)
		ack.Ack = s.receiver.Ack()
		n.emit(a.port, &ack)
	} else if a != nil {
		f.Ack = s.receiver.Ack()
	}
	s.ackVia = nil
	for {
		n.fill(now, s, &f)
		if len(f.Segments) == 0 && f.Ack.Stamp == 0 && f.Flags == 0 {
			return
		}
		n.emit(s.via.port, &f)
		f.Ack, f.Flags, f.Segments = wire.Ack{}, 0, f.Segments[:0]
	}
}

// minSegment is the least room for which a frame takes one more segment. It
// keeps repeats from being cut into ever smaller pieces.
const minSegment = 64

// fill adds segments to f up to the MTU of the session's link.
func (n *Node) fill(now time.Time, s *session, f *wire.Frame) {
	mtu := min(s.via.port.mtu, s.via.mtu)
	if s.sender.Narrow() {
		mtu = wire.MinMTU
	}
	for room := mtu - n.codec.Size(f) - wire.SegmentOverhead; room >= minSegment; {
		seg, repeat, ok := s.sender.Next(now, room)
		if !ok {
			return
		}
		if repeat {
			n.counters.Retransmitted++
		}
		f.Segments = append(f.Segments, seg)
		room -= len(seg.Bytes) + wire.SegmentOverhead
	}
}
