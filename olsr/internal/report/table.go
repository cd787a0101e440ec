package report

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"text/tabwriter"
)

// WriteTable writes the document for people.
func (d *Document) WriteTable(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	switch {
	case d.Status != nil:
		d.writeStatus(w)
	case d.Neighbors != nil:
		fmt.Fprintln(w, "NEIGHBOUR\tINTERFACE\tADDRESS\tSTATUS\tIN\tOUT\tQUALITY\tMPR\tSELECTOR\tTWO-HOP")
		for _, l := range d.Neighbors {
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%d\t%d\t%.2f\t%s\t%s\t%d\n", orDash(l.Originator), l.Interface, l.Address, l.Status,
				l.In, l.Out, l.Quality, letters(l.MPR), letters(l.MPRSelector), len(l.TwoHops))
		}
		fmt.Fprintln(w, "\nIN, OUT: link metrics. MPR: it relays for this router. SELECTOR: this router relays for it. F: flooding. R: routing.")
	case d.Topology != nil:
		fmt.Fprintln(w, "FROM\tTO\tKIND\tMETRIC")
		for _, e := range d.Topology {
			fmt.Fprintf(w, "%s\t%s\t%s\t%d\n", e.From, label(e.To), e.Kind, e.Metric)
		}
	default:
		fmt.Fprintln(w, "DESTINATION\tNEXT HOP\tINTERFACE\tMETRIC\tHOPS")
		for _, r := range d.Routes {
			fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%d\n", label(r.Destination), r.NextHop, r.Interface, r.Metric, r.Hops)
		}
	}
	return w.Flush()
}

func (d *Document) writeStatus(w io.Writer) {
	s, c := d.Status, d.Status.Counters
	if s.LastProblem != "" {
		fmt.Fprintf(w, "Last problem\t%s\n", s.LastProblem)
	}
	fmt.Fprintf(w, "Originators\t%s\n", cmp.Or(strings.Trim(fmt.Sprint(d.Originators), "[]"), "none: the router has no address yet"))
	fmt.Fprintf(w, "Interfaces\t%s\n", cmp.Or(strings.Join(s.Interfaces, " "), "none that matches is up"))
	fmt.Fprintf(w, "Routes\t%d, in table %d\n", s.Routes, s.Table)
	fmt.Fprintf(w, "Integrity\t%s\n", map[bool]string{true: "on", false: "off"}[s.Integrity])
	fmt.Fprintf(w, "Packets\t%d received, %d sent\n", c.Received, c.Sent)
	fmt.Fprintf(w, "Dropped\t%d malformed, %d invalid, %d unauthentic, %d replayed, %d over a bound\n",
		c.Malformed, c.Invalid, c.Unauthentic, c.Replayed, c.Overflows)
}

func orDash(a netip.Addr) string {
	if !a.IsValid() {
		return "-"
	}
	return a.String()
}

func letters(r Roles[bool]) string {
	return map[Roles[bool]]string{{}: "-", {Flooding: true}: "F", {Routing: true}: "R", {true, true}: "FR"}[r]
}

// label writes a host prefix as its address.
func label(p netip.Prefix) string {
	if p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}
