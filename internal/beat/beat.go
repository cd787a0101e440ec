// Package beat gathers the work that can wait, so that it leaves the processor and
// the links to a failure, and so that a burst of changes is told once.
package beat

import "time"

// A Beat comes one interval after the first piece of work has asked for it. With no
// interval nothing waits, and so it is for the zero Beat.
type Beat struct {
	Interval time.Duration

	now, due time.Time
	on       bool
}

// Begin starts a round of work.
func (b *Beat) Begin(now time.Time) {
	b.now, b.on = now, !b.due.IsZero() && !now.Before(b.due)
	if b.on {
		b.due = time.Time{}
	}
}

// IsOn reports whether this round does all that has waited, and lets nothing wait.
func (b *Beat) IsOn() bool { return b.on || b.Interval == 0 }

// Await asks for the next beat, and returns its time.
func (b *Beat) Await() time.Time {
	if b.due.IsZero() {
		b.due = b.now.Add(b.Interval)
	}
	return b.due
}

// Deadline returns when the next beat is due, if anything waits for it.
func (b *Beat) Deadline() (time.Time, bool) { return b.due, !b.due.IsZero() }
