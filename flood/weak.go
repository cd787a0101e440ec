package flood

import (
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
)

const (
	// A weak link is sound again once it has kept clear of the threshold, noise
	// allowed for: by wideMargin for a hold, or by narrowMargin for longHold. The
	// hold doubles with each relapse within forgiveAfter.
	wideMargin, narrowMargin = 0.1, 0.02
	shortHold, longHold      = time.Second, 10 * time.Second

	// rounding keeps a forecast that is exactly on a line from missing it.
	rounding = 1e-9
)

// An estimate is what one source says of a link.
type estimate struct {
	source                   Source
	quality, forecast, noise float64
	// lowest is the worst sample of a long series, or 0.
	lowest float64
	// gap is the time between the samples of a series that is running.
	gap time.Duration
}

// hold is the least time for which e must be good before it is believed: six
// samples within reason, or the longest if it is erratic.
func (e estimate) hold() time.Duration {
	if e.noise > 2*wideMargin {
		return longHold
	}
	return min(6*e.gap, 3*shortHold)
}

// floor is the forecast less its noise, which is not taken to reach further down
// than it has been seen to.
func (e estimate) floor() float64 { return min(e.forecast, max(e.forecast-e.noise, e.lowest)) }

func steady(source Source, quality float64) estimate {
	return estimate{source: source, quality: quality, forecast: quality}
}

// estimates appends what each source at this end says of a, the hellos first.
func (n *Node) estimates(all []estimate, now time.Time, a *adjacency) []estimate {
	all = append(all, a.history.estimate())
	for _, key := range a.readingKeys() {
		if t := n.readings[key]; t != nil && t.current(now) {
			all = append(all, t.estimate(now, SourceFeed))
		}
	}
	if a.signal.current(now) {
		all = append(all, a.signal.estimate(now, SourceRadio))
	}
	if a.unresolved.blamed(now) {
		all = append(all, steady(SourceDrops, 0))
	} else if now.Before(a.failures.until) {
		all = append(all, steady(SourceDrops, a.failures.quality()))
	}
	return all
}

// A verdict is what this end finds of a link.
type verdict struct {
	// quality and forecast are the worst of any source.
	quality, forecast float64
	weak              bool
	// near and touching are when a weak link was last within the wide and the narrow margin.
	near, touching time.Time
	hold           time.Duration
	recovered      time.Time
}

// assess brings the verdict on a up to date, and tells the neighbour of a change.
func (n *Node) assess(now time.Time, a *adjacency) {
	v, threshold := &a.verdict, n.radio.Threshold
	v.quality, v.forecast = 1, 1
	falling, floor, hold := false, 1.0, v.hold
	for _, e := range n.estimates(make([]estimate, 0, 5), now, a) {
		if !n.radio.Predict {
			e.forecast = e.quality
		}
		falling = falling || e.forecast < e.quality-rounding && e.forecast <= threshold+rounding
		v.quality, v.forecast, floor = min(v.quality, e.quality), min(v.forecast, e.forecast), min(floor, e.floor())
		hold = max(hold, e.hold())
	}
	// Under a high threshold the margins must stay within reach.
	within := func(margin float64) bool { return floor+rounding < min(threshold+margin, (threshold+1)/2) }

	was := v.weak
	switch {
	case threshold <= 0:
		v.weak = false
	case v.quality < threshold || falling:
		v.weak, v.near, v.touching = true, now, now
	case !v.weak:
	case within(narrowMargin):
		v.near, v.touching = now, now
	case within(wideMargin):
		v.near, v.weak = now, now.Sub(v.touching) < longHold
	default:
		v.weak = now.Sub(v.near) < hold && now.Sub(v.touching) < longHold
	}
	if v.weak == was {
		return
	}
	if v.weak {
		n.weaken(now, v)
	} else {
		v.recovered = now
	}
	n.unsettled = true
	a.port.spread(now)
}

func (n *Node) weaken(now time.Time, v *verdict) {
	if now.Sub(v.recovered) > forgiveAfter {
		v.hold = 0
	}
	v.hold = min(max(2*v.hold, shortHold), longHold)
	n.counters.Weakened++
	if v.quality >= n.radio.Threshold {
		n.counters.Predicted++
	}
}

// weak reports whether either end finds a weak.
func (a *adjacency) weak() bool { return a.verdict.weak || a.theirs.Weak }

// report tells only what this end finds, or neither end could be the first to recover.
func (n *Node) report(a *adjacency) wire.Report {
	return wire.Report{Quality: a.verdict.quality, Weak: a.verdict.weak, Steadiest: a == n.mobility.steadiest}
}

// quality returns the worst figure of either end, and its source.
func (n *Node) quality(now time.Time, a *adjacency) (float64, Source) {
	worst := steady(SourceHellos, a.history.quality(now, a.interval))
	for _, e := range append(n.estimates(nil, now, a)[1:], steady(SourceNeighbor, a.theirs.Quality)) {
		if e.quality < worst.quality {
			worst = e
		}
	}
	return worst.quality, worst.source
}
