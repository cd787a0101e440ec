// Package beat gathers the work that can wait, so that it leaves the processor and
// the links to a failure, and so that a burst of changes is told once.
package beat

import "time"

// A Beat comes one interval after the first piece of work has asked for it. With no
// interval nothing waits, and so it is for the zero Beat.
type Beat struct {
	interval        time.Duration
	now, asked, due time.Time
	on              bool
}

// IsOn reports whether this round does all that has waited, and lets nothing wait.
func (b *Beat) IsOn() bool { return b.on || b.interval == 0 }

// Await asks for the next beat, and returns its time.
func (b *Beat) Await() time.Time {
	if b.due.IsZero() {
		b.asked, b.due = b.now, b.now.Add(b.interval)
	}
	return b.due
}

// Stretch asks for the next beat, and puts it off until so many intervals after the
// first request. No number of calls delays it more.
func (b *Beat) Stretch(intervals int) {
	b.Await()
	b.due = b.asked.Add(time.Duration(intervals) * b.interval)
}

// Deadline returns when the next beat is due, if anything waits for it.
func (b *Beat) Deadline() (time.Time, bool) { return b.due, !b.due.IsZero() }

func (b *Beat) begin(now time.Time) {
	b.now, b.on = now, !b.due.IsZero() && !now.Before(b.due)
	if b.on {
		b.due = time.Time{}
	}
}

// Interval is that of the quick beat, unless none is wanted. It outlasts the immediate
// switches that follow a failure.
const Interval = 25 * time.Millisecond

// slowness is the slow beat's interval, in quick ones.
const slowness = 4

// Beats are those of one router. Quick is for what keeps the neighbours' idea of its
// routes true, and Slow for what only looks for better ones.
type Beats struct {
	Quick, Slow Beat
}

// SetInterval sets that of the quick beat.
func (b *Beats) SetInterval(d time.Duration) { b.Quick.interval, b.Slow.interval = d, slowness*d }

// AreKept reports whether anything ever waits.
func (b *Beats) AreKept() bool { return b.Quick.interval > 0 }

// Begin starts a round of work.
func (b *Beats) Begin(now time.Time) {
	b.Quick.begin(now)
	b.Slow.begin(now)
}
