package offline

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
)

// holesShown bounds the prefixes of one black hole in the report for people.
// Loops are always listed in full.
const holesShown = 6

// A Report is the state of the network after the last update.
type Report struct {
	Updates          int                     `json:"updates"`
	MeanMicroseconds float64                 `json:"mean_us"`
	P99Microseconds  float64                 `json:"p99_us"`
	Routers          map[ident.Router]Counts `json:"routers"`
	// Loops has each cycle once, whichever routers lead into it.
	Loops []Finding `json:"loops"`
	// BlackHoles has each link over which a router is sent packets that it drops.
	BlackHoles []Finding `json:"black_holes"`
}

// Counts counts IPv4 destination addresses by their fate from one router.
type Counts struct {
	Delivered uint64 `json:"delivered"`
	Loop      uint64 `json:"loop"`
	Dropped   uint64 `json:"dropped"`
}

// A Finding is a path that fails, and the destinations that take it.
type Finding struct {
	Path     []ident.Router `json:"path"`
	Prefixes []netip.Prefix `json:"prefixes"`
}

func (n *network) report() *Report {
	r := &Report{Routers: map[ident.Router]Counts{}}
	var loops, holes headerspace.Classes[paths.Path]
	for i, name := range n.routers {
		counts := Counts{Dropped: 1 << 32}
		for b, path := range n.tables[i].Paths().All() {
			var addresses uint64
			if b.Family() == headerspace.IPv4 {
				addresses = uint64(b.Addresses())
			}
			switch path.Fate() {
			case paths.Delivered:
				counts.Delivered += addresses
			case paths.Loop:
				counts.Loop += addresses
				if path.Last() == name && slices.Min(path.Routers()) == name {
					loops.Add(path, b)
				}
			default:
				if path.Len() == 2 {
					holes.Add(path, b)
				}
			}
		}
		counts.Dropped -= counts.Delivered + counts.Loop
		r.Routers[name] = counts
	}
	r.Loops, r.BlackHoles = findings(loops.List), findings(holes.List)
	return r
}

func findings(classes []headerspace.Class[paths.Path]) []Finding {
	all := []Finding{}
	for _, c := range classes {
		f := Finding{Path: c.Value.Routers()}
		for _, b := range c.Boxes {
			f.Prefixes = slices.AppendSeq(f.Prefixes, b.Prefixes())
		}
		all = append(all, f)
	}
	slices.SortFunc(all, func(a, b Finding) int { return slices.Compare(a.Path, b.Path) })
	return all
}

// String writes the report for people.
func (r *Report) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "Updates verified: %d (mean %.1f µs, 99th percentile %.1f µs)\n\n", r.Updates, r.MeanMicroseconds, r.P99Microseconds)
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "ROUTER\tDELIVERED\tLOOP\tDROPPED")
	for _, name := range slices.Sorted(maps.Keys(r.Routers)) {
		c := r.Routers[name]
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\n", name, c.Delivered, c.Loop, c.Dropped)
	}
	w.Flush()
	fmt.Fprintf(&b, "The counts are of IPv4 destination addresses.\n\nLoops: %d\n", len(r.Loops))
	for _, f := range r.Loops {
		f.write(&b, len(f.Prefixes))
	}
	fmt.Fprintf(&b, "\nBlack holes, where a router drops what its neighbour sends it: %d\n", len(r.BlackHoles))
	for _, f := range r.BlackHoles {
		f.write(&b, holesShown)
	}
	return b.String()
}

func (f Finding) write(b *strings.Builder, limit int) {
	fmt.Fprintf(b, "  %v\n", paths.New(paths.Dropped, f.Path...))
	for _, p := range f.Prefixes[:min(limit, len(f.Prefixes))] {
		fmt.Fprintf(b, "      %v\n", p)
	}
	if more := len(f.Prefixes) - limit; more > 0 {
		fmt.Fprintf(b, "      and %d more (--json lists them)\n", more)
	}
}
