package flood

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/moment"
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
	// returned means that the same port was an adjacency before.
	returned bool
	// excused means that its coming up will be no sign of movement.
	excused bool

	signal     trend
	failures   failures
	unresolved unresolved
	verdict    verdict
	// theirs is the neighbour's own finding. sound is what was last observed.
	theirs wire.Report
	sound  bool
	// extended and moving are the neighbour's flags.
	extended, moving bool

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
	// probes counts the questions since then, and overdue is set once they are enough.
	probes  int
	overdue bool
}

// admit turns a candidate into an adjacency, on the frame that echoed its challenge.
func (n *Node) admit(now time.Time, p *port, c *candidate, f *wire.Frame) *adjacency {
	a := &adjacency{
		contact: c.contact, port: p, incarnation: f.Beacon.Incarnation, since: now,
		window:  windowAfter(f.Counter),
		history: history{known: 1, seq: f.Beacon.Seq, at: now},
		theirs:  wire.Report{Quality: 1},

		unresolved: unresolved{},
	}
	if old := findSender(p.past, f); old != nil {
		// The hellos of an outage say nothing of the link that has come back.
		a.history.missed, a.history.known, a.returned = old.history.missed, old.history.known, true
		n.dropOldReadings(now, a)
		// A neighbour that sent no hellos while it was silent was paused, not out of range.
		if a.excused = !old.doubted.IsZero() && int32(f.Beacon.Seq-old.history.seq) < missedHellos; a.excused {
			n.mobility.retract(linkKey{a.name, p.index}, old.doubted)
		}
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
	n.observe(now, a)
}

// usable reports whether a can carry its peer's session.
func (a *adjacency) usable() bool { return a.twoWay && a.peer != nil }

// hear applies what a fresh frame says about the link.
func (n *Node) hear(now time.Time, a *adjacency, f *wire.Frame) {
	n.unsettled = n.unsettled || a.overdue
	a.heard, a.doubted, a.probes, a.overdue = now, time.Time{}, 0, false
	if f.Type == wire.Hello {
		if n.noteStall(now); n.late.After(a.history.at) && int32(f.Beacon.Seq-a.history.seq) > 0 {
			a.history.seq = f.Beacon.Seq - 1 // The gap may be our own, from a socket that overflowed.
		}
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
	n.hearReport(a, f)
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

// hearReport applies what a hello or greeting says of the sender and of our link.
func (n *Node) hearReport(a *adjacency, f *wire.Frame) {
	i, theirs, moving := 0, a.theirs, f.Flags&wire.Moving != 0
	if f.Type == wire.Hello {
		i = slices.Index(f.Heard, a.port.id)
	}
	if i >= 0 && i < len(f.Reports) {
		theirs = f.Reports[i]
	}
	n.unsettled = n.unsettled || moving != a.moving || theirs.Weak != a.theirs.Weak || theirs.Steadiest != a.theirs.Steadiest
	a.theirs, a.moving, a.extended = theirs, moving, f.Flags&wire.Extended != 0
}

// wanting reports whether we lack something that a greeting would bring.
func (a *adjacency) wanting() bool {
	return a.usable() && (a.known != a.revision || a.peer.session == nil && !a.peer.held)
}

// ask sends a greeting that wants a reply, and repeats it while a is wanting.
func (a *adjacency) ask(now time.Time) {
	a.greet, a.wantReply = true, true
	a.retryGap = retryGap(a.interval) + a.port.slack()
	a.retryAt = now.Add(a.retryGap)
}

// doubtAt is when the probes of a silent neighbour begin, and lostAt when they end.
// Three intervals of silence mean less on a link that is known to drop hellos, so
// that gets four or six.
func (a *adjacency) doubtAt() time.Time {
	return a.heard.Add(time.Duration(missedHellos-1+a.history.lossiness()/2) * a.interval)
}

func (a *adjacency) lostAt() time.Time {
	return a.doubted.Add(time.Duration(1+a.history.lossiness()) * a.interval)
}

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
	case !a.doubted.IsZero() && !now.Before(a.lostAt()):
		return false
	case a.doubted.IsZero() || !now.Before(a.retryAt):
		if a.doubted.IsZero() {
			a.doubted = now
		}
		a.greet, a.wantReply, a.retryAt = true, true, now.Add(a.interval/probesPerHello)
		a.probes++
	}
	return true
}

// noteOverdue lets the routes begin to leave a silent link before it is lost, which a
// handshake makes harmless. Half of the probes are proof enough on a link that drops no
// hellos, and whose frames wait for no turn.
func (n *Node) noteOverdue(a *adjacency) {
	if !a.overdue && a.probes > probesPerHello/2 && a.history.missed == 0 && a.port.slack() == 0 {
		a.overdue, n.unsettled = true, true
	}
}

// deadline returns the earlier of at and the time when a next needs attention.
func (a *adjacency) deadline(at time.Time) time.Time {
	if a.greet {
		at = moment.Earlier(at, later(a.limit.next(), a.port.turn))
	}
	if a.wanting() || !a.doubted.IsZero() {
		at = moment.Earlier(at, a.retryAt)
	}
	if a.doubted.IsZero() {
		return moment.Earlier(at, a.doubtAt())
	}
	return moment.Earlier(at, a.lostAt())
}

func (n *Node) sendGreeting(now time.Time, a *adjacency) {
	if !a.greet || !n.mayPrompt(now, a.port, &a.limit, retryGap(min(n.hello, a.interval))) {
		return
	}
	f := n.greeting(a.port, &a.contact)
	if a.peer != nil {
		f.Flags, f.Epochs = f.Flags|wire.Accepted, a.peer.epochs()
	}
	if a.extended {
		f.Reports = []wire.Report{n.report(a)}
	}
	if a.wantReply {
		f.Flags |= wire.WantReply
	}
	a.greet, a.wantReply, a.echo = false, false, 0
	n.emit(now, a.port, &f)
}
