package flood

import (
	"bytes"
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

	// served orders the sessions of a port by their last frame.
	served uint64

	// told is the last Up or Changed.
	told Event
}

// Send queues a message of up to 16 MiB. Neither side may modify msg afterwards,
// so one buffer can serve many neighbours. On a shared medium it is sent once for
// all, if the calls follow one another. If the session has ended, nothing happens.
// A longer message, or more than 128 MiB waiting, resets the session.
func (n *Node) Send(now time.Time, to Session, msg []byte) { n.queue(now, to, msg, false) }

// SendUrgent is like Send, but msg overtakes the ordinary messages that still wait.
// Urgent messages keep their order, and nothing overtakes them.
func (n *Node) SendUrgent(now time.Time, to Session, msg []byte) { n.queue(now, to, msg, true) }

func (n *Node) queue(now time.Time, to Session, msg []byte, urgent bool) {
	r := n.holder(to)
	if r == nil {
		return
	}
	if len(msg) == 0 || !bytes.Equal(msg, n.lastMessage) {
		n.lastMessage = msg
		n.lastMessageID++
	}
	via := r.session.via
	m := stream.Message{Bytes: msg, ID: n.lastMessageID, Urgent: urgent, Pieces: via.extended && via.port.medium.Budget > 0}
	if !r.session.sender.Push(m) {
		n.reset(now, r)
	}
}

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
	r.session.told = n.describe(kind, r)
	n.out.Events = append(n.out.Events, n.describe(kind, r))
}

// describe returns the news of r's session, in new memory.
func (n *Node) describe(kind EventKind, r *peer) Event {
	return Event{
		Kind: kind, Session: r.session.id, Links: n.usableLinks(r), Addrs: slices.Clone(r.addrs),
		Moving: slices.ContainsFunc(r.links, func(a *adjacency) bool { return a.moving }),
	}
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
