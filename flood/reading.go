package flood

import (
	"fmt"
	"maps"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	maxReadings = 1024

	// failureBlame is how long failed transmissions count. They are set against
	// benefitOfDoubt more good ones than there were, so that one alone decides nothing.
	failureBlame   = 2 * time.Second
	benefitOfDoubt = 2
)

// A linkKey names the link to a neighbour on one interface, or with link 0 on all.
type linkKey struct {
	neighbor ident.Router
	link     ident.IfIndex
}

// Report takes a reading, from 0 to 1, of the link to a neighbour, which need not
// have been met. A link of 0 means every link to it. The reading lasts a minute.
// After an error nothing has changed.
func (n *Node) Report(now time.Time, neighbor ident.Router, link ident.IfIndex, quality float64) error {
	if err := ident.Check(neighbor); err != nil {
		return fmt.Errorf("neighbour: %w", err)
	}
	if !(quality >= 0 && quality <= 1) {
		return fmt.Errorf("the quality %v is not between 0 and 1", quality)
	}
	key := linkKey{neighbor, link}
	if n.readings[key] == nil {
		maps.DeleteFunc(n.readings, func(_ linkKey, t *trend) bool { return !t.current(now) })
		if len(n.readings) >= maxReadings && n.peerNamed[neighbor] == nil {
			return fmt.Errorf("%s is no neighbour, and there are already readings for %d links", neighbor, maxReadings)
		}
		n.readings[key] = new(trend)
	}
	n.readings[key].add(now, quality)
	if r := n.peerNamed[neighbor]; r != nil {
		for _, a := range r.links {
			n.assess(now, a)
		}
	}
	n.settle(now)
	return nil
}

func (a *adjacency) readingKeys() [2]linkKey {
	return [...]linkKey{{a.name, 0}, {a.name, a.port.index}}
}

// dropOldReadings forgets a series that ended with the link, now that it is back.
func (n *Node) dropOldReadings(now time.Time, a *adjacency) {
	for _, key := range a.readingKeys() {
		if t := n.readings[key]; t != nil && t.paused(now) {
			delete(n.readings, key)
		}
	}
}

// A Station is what a radio has found of one other since it last reported.
type Station struct {
	MAC netif.MAC
	// Signal is the quality of its signal, from 0 to 1, if Measured.
	Signal   float64
	Measured bool
	// Failed of Tried transmissions to it were given up.
	Tried, Failed uint32
}

// ReportStation takes a radio's findings. A station that is no neighbour is ignored.
func (n *Node) ReportStation(now time.Time, link ident.IfIndex, s Station) {
	n.amend(now, link, func(a *adjacency) {
		if a.mac != s.MAC {
			return
		}
		if s.Measured && s.Signal >= 0 && s.Signal <= 1 {
			a.signal.add(now, s.Signal)
		}
		if s.Failed > 0 {
			n.counters.Drops += uint64(s.Failed)
			a.failures.add(now, max(s.Tried, s.Failed), s.Failed)
		} else if now.Before(a.failures.until) {
			a.failures.tried += float64(s.Tried)
		}
	})
}

// failures counts transmissions while some keep failing. Older ones count for less.
type failures struct {
	tried, failed float64
	until         time.Time
}

func (f *failures) add(now time.Time, tried, failed uint32) {
	if !now.Before(f.until) {
		*f = failures{}
	}
	const kept = 0.875
	f.tried, f.failed, f.until = kept*f.tried+float64(tried), kept*f.failed+float64(failed), now.Add(failureBlame)
}

func (f *failures) quality() float64 { return 1 - f.failed/(f.tried+benefitOfDoubt) }

// amend lets change edit each adjacency of a link, and acts on the outcome.
func (n *Node) amend(now time.Time, link ident.IfIndex, change func(*adjacency)) {
	if p := n.port(link); p != nil {
		for _, a := range p.live {
			change(a)
			n.assess(now, a)
		}
		n.settle(now)
	}
}
