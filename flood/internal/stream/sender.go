package stream

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
)

// stubborn is the number of transmissions after which a segment's size is suspect.
const stubborn = 8

type fate uint8

const (
	flying fate = iota
	lost
	arrived
)

type segment struct {
	run
	fate   fate
	stamp  wire.Stamp
	sentAt time.Time
	tries  int
}

// A Sender cuts messages into segments, and repeats those that do not arrive.
// A segment is lost once a later one has arrived and a round trip has passed.
// When nothing is heard, one segment is repeated to draw an acknowledgement.
type Sender struct {
	queue queue
	path  path
	start time.Time
	// sent runs without a gap from the first byte not acknowledged up to next.
	sent []segment
	next uint64
	// stamp is the last one used, and echoed the highest that has come back.
	stamp, echoed wire.Stamp
	// quietSince starts the timeout.
	quietSince time.Time
	timeouts   int
	narrow     bool
}

// NewSender returns the sending end of a new stream.
func NewSender(now time.Time) *Sender {
	return &Sender{start: now, path: path{window: firstWindow}}
}

// Push queues a message. It reports false, and does nothing, if that would exceed
// MaxMessage or MaxQueued.
func (s *Sender) Push(m Message) bool { return s.queue.push(m) }

// Allow gives a time by which jitter and budgets may delay an acknowledgement.
// The longest holds until the path is forgotten, so no deadline moves closer.
func (s *Sender) Allow(slack time.Duration) { s.path.slack = max(s.path.slack, slack) }

// Urgent reports whether an urgent message has yet to be sent.
func (s *Sender) Urgent() bool { return s.queue.urgent > 0 }

// UrgentBytes returns how much must be sent until no urgent message is left.
func (s *Sender) UrgentBytes() int { return s.queue.urgent }

// Place returns where the next new bytes come from. There must be some.
func (s *Sender) Place() Place { return Place{s.queue.at(0).id, s.queue.taken} }

// Awaits reports whether s will send from p once its window opens, and the
// receiver has not been silent for long.
func (s *Sender) Awaits(p Place) bool {
	return s.queue.bytes > 0 && s.Place() == p && s.timeouts < 2 && s.State() == Waiting
}

// A State says what Next would return.
type State uint8

// The states. From Fresh upwards there is a segment.
const (
	Nothing State = iota
	// Waiting means new bytes that the window holds back.
	Waiting
	Fresh
	Repeat
)

// State returns what Next would.
func (s *Sender) State() State {
	onTheWay, anyLost := 0, false
	for i := range s.sent {
		if f := s.sent[i].fate; f == flying {
			onTheWay++
		} else if f == lost {
			anyLost = true
		}
	}
	open := onTheWay < s.path.window
	switch {
	// After a timeout the window must not hold back the repeat.
	case anyLost && (open || s.timeouts > 0):
		return Repeat
	case s.queue.bytes == 0:
		return Nothing
	case !open, len(s.sent) >= windowSegments,
		len(s.sent) > 0 && s.next+uint64(min(s.queue.bytes, wire.MaxMTU)) > s.sent[0].offset+windowBytes:
		return Waiting
	}
	return Fresh
}

func (s *Sender) firstLost() int {
	return slices.IndexFunc(s.sent, func(g segment) bool { return g.fate == lost })
}

// Lost returns the bytes that are next to be repeated. There must be some.
func (s *Sender) Lost() []byte { return s.sent[s.firstLost()].bytes }

// Idle reports whether every message has been acknowledged.
func (s *Sender) Idle() bool { return len(s.sent) == 0 && s.queue.bytes == 0 }

// Narrow reports whether frames should be as small as any link carries, because
// something on the way seems to drop large ones. It lasts until s is idle.
func (s *Sender) Narrow() bool { return s.narrow }

// Next returns a segment of at most room bytes that should be sent now, if
// there is one, and whether it is a repeat.
func (s *Sender) Next(now time.Time, room int) (seg wire.Segment, repeat, ok bool) {
	state, i := s.State(), len(s.sent)
	if room <= 0 || state < Fresh {
		return wire.Segment{}, false, false
	}
	if repeat = state == Repeat; repeat {
		i = s.firstLost()
		s.cut(i, room)
	} else {
		s.grow(now, room)
	}
	s.stamp = s.nextStamp(now)
	g := &s.sent[i]
	g.fate, g.stamp, g.sentAt = flying, s.stamp, now
	g.tries++
	s.narrow = s.narrow || g.tries >= stubborn
	return wire.Segment{Offset: g.offset, Stamp: g.stamp, Bytes: g.bytes}, repeat, true
}

func (s *Sender) nextStamp(now time.Time) wire.Stamp {
	return max(s.stamp+1, wire.Stamp(max(now.Sub(s.start), 0).Microseconds()))
}

// ReferenceSize is [wire.ReferenceSize] for the next segment.
func (s *Sender) ReferenceSize(now time.Time) int {
	return wire.ReferenceSize(s.next, s.nextStamp(now))
}

// cut splits segment i if it is longer than room.
func (s *Sender) cut(i, room int) {
	if rest := s.sent[i]; len(rest.bytes) > room {
		s.sent[i].bytes = rest.bytes[:room]
		rest.run = run{rest.offset + uint64(room), rest.bytes[room:]}
		s.sent = slices.Insert(s.sent, i+1, rest)
	}
}

// grow adds a segment of new bytes.
func (s *Sender) grow(now time.Time, room int) {
	if len(s.sent) == 0 {
		s.quietSince = now
	}
	n := min(room, s.queue.bytes)
	s.sent = append(s.sent, segment{run: run{s.next, s.queue.take(n)}})
	s.next += uint64(n)
}

// Acknowledge applies an acknowledgement. It reports false, and does nothing,
// if that covers what was never sent.
func (s *Sender) Acknowledge(now time.Time, ack wire.Ack) bool {
	if ack.Next > s.next || ack.Stamp > s.stamp {
		return false
	}
	news, done := 0, 0
	for i := range s.sent {
		g := &s.sent[i]
		if g.end() <= ack.Next {
			done++
		}
		if g.fate != arrived && covers(ack, g.run) {
			g.fate = arrived
			news++
		}
	}
	s.sent = slices.Delete(s.sent, 0, done)
	if ack.Stamp > s.echoed {
		s.echoed, s.quietSince, s.timeouts = ack.Stamp, now, 0
		s.path.sample(now.Sub(s.start)-time.Duration(ack.Stamp)*time.Microsecond, news)
	}
	if s.Idle() {
		s.sent, s.narrow, s.timeouts = nil, false, 0
	}
	s.markOvertaken(now)
	return true
}

func covers(ack wire.Ack, r run) bool {
	return r.end() <= ack.Next || slices.ContainsFunc(ack.Ranges, func(g wire.Range) bool {
		return ack.Next+uint64(g.Start) <= r.offset && r.end() <= ack.Next+uint64(g.End)
	})
}

func (s *Sender) overtaken(g *segment) bool { return g.fate == flying && g.stamp <= s.echoed }

func (s *Sender) markOvertaken(now time.Time) {
	for i := range s.sent {
		if g := &s.sent[i]; s.overtaken(g) && now.Sub(g.sentAt) >= s.path.patience() {
			g.fate = lost
		}
	}
}

// Deadline returns when Tick is next due, if it is.
func (s *Sender) Deadline() (time.Time, bool) {
	if len(s.sent) == 0 {
		return time.Time{}, false
	}
	at := s.quietSince.Add(s.path.timeout(s.timeouts))
	for i := range s.sent {
		if g := &s.sent[i]; s.overtaken(g) {
			if due := g.sentAt.Add(s.path.patience()); due.Before(at) {
				at = due
			}
		}
	}
	return at, true
}

// Tick finds the segments to repeat. It reports whether the timeout has struck
// again with no answer since the last, which casts doubt on the link.
func (s *Sender) Tick(now time.Time) (unanswered bool) {
	s.markOvertaken(now)
	if len(s.sent) == 0 || now.Sub(s.quietSince) < s.path.timeout(s.timeouts) {
		return false
	}
	s.sent[0].fate = lost
	s.quietSince = now
	s.timeouts++
	return s.timeouts > 1
}

// Restart repeats all that is on its way and forgets the path, because the link
// has gone or the receiver was not listening.
func (s *Sender) Restart(now time.Time) {
	for i := range s.sent {
		if g := &s.sent[i]; g.fate == flying {
			g.fate, g.tries = lost, 0
		}
	}
	s.path, s.quietSince, s.timeouts, s.narrow = path{window: firstWindow}, now, 0, false
}
