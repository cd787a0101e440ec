package flood

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
)

// probesPerHello is how often a silent neighbour is asked for a sign of life
// during its last interval. Without that, a link that drops 30% of its frames
// would be lost every few dozen hellos.
const probesPerHello = 8

// An adjacency is a neighbour's port that has proved itself fresh on one of ours.
type adjacency struct {
	contact
	port        *port
	incarnation uint64
	// peer is nil while the name belongs to another router, and once a is lost.
	peer    *peer
	window  replayWindow
	history history
	since   time.Time

	// twoWay means that the neighbour believes our frames too.
	twoWay bool
	mtu    int
	addrs  []netip.Addr
	// revision is the one that the neighbour announces, and known that of addrs.
	revision, known uint32

	// wantReply marks the greeting that is due as a question.
	wantReply bool
	retryAt   time.Time
	retryGap  time.Duration
	// doubted is when the silence was first questioned, or zero.
	doubted time.Time
}

// admit turns a candidate into an adjacency, on the frame that echoed its challenge.
func (p *port) admit(now time.Time, c *candidate, f *wire.Frame) *adjacency {
	a := &adjacency{
		contact: c.contact, port: p, incarnation: f.Beacon.Incarnation, since: now,
		window:  windowAfter(f.Counter),
		history: history{known: 1, seq: f.Beacon.Seq, at: now},
	}
	if old := findSender(p.past, f); old != nil {
		a.history = old.history
		a.history.arrive(now, f.Beacon.Seq)
		p.past = without(p.past, old)
	}
	p.strangers = slices.DeleteFunc(p.strangers, func(s Neighbor) bool { return s.Name == a.name })
	p.live = append(p.live, a)
	return a
}

func without[E *adjacency | *peer](list []E, e E) []E {
	return slices.DeleteFunc(list, func(other E) bool { return other == e })
}

// lose ends an adjacency. To come back, the neighbour must echo a new challenge.
func (n *Node) lose(now time.Time, a *adjacency) {
	p := a.port
	p.live, p.past = without(p.live, a), appendBounded(p.past, a)
	p.helloTriggered = true
	if a.peer != nil {
		a.peer.links = without(a.peer.links, a)
	}
	a.peer, a.since, n.unsettled = nil, now, true
}

// usable reports whether a can carry its peer's session.
func (a *adjacency) usable() bool { return a.twoWay && a.peer != nil }

// hear applies what a fresh frame says about the link.
func (n *Node) hear(now time.Time, a *adjacency, f *wire.Frame) {
	a.heard, a.doubted = now, time.Time{}
	if f.Type == wire.Hello {
		a.history.arrive(now, f.Beacon.Seq)
	}
	if f.Challenge != 0 {
		a.echo, a.greet = f.Challenge, true
	}
	a.greet = a.greet || f.Flags&wire.WantReply != 0
	if f.Counter != a.window.newest {
		return // A later frame has already described the link.
	}
	a.mac = f.Src
	twoWay := f.Type == wire.Data || f.Flags&wire.Accepted != 0 || slices.Contains(f.Heard, a.port.id)
	if twoWay != a.twoWay {
		a.twoWay, a.since, n.unsettled = twoWay, now, true
	}
	if f.Type == wire.Data {
		return
	}
	revised := f.Beacon.Revision != a.revision
	a.interval, a.mtu, a.revision = f.Beacon.Interval, int(f.Beacon.MTU), f.Beacon.Revision
	if f.Type == wire.Greeting {
		a.addrs, a.known, n.unsettled = sortedSet(f.LinkAddrs), a.revision, true
		if a.peer != nil {
			a.peer.addrs = sortedSet(f.RouterAddrs)
		}
	} else if revised {
		a.ask(now)
	}
}

// wanting reports whether we lack something that a greeting would bring.
func (a *adjacency) wanting() bool {
	return a.usable() && (a.known != a.revision || a.peer.session == nil && !a.peer.held)
}

// ask sends a greeting that wants a reply, and repeats it while a is wanting.
func (a *adjacency) ask(now time.Time) {
	a.greet, a.wantReply = true, true
	a.retryGap = retryGap(a.interval)
	a.retryAt = now.Add(a.retryGap)
}

// doubtAt is when the neighbour has one interval left to be heard.
func (a *adjacency) doubtAt() time.Time { return a.heard.Add((missedHellos - 1) * a.interval) }

// tick runs the timers, and reports whether the neighbour still counts as heard.
// The last interval runs from the first probe, so that a pause of the whole
// machine is not taken for the neighbour's silence.
func (a *adjacency) tick(now time.Time) bool {
	switch {
	case now.Before(a.doubtAt()):
		if a.wanting() && !now.Before(a.retryAt) {
			a.retryGap = min(2*a.retryGap, a.interval)
			a.greet, a.wantReply, a.retryAt = true, true, now.Add(a.retryGap)
		}
	case !a.doubted.IsZero() && now.Sub(a.doubted) >= a.interval:
		return false
	case a.doubted.IsZero() || !now.Before(a.retryAt):
		if a.doubted.IsZero() {
			a.doubted = now
		}
		a.greet, a.wantReply, a.retryAt = true, true, now.Add(a.interval/probesPerHello)
	}
	return true
}

// deadline returns the earlier of at and the time when a next needs attention.
func (a *adjacency) deadline(at time.Time) time.Time {
	if a.greet {
		at = earlier(at, a.limit.next())
	}
	if a.wanting() || !a.doubted.IsZero() {
		at = earlier(at, a.retryAt)
	}
	if a.doubted.IsZero() {
		return earlier(at, a.doubtAt())
	}
	return earlier(at, a.doubted.Add(a.interval))
}

func (n *Node) sendGreeting(now time.Time, a *adjacency) {
	if !a.greet || !a.limit.allow(now, retryGap(min(n.hello, a.interval))) {
		return
	}
	f := n.greeting(a.port, &a.contact)
	if a.peer != nil {
		f.Flags, f.Epochs = wire.Accepted, a.peer.epochs()
	}
	if a.wantReply {
		f.Flags |= wire.WantReply
	}
	a.greet, a.wantReply, a.echo = false, false, 0
	n.emit(a.port, &f)
}
