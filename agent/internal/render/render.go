// Package render writes an agent's documents as tables for people.
package render

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/ident"
)

// plain keeps text that came from elsewhere from steering the terminal.
func plain(s string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, s)
}

type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

// addSets adds a row with its first set last, and a line for each further set.
func (t *table) addSets(sets report.Sets, cells ...string) {
	lines := sets.Sets
	if more := sets.SetCount - len(lines); more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more (--all lists them)", more))
	}
	for _, line := range lines {
		t.add(append(cells, line)...)
		cells = make([]string, len(cells))
	}
}

func (t table) String() string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for _, row := range t {
		for i := range row {
			row[i] = plain(row[i])
		}
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	w.Flush()
	return b.String()
}

func orDash[S ~string](s S) string { return cmp.Or(string(s), "-") }

func path(routers []ident.Router) string { return strings.Join(ident.Strings(routers), " ") }

func hop(h *report.NextHop) string {
	if h == nil {
		return "-"
	}
	return cmp.Or(string(h.Neighbor), h.Gateway.String()) + " on " + h.Interface
}

func verdict(j report.Judgement) string {
	switch {
	case j.Stale:
		return string(j.Verdict) + " (stale)"
	case j.Requirement == "":
		return string(j.Verdict)
	}
	return fmt.Sprintf("%s (%s, at %s)", j.Verdict, j.Requirement, j.At)
}

func step(a report.Assignment) string {
	switch {
	case a.Requirement != "":
		return fmt.Sprintf("%s (%s)", a.Step, a.Requirement)
	case a.Conflict != "":
		return fmt.Sprintf("%s (conflict with %s)", a.Step, a.Conflict)
	case a.Weak:
		return fmt.Sprintf("%s (weak)", a.Step)
	}
	return string(a.Step)
}

func truncation(truncated bool) string {
	if truncated {
		return "\nThe table is too large, and stops short: narrow it with --dst.\n"
	}
	return ""
}

// Health lists the problems, and is empty if there is none.
func Health(doc report.Health) string {
	if len(doc.Problems) == 0 {
		return ""
	}
	var b strings.Builder
	for _, p := range doc.Problems {
		fmt.Fprintf(&b, "Problem: %s\n", plain(p))
	}
	return b.String() + "\n"
}

func limits(l report.Limits) string {
	text := "limits: " + l.By
	if l.CPU > 0 {
		text += fmt.Sprintf(", %.3g cores", l.CPU)
	}
	if l.Memory > 0 {
		text += fmt.Sprintf(", %d MiB", l.Memory>>20)
	}
	if l.Why != "" {
		text += " (" + l.Why + ")"
	}
	return text
}

// Planes writes the planes.
func Planes(doc report.Planes) string {
	t := table{{"PLANE", "SOURCE", "STATE", "RULES", "RIGHT", "WRONG", "CARRIES", "COMMAND"}}
	notes := table{{}}
	for _, p := range doc.Planes {
		state, command := "waiting", "-"
		if p.Ready {
			state = "ready"
		}
		if p.Process != nil {
			command = "not running"
			if p.Process.PID != 0 {
				command = "process " + strconv.Itoa(p.Process.PID)
			}
			command += fmt.Sprintf(", %d restarts", p.Process.Restarts)
		}
		t.add(string(p.Name), p.Source, state, strconv.Itoa(p.Rules), strconv.Itoa(p.Right), strconv.Itoa(p.Wrong), strconv.Itoa(p.Carries), command)
		name := string(p.Name) + ":"
		if p.Stale > 0 {
			notes.add(name, fmt.Sprintf("%d packet sets are stale: they await verification", p.Stale))
		}
		if p.Spare {
			notes.add(name, "spare, since the planes before it cover every set")
		}
		if p.Limits != nil {
			notes.add(name, limits(*p.Limits))
		}
	}
	if len(notes) == 1 {
		notes = nil
	}
	return t.String() + notes.String() + "\nMost preferred first. RIGHT and WRONG count the packet sets that the plane does and\ndoes not deliver from here, and CARRIES those that are assigned to it.\n"
}

var stateLegend = map[flood.State]string{
	flood.StateOneWay:         "we hear it, but it does not accept us",
	flood.StateLost:           "it fell silent, or the link is down",
	flood.StateWrongKey:       "its frames fail authentication, so it has the wrong key or none",
	flood.StateUnknownVersion: "it speaks a version of the protocol that this release does not",
	flood.StateDuplicateName:  "it has our name, or another neighbour's",
}

// Neighbors writes the neighbours.
func Neighbors(doc report.Neighbors) string {
	t := table{{"NEIGHBOUR", "INTERFACE", "STATE", "POLICY", "QUALITY", "FOR", "MAC", "SOURCE", "LINK"}}
	legend := "\nQUALITY runs from 0 to 1. It is the worst that either end measures, and SOURCE says how.\n"
	explain := func(word, meaning string) {
		if !strings.Contains(legend, meaning) {
			legend += fmt.Sprintf("%s: %s.\n", word, meaning)
		}
	}
	if doc.Moving {
		legend += "This router is moving: its links churn, so others avoid passing through it.\n"
	}
	for _, n := range doc.Neighbors {
		policy := "-"
		if n.PolicyMismatch != "" {
			policy = "differs"
			legend += fmt.Sprintf("Policy mismatch: %s has %s, and we have %s. Each enforces its own.\n", plain(string(n.Name)), plain(n.PolicyMismatch), plain(doc.Policy))
		} else if n.State == flood.StateUp {
			policy = "same"
		}
		var marks []string
		for _, m := range []struct {
			set           bool
			word, meaning string
		}{
			{n.Weak, "weak", "below the threshold or about to be, so it is used only if nothing sounder is on offer"},
			{n.Moving, "moving", "the neighbour's links churn, so paths through it are weak"},
			{n.Unsteady, "unsteady", "one end is moving, and has a steadier link"},
			{n.Shared, "shared", "the medium is shared with other senders"},
		} {
			if m.set {
				marks = append(marks, m.word)
				explain(m.word, m.meaning)
			}
		}
		t.add(string(n.Name), n.Interface, string(n.State), policy, fmt.Sprintf("%.2f", n.Quality), time.Since(n.Since).Round(time.Second).String(), n.MAC,
			orDash(n.Source), orDash(strings.Join(marks, ",")))
		explain(string(n.State), stateLegend[n.State])
	}
	return t.String() + legend
}

// LEC writes the LEC tables.
func LEC(doc report.LEC) string {
	t := table{{"PLANE", "VERDICT", "PATH", "PACKETS"}}
	for _, c := range doc.Classes {
		t.addSets(c.Sets, string(c.Plane), verdict(c.Judgement), path(c.Path))
	}
	return t.String() + truncation(doc.Truncated) + "\nA row is a class: the packets that the plane takes along one path. A path that is\nnot ok ends at the router that drops, at the first repeat, or beyond the failed link.\n"
}

// Assignments writes the assignment table.
func Assignments(doc report.AssignmentTable) string {
	t := table{{"PLANE", "STEP", "VIA", "STANDBY", "PATH", "PACKETS"}}
	for _, a := range doc.Assignments {
		t.addSets(a.Sets, orDash(a.Plane), step(a), hop(a.Via), hop(a.Standby), path(a.Path))
	}
	return t.String() + truncation(doc.Truncated) + `
verified: the plane is right all the way.  proposed: it gives the next hop only.
repair: no plane delivers, a neighbour does.  grace: the old route stays for now.
claimed: another router picked the path, to meet the policy.
The kernel takes the STANDBY by itself when the link to VIA loses carrier.
`
}

// Trace writes a trace.
func Trace(doc report.Trace) string {
	summary := table{{"Outcome:", string(doc.Outcome)}, {"Plane:", orDash(doc.Plane)}, {"Path:", path(doc.Path)}}
	if doc.Via != nil {
		summary.add("Via:", hop(doc.Via))
		summary.add("Standby:", hop(doc.Standby))
	}
	if doc.Prefix.IsValid() {
		summary.add("Owner:", fmt.Sprintf("%s (%v)", path(doc.Owners), doc.Prefix))
	}
	if len(doc.Requirements) > 0 {
		summary.add("Policy:", strings.Join(doc.Requirements, ", "))
	}
	if len(doc.Claim) > 0 {
		summary.add("Claim:", path(doc.Claim))
	}
	if doc.Requirement != "" {
		summary.add("At fault:", fmt.Sprintf("%s, at %s", doc.Requirement, doc.At))
	}
	summary.add("Why:", doc.Reason)
	if len(doc.PolicyDiffers) > 0 {
		summary.add("Beware:", "another policy is enforced at "+path(doc.PolicyDiffers))
	}
	t, why := table{{"PLANE", "VERDICT", "PATH"}}, table{{}}
	for _, p := range doc.Planes {
		t.add(string(p.Name), verdict(p.Judgement), path(p.Path))
		if p.Why != "" { // An agent of the last release gives none.
			why.add(string(p.Name)+":", p.Why)
		}
	}
	return summary.String() + "\n" + t.String() + why.String()
}

// Event writes one event as a line.
func Event(e report.Event) string {
	return fmt.Sprintf("%s  %-10s  %s\n", e.Time.Local().Format("15:04:05.000"), plain(string(e.Kind)), plain(e.Text))
}
