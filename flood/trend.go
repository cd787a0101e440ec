package flood

import (
	"math"
	"slices"
	"time"
)

const (
	readingLife = time.Minute
	// trendSpan is the number of samples that are kept.
	trendSpan = 16
	// tellingRun is a number of falls in a row that noise seldom makes.
	tellingRun = 4
	// warning is the time that routes need to leave a link. A fall is followed
	// for so long, but for no fewer or more samples than these.
	warning               = 250 * time.Millisecond
	leastAhead, mostAhead = 2, 5
	// A series has paused after three of its usual gaps, held between these.
	leastPause, mostPause = time.Second, 5 * time.Second
)

// A trend follows a series of samples of quality. The zero value has none.
type trend struct {
	samples []float64
	at      time.Time
	// gap is the usual time between samples.
	gap             time.Duration
	forecast, noise float64
}

func (t *trend) current(now time.Time) bool { return len(t.samples) > 0 && now.Sub(t.at) < readingLife }

// paused reports whether the next sample is so late that the trend says nothing.
func (t *trend) paused(now time.Time) bool {
	return now.Sub(t.at) > min(max(3*t.gap, leastPause), mostPause)
}

func (t *trend) add(now time.Time, quality float64) {
	switch gap := now.Sub(t.at); {
	case !t.current(now):
		*t = trend{}
	case len(t.samples) == 1:
		t.gap = gap
	default:
		t.gap += (gap - t.gap) / 2
	}
	if len(t.samples) == trendSpan {
		t.samples = slices.Delete(t.samples, 0, 1)
	}
	t.samples, t.at = append(t.samples, quality), now
	t.noise = roughness(t.samples)
	t.forecast = quality - t.fall()
}

// fall returns how far the series is expected to drop. Of each recent drop, the
// part that noise cannot explain goes on at its rate, for no longer than it has
// lasted. Over one sample this is the paper's rule.
func (t *trend) fall() (fall float64) {
	ahead := min(max(float64(warning)/float64(max(t.gap, 1)), leastAhead), mostAhead)
	last, unbroken := len(t.samples)-1, true
	for span := 1; span <= last; span++ {
		doubt := 3 * t.noise
		if unbroken = unbroken && t.samples[last-span] > t.samples[last-span+1]; unbroken && span >= tellingRun {
			doubt = t.noise
		}
		drop := t.samples[last-span] - t.samples[last] - doubt
		fall = max(fall, drop*min(ahead/float64(span), 1))
	}
	return fall
}

// roughness is the median bend of a series. It is 0 for straight lines and single
// steps, and about 1.6 standard deviations for noise.
func roughness(samples []float64) float64 {
	bends := make([]float64, 0, trendSpan)
	for i := 2; i < len(samples); i++ {
		bends = append(bends, math.Abs(samples[i]-2*samples[i-1]+samples[i-2]))
	}
	if len(bends) < 3 {
		return 0
	}
	slices.Sort(bends)
	return bends[(len(bends)-1)/2]
}

func (t *trend) estimate(now time.Time, source Source) estimate {
	e := steady(source, t.samples[len(t.samples)-1])
	if !t.paused(now) {
		e.forecast, e.noise, e.gap = t.forecast, t.noise, t.gap
	}
	if len(t.samples) == trendSpan {
		e.lowest = slices.Min(t.samples)
	}
	return e
}
