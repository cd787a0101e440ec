package soak

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"text/tabwriter"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// A Report is what a soak did and saw.
type Report struct {
	Seed    uint64            `json:"seed"`
	Elapsed lab.Duration      `json:"elapsed"`
	Policy  []lab.Requirement `json:"policy"`
	// Faults counts them by kind, and Rests the times that the routes were found right.
	Faults map[string]int `json:"faults"`
	Rests  int            `json:"rests"`
	// Packets is by class.
	Packets map[string]Packets `json:"packets"`
	Spared  []Spared           `json:"spared,omitempty"`
	// Failure is nil if the soak has passed.
	Failure *Failure `json:"failure,omitempty"`
}

// Packets counts those of one class, in both families.
type Packets struct {
	Sent    int `json:"sent"`
	Arrived int `json:"arrived"`
}

// A Kind says which promise was broken.
type Kind string

// The kinds. Stuck is a fault that could not be made or undone, such as a reload with
// the wrong result, or a plane that is not restarted.
const (
	Violation Kind = "violation"
	Crash     Kind = "crash"
	Growth    Kind = "growth"
	Routes    Kind = "routes"
	Stuck     Kind = "stuck"
)

// A Failure is what ended a soak, with the last events before it.
type Failure struct {
	Kind   Kind    `json:"kind"`
	What   string  `json:"what"`
	Events []Event `json:"events"`
}

func (f *Failure) Error() string { return f.What }

func failf(kind Kind, format string, args ...any) error {
	return &Failure{Kind: kind, What: fmt.Sprintf(format, args...)}
}

// An Event is a step of the soak, at a time since the network was up.
type Event struct {
	At   lab.Duration `json:"at"`
	What string       `json:"what"`
}

// A journal gathers the report. Only count and now may be called by the streams.
type journal struct {
	start   time.Time
	report  Report
	events  []Event
	packets sync.Mutex
}

func (j *journal) now() lab.Duration {
	return lab.Duration(time.Since(j.start).Round(time.Millisecond))
}

func (j *journal) note(what string) {
	const kept = 60
	j.events = append(j.events[max(0, len(j.events)-kept+1):], Event{j.now(), what})
}

func (j *journal) count(c class, sent, arrived int) {
	j.packets.Lock()
	defer j.packets.Unlock()
	before := j.report.Packets[c.name]
	j.report.Packets[c.name] = Packets{before.Sent + sent, before.Arrived + arrived}
}

func (j *journal) finish(err error) Report {
	r := j.report
	r.Elapsed = j.now()
	if err != nil {
		if !errors.As(err, &r.Failure) {
			r.Failure = &Failure{Kind: Stuck, What: err.Error()}
		}
		r.Failure.Events = j.events
	}
	return r
}

func (r Report) faults() (total int) {
	for _, n := range r.Faults {
		total += n
	}
	return total
}

// String gives the report as text for people, with the verdict last.
func (r Report) String() string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "FAULT\tTIMES")
	for _, kind := range slices.Sorted(maps.Keys(r.Faults)) {
		fmt.Fprintf(w, "%s\t%d\n", kind, r.Faults[kind])
	}
	fmt.Fprintln(w, "\nCLASS\tSENT\tARRIVED")
	for _, c := range classes {
		fmt.Fprintf(w, "%s\t%d\t%d\n", c.name, r.Packets[c.name].Sent, r.Packets[c.name].Arrived)
	}
	if r.Spared != nil {
		fmt.Fprintln(w, "\nSPARED\tMEMORY (MB)\tGOROUTINES\tDESCRIPTORS")
	}
	for _, p := range r.Spared {
		goroutines := "-"
		if p.First.Goroutines > 0 {
			goroutines = fmt.Sprint(p.First.Goroutines, " to ", p.Last.Goroutines)
		}
		fmt.Fprintf(w, "%s %s\t%.1f to %.1f\t%s\t%d to %d\n", p.Router, p.Command,
			float64(p.First.Memory)/1e6, float64(p.Last.Memory)/1e6, goroutines, p.First.Descriptors, p.Last.Descriptors)
	}
	_ = w.Flush() // A Builder takes everything.

	fmt.Fprintf(&text, "\nFrom %s to %s, by way of %s, or avoiding %s.\n", r.Policy[1].From[0], r.Policy[1].Match.Dst[0].Addr(), r.Policy[1].Via[0], r.Policy[2].Avoid[0])
	elapsed := time.Duration(r.Elapsed).Round(time.Second)
	if r.Failure == nil {
		fmt.Fprintf(&text, "Passed with seed %d: %d faults in %v, with no violation, crash or growth, and right routes at all %d rests.\n", r.Seed, r.faults(), elapsed, r.Rests)
		return text.String()
	}
	fmt.Fprintln(&text, "\nThe last events:")
	for _, e := range r.Failure.Events {
		fmt.Fprintf(&text, "%12v  %s\n", time.Duration(e.At), e.What)
	}
	fmt.Fprintf(&text, "\nFAILED with seed %d after %v (%s): %s\n", r.Seed, elapsed, r.Failure.Kind, r.Failure.What)
	return text.String()
}
