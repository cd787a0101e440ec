package flood

// replaySpan is how many frames may overtake one that is still accepted.
const replaySpan = 1024

// A replayWindow remembers which of a sender's frame counters were seen.
// Counters are compared by their difference, so they may wrap.
type replayWindow struct {
	newest uint64
	seen   [replaySpan / 64]uint64
}

// windowAfter returns a window that refuses counter and all before it.
func windowAfter(counter uint64) replayWindow {
	w := replayWindow{newest: counter}
	for i := range w.seen {
		w.seen[i] = ^uint64(0)
	}
	return w
}

func follows(a, b uint64) bool { return int64(a-b) > 0 }

func (w *replayWindow) slot(counter uint64) (word *uint64, bit uint64) {
	return &w.seen[counter%replaySpan/64], 1 << (counter % 64)
}

// accept reports whether counter is new, and remembers it.
func (w *replayWindow) accept(counter uint64) bool {
	if follows(counter, w.newest) {
		for i := range min(counter-w.newest, replaySpan) {
			word, bit := w.slot(counter - i)
			*word &^= bit
		}
		w.newest = counter
	}
	word, bit := w.slot(counter)
	if w.newest-counter >= replaySpan || *word&bit != 0 {
		return false
	}
	*word |= bit
	return true
}
