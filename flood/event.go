package flood

import (
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/ident"
)

// A Session is one ordered, reliable stream of messages with a neighbour, over
// all the links that lead to it. An ID never repeats within a Node.
type Session struct {
	Neighbor ident.Router
	ID       uint64
}

// An EventKind says what happened to a session.
type EventKind uint8

// The kinds of event. A session has one Up, then any number of Changed and
// Message, then one Down, which precedes the neighbour's next Up.
const (
	Up EventKind = iota
	Down
	Changed
	Message
)

func (k EventKind) String() string {
	switch k {
	case Up:
		return "up"
	case Down:
		return "down"
	case Changed:
		return "changed"
	case Message:
		return "message"
	}
	return "unknown"
}

// An Event is news of a session. Its slices belong to the caller.
type Event struct {
	Kind    EventKind
	Session Session
	// Links holds, for Up and Changed, every live two-way link, sorted by index.
	Links []Link
	// Addrs holds, for Up and Changed, the neighbour's other addresses, sorted.
	Addrs []netip.Addr
	// Moving says, for Up and Changed, whether the neighbour's links churn.
	Moving bool
	// Payload is the content of a Message.
	Payload []byte
}

// sameNews reports whether two events describe a session alike.
func (e *Event) sameNews(o *Event) bool {
	sameLink := func(a, b Link) bool {
		return a.Index == b.Index && a.Weak == b.Weak && a.Unsteady == b.Unsteady && a.Overdue == b.Overdue && slices.Equal(a.Addrs, b.Addrs)
	}
	return e.Moving == o.Moving && slices.Equal(e.Addrs, o.Addrs) && slices.EqualFunc(e.Links, o.Links, sameLink)
}

// A Link is our interface, and a neighbour's addresses at the other end, sorted.
type Link struct {
	Index ident.IfIndex
	Addrs []netip.Addr
	// Weak means that either end finds the quality below its threshold, or heading there.
	Weak bool
	// Unsteady means that an end is moving, and has a steadier link than this one.
	Unsteady bool
	// Overdue means that the link has fallen silent, and is about to be lost.
	Overdue bool
}

// A Frame is a whole Ethernet frame to send.
type Frame struct {
	Link ident.IfIndex
	Data []byte
}

// Output is what a Node asks of its owner.
type Output struct {
	Frames []Frame
	Events []Event
}
