package bench

import (
	"fmt"
	"io"
	"math"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// A Report is the whole experiment.
type Report struct {
	Routers    int          `json:"routers"`
	Links      int          `json:"links"`
	Hello      lab.Duration `json:"hello"`
	Rate       int          `json:"packets_per_second"`
	Seed       uint64       `json:"seed"`
	Contenders []Standing   `json:"contenders"`
	Results    []Result     `json:"results"`
}

// A Standing is what a contender's network costs before anything fails.
type Standing struct {
	Contender Contender `json:"contender"`
	UpSeconds float64   `json:"up_seconds"`
	IdleCores float64   `json:"idle_cores"`
}

// A Result is the trials of one contender under one fault. Its times are of those
// that recovered, and are nil if none did.
type Result struct {
	Contender Contender `json:"contender"`
	Fault     Fault     `json:"fault"`
	*Times
	Unrecovered  int `json:"unrecovered"`
	Lost         int `json:"lost"`
	LostOnReturn int `json:"lost_on_return"`
	// Shared and Apart divide the trials that have Planes by its value.
	Shared *Times  `json:"shared,omitempty"`
	Apart  *Times  `json:"apart,omitempty"`
	Trials []Trial `json:"trials"`
}

// Times sum up downtimes.
type Times struct {
	Count  int     `json:"count"`
	Mean   float64 `json:"mean_ms"`
	Median float64 `json:"median_ms"`
	P95    float64 `json:"p95_ms"`
	Worst  float64 `json:"worst_ms"`
}

// A Trial is one fault on one path.
type Trial struct {
	Path lab.Path `json:"path"`
	// At is a router, or the near and the far end of a link.
	At string `json:"at"`
	// Planes is set for a link's fault under agents with no repair.
	Planes     Overlap `json:"planes,omitempty"`
	Recovered  bool    `json:"recovered"`
	DowntimeMS float64 `json:"downtime_ms"`
	Sent       int     `json:"sent"`
	Lost       int     `json:"lost"`
	// LostOnReturn counts from the fault's undoing until the network is at rest.
	LostOnReturn int `json:"lost_on_return"`
}

func summarise(c Contender, f Fault, trials []Trial) Result {
	r := Result{
		Contender: c, Fault: f, Trials: trials, Times: timesOf(trials, func(Trial) bool { return true }),
		Shared: timesOf(trials, func(t Trial) bool { return t.Planes == Shared }),
		Apart:  timesOf(trials, func(t Trial) bool { return t.Planes == Apart }),
	}
	for _, t := range trials {
		r.Lost, r.LostOnReturn = r.Lost+t.Lost, r.LostOnReturn+t.LostOnReturn
		if !t.Recovered {
			r.Unrecovered++
		}
	}
	return r
}

// timesOf sums up the chosen trials that recovered, or returns nil if there are none.
func timesOf(trials []Trial, chosen func(Trial) bool) *Times {
	var times []float64
	var sum float64
	for _, t := range trials {
		if t.Recovered && chosen(t) {
			times, sum = append(times, t.DowntimeMS), sum+t.DowntimeMS
		}
	}
	n := len(times)
	if n == 0 {
		return nil
	}
	slices.Sort(times)
	return &Times{
		Count: n, Mean: sum / float64(n), Median: (times[(n-1)/2] + times[n/2]) / 2, P95: times[int(math.Ceil(0.95*float64(n)))-1], Worst: times[n-1],
	}
}

func (s *Times) columns() string {
	if s == nil {
		return "-\t-\t-\t-"
	}
	return fmt.Sprintf("%.2f\t%.2f\t%.2f\t%.2f", s.Mean, s.Median, s.P95, s.Worst)
}

// byFault returns the results of each fault that has any.
func (r Report) byFault() (groups [][]Result) {
	for _, f := range Faults {
		if group := slices.DeleteFunc(slices.Clone(r.Results), func(r Result) bool { return r.Fault != f }); len(group) > 0 {
			groups = append(groups, group)
		}
	}
	return groups
}

func (r Report) heading() string {
	return fmt.Sprintf("%d routers, %d links, liveness interval %v, %d packets a second", r.Routers, r.Links, time.Duration(r.Hello), r.Rate)
}

// WriteTable writes the report for people.
func (r Report) WriteTable(w io.Writer) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(t, "%s, seed %d\n", r.heading(), r.Seed)
	for _, group := range r.byFault() {
		fmt.Fprintf(t, "\n%s\nCONTENDER\tTRIALS\tMEAN\tMEDIAN\t95TH\tWORST\tNEVER\tLOST\tON RETURN\n", group[0].Fault.Title())
		for _, result := range group {
			fmt.Fprintf(t, "%s\t%d\t%s\t%d\t%d\t%d\n", result.Contender.Title(), len(result.Trials), result.columns(), result.Unrecovered, result.Lost, result.LostOnReturn)
			if s := result.Apart; s != nil {
				fmt.Fprintf(t, "  a plane avoids the link\t%d\t%s\t\t\t\n", s.Count, s.columns())
			}
			if s := result.Shared; s != nil {
				fmt.Fprintf(t, "  the planes share it\t%d\t%s\t\t\t\n", s.Count, s.columns())
			}
		}
	}
	fmt.Fprint(t, "\nCONTENDER\tUP IN\tIDLE CORES\n")
	for _, s := range r.Contenders {
		fmt.Fprintf(t, "%s\t%.0f s\t%.2f\n", s.Contender.Title(), s.UpSeconds, s.IdleCores)
	}
	fmt.Fprint(t, "\nDowntime is in milliseconds, over the trials that recovered. NEVER counts the others.\n"+
		"LOST is the packets of all trials, and ON RETURN those lost as the faults were undone.\n")
	return t.Flush()
}
