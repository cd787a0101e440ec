package sim

import (
	"bytes"
	"slices"
	"time"
)

const (
	// slot is how long a radio takes to notice that another has begun to send.
	slot = 20 * time.Microsecond
	// backoffSlots bounds the random wait of a radio that has found the channel busy.
	backoffSlots = 16
	// maxBacklog is how many frames a radio keeps waiting.
	maxBacklog = 100
	// clearSignal is that down to which a channel loses nothing to distance, and faintSignal
	// that at which it loses everything.
	clearSignal, faintSignal = threshold, threshold - 0.1
)

// An air is a radio channel. A radio listens before it sends, as in 802.11, but never
// repeats a frame. Two frames that overlap at a receiver are both lost there, which
// befalls radios that begin in the same slot or are out of each other's range.
type air struct {
	bitRate int
	// loss is the share of frames that is lost even at close range.
	loss   float64
	bursts []*burst
	// collisions counts the frames that another has kept from a router that they were for.
	frames, collisions int
}

// A burst is one frame on the air.
type burst struct {
	from       *port
	start, end time.Time
	// rivals have sent during it.
	rivals []*port
}

// share puts routers on one channel, with a signal between each pair.
func (w *world) share(channel *air, signal func(a, b *node) float64, nodes ...*node) {
	w.connect(true, nodes...)
	s := w.segments[len(w.segments)-1]
	s.air = channel
	w.measure(s, signal)
}

// passes returns the share of what is sent on a wire that arrives, collisions aside.
func (x wire) passes() float64 {
	s := x.from.segment
	if s.air == nil {
		return 1
	}
	return (1 - s.air.loss) * min(max((x.signal()-faintSignal)/(clearSignal-faintSignal), 0), 1)
}

// enqueue hands a frame to a port's radio.
func (w *world) enqueue(p *port, frame []byte) {
	if len(p.backlog) == maxBacklog {
		return
	}
	if p.backlog = append(p.backlog, frame); len(p.backlog) == 1 {
		w.contend(p)
	}
}

// backOff has a radio try for the channel some slots after a time.
func (w *world) backOff(p *port, free time.Time) {
	w.after(free.Sub(w.now)+time.Duration(w.random.IntN(backoffSlots))*slot, func() { w.contend(p) })
}

// contend sends a radio's first frame, as soon as it hears nobody else.
func (w *world) contend(p *port) {
	channel := p.segment.air
	for _, b := range channel.bursts {
		if w.now.Sub(b.start) >= slot && b.end.After(w.now) && b.from.reaches(p) {
			w.backOff(p, b.end)
			return
		}
	}
	airtime := time.Duration(8*len(p.backlog[0])) * time.Second / time.Duration(channel.bitRate)
	ours := &burst{from: p, start: w.now, end: w.now.Add(airtime)}
	for _, b := range channel.bursts {
		if b.end.After(w.now) {
			b.rivals, ours.rivals = append(b.rivals, p), append(ours.rivals, b.from)
		}
	}
	channel.bursts = append(channel.bursts, ours)
	w.after(airtime, func() { w.land(ours) })
}

// land ends a burst, and gives its frame to those who have heard it alone.
func (w *world) land(b *burst) {
	p, channel := b.from, b.from.segment.air
	frame, collided := p.backlog[0], false
	channel.bursts = slices.DeleteFunc(channel.bursts, func(other *burst) bool { return other == b })
	for _, to := range p.segment.ports {
		mac := to.mac()
		switch {
		case frame[0]&1 == 0 && !bytes.HasPrefix(frame, mac[:]), !p.reaches(to):
		case slices.ContainsFunc(b.rivals, func(rival *port) bool { return rival == to || rival.reaches(to) }):
			collided = true
		case w.chance(wire{p, to}.passes()):
			w.deliver(p, to, frame)
		}
	}
	if channel.frames++; collided {
		channel.collisions++
	}
	if p.backlog = p.backlog[1:]; len(p.backlog) > 0 {
		w.backOff(p, w.now)
	}
}
