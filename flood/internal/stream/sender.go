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

// Push queues a message without copying it. It reports false, and does nothing,
// if that would exceed MaxMessage or MaxQueued.
func (s *Sender) Push(msg []byte) bool { return s.queue.push(msg) }

// Idle reports whether every message has been acknowledged.
func (s *Sender) Idle() bool { return len(s.sent) == 0 && s.queue.bytes == 0 }

// Narrow reports whether frames should be as small as any link carries, because
// something on the way seems to drop large ones. It lasts until s is idle.
func (s *Sender) Narrow() bool { return s.narrow }

// Next returns a segment of at most room bytes that should be sent now, if
// there is one, and whether it is a repeat.
func (s *Sender) Next(now time.Time, room int) (seg wire.Segment, repeat, ok bool) {
	i, onTheWay := -1, 0
	for j := range s.sent {
		if f := s.sent[j].fate; f == flying {
			onTheWay++
		} else if f == lost && i < 0 {
			i = j
		}
	}
	// After a timeout the window must not hold back the repeat.
	if room <= 0 || onTheWay >= s.path.window && (i < 0 || s.timeouts == 0) {
		return wire.Segment{}, false, false
	}
	if repeat = i >= 0; repeat {
		s.cut(i, room)
	} else if i = len(s.sent); !s.grow(now, room) {
		return wire.Segment{}, false, false
	}
	s.stamp = max(s.stamp+1, wire.Stamp(max(now.Sub(s.start), 0).Microseconds()))
	g := &s.sent[i]
	g.fate, g.stamp, g.sentAt = flying, s.stamp, now
	g.tries++
	s.narrow = s.narrow || g.tries >= stubborn
	return wire.Segment{Offset: g.offset, Stamp: g.stamp, Bytes: g.bytes}, repeat, true
}

// cut splits segment i if it is longer than room.
func (s *Sender) cut(i, room int) {
	if rest := s.sent[i]; len(rest.bytes) > room {
		s.sent[i].bytes = rest.bytes[:room]
		rest.run = run{rest.offset + uint64(room), rest.bytes[room:]}
		s.sent = slices.Insert(s.sent, i+1, rest)
	}
}

// grow adds a segment of new bytes, if there are any and the window has space.
func (s *Sender) grow(now time.Time, room int) bool {
	n := min(room, s.queue.bytes)
	switch {
	case n == 0 || len(s.sent) >= windowSegments:
		return false
	case len(s.sent) == 0:
		s.quietSince = now
	case s.next+uint64(n) > s.sent[0].offset+windowBytes:
		return false
	}
	s.sent = append(s.sent, segment{run: run{s.next, s.queue.take(n)}})
	s.next += uint64(n)
	return true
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
