package web

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/agent/internal/store"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/verify"
)

func lec(p *params) builder[report.LEC] {
	q := p.query()
	return func(state *store.State) report.LEC { return report.Classes(state.Tables, q) }
}

func assignments(p *params) builder[report.AssignmentTable] {
	q := p.query()
	return func(state *store.State) report.AssignmentTable { return report.Assignments(state.Tables, q) }
}

func lecRows(p *params) builder[report.Page[report.Class]] {
	q := p.search()
	return func(state *store.State) report.Page[report.Class] { return report.ClassPage(state.Tables, q) }
}

func assignmentRows(p *params) builder[report.Page[report.Assignment]] {
	q := p.search()
	return func(state *store.State) report.Page[report.Assignment] { return report.AssignmentPage(state.Tables, q) }
}

func trace(p *params) builder[report.Trace] {
	packet := p.packet()
	return func(state *store.State) report.Trace { return report.TraceOf(state.Tables, packet) }
}

func graph(state *store.State) report.Graph { return report.GraphOf(state.Tables) }

func (s *site) history(state *store.State) report.History {
	return s.qualities.Report(state.Tables.Name)
}

func planes(state *store.State) report.Planes {
	census := report.CensusOf(state.Tables)
	doc := report.Planes{Router: state.Tables.Name, Planes: []report.Plane{}, Steps: census.Steps, Weak: census.Weak}
	for _, plane := range state.Tables.Planes {
		source := state.Sources[plane.Name]
		row := report.Plane{
			Name: plane.Name, Source: source.Name, Ready: source.Ready, Rules: plane.Rules, Carries: census.Carried[plane.Name],
			Stale: census.Stale[plane.Name], Spare: plane.Spare, Limits: source.Limits,
			Verdicts: census.Verdicts[plane.Name], Unmodelled: plane.Unmodelled, Process: source.Process, Problems: planeProblems(plane, source),
		}
		for verdict, n := range census.Verdicts[plane.Name] {
			if verdict == verify.OK {
				row.Right += n
			} else {
				row.Wrong += n
			}
		}
		doc.Planes = append(doc.Planes, row)
	}
	return doc
}

func planeProblems(plane router.Plane, source store.Source) []string {
	problems := []string{}
	if source.Problem != "" {
		problems = append(problems, source.Problem)
	}
	if p := source.Process; p != nil && p.PID == 0 && p.LastExit != "" {
		problems = append(problems, "its command is not running: "+p.LastExit)
	}
	for _, gap := range plane.Gaps {
		problems = append(problems, fmt.Sprintf("%v is not modelled (%s), so it is never verified", gap.Match, gap.Why))
	}
	return problems
}

func (s *site) neighbors(state *store.State) report.Neighbors {
	tables := state.Tables
	doc := report.Neighbors{Router: tables.Name, Policy: tables.Policy.Digest.String(), Neighbors: []report.Neighbor{}, Threshold: state.Threshold}
	doc.Moving = s.Moving != nil && s.Moving()
	for _, n := range s.Neighbors() {
		var mismatch string
		if digest, known := tables.Policies[n.Name]; known && n.State == flood.StateUp && digest != tables.Policy.Digest {
			mismatch = digest.String()
		}
		doc.Neighbors = append(doc.Neighbors, report.Neighbor{
			Name: n.Name, Interface: tables.Neighbors.InterfaceName(n.Link), State: n.State, Quality: n.Quality, PolicyMismatch: mismatch,
			MAC: net.HardwareAddr(n.MAC[:]).String(), Addresses: append([]netip.Addr{}, n.Addrs...), Since: n.Since, LastHeard: n.LastHeard,
			Source: n.Source, Weak: n.Weak, Unsteady: n.Unsteady, Moving: n.Moving, Shared: n.Shared,
		})
	}
	return doc
}

// health lists what an operator has to mend. The status is 200 all the same: an
// agent that answers is routing, and restarting it would mend none of these.
func (s *site) health(state *store.State) report.Health {
	doc := report.Health{Router: state.Tables.Name, Status: "ok", Problems: append([]string{}, s.Kernel().Problems...)}
	add := func(format string, args ...any) { doc.Problems = append(doc.Problems, fmt.Sprintf(format, args...)) }
	if state.ReloadError != "" {
		add("the last reload was refused: %s", state.ReloadError)
	}
	if state.Tables.NameIsShared {
		add("another router is also named %s", state.Tables.Name)
	}
	for _, n := range s.neighbors(state).Neighbors {
		if n.State != flood.StateUp && n.State != flood.StateLost {
			add("neighbour %s on %s: %s", n.Name, n.Interface, n.State)
		}
		if n.PolicyMismatch != "" {
			add("neighbour %s on %s: its policy differs from ours", n.Name, n.Interface)
		}
	}
	if missing := state.Tables.Policy.Missing; !missing.IsEmpty() {
		add("the policy's from names routers that have not been heard of: %s", missing)
	}
	if rivals := state.Tables.Assignments.Conflicts(); !rivals.IsEmpty() {
		add("claims of ours conflict with those of %s", rivals)
	}
	for _, plane := range state.Tables.Planes {
		for _, problem := range planeProblems(plane, state.Sources[plane.Name]) {
			add("plane %s: %s", plane.Name, problem)
		}
	}
	if len(doc.Problems) > 0 {
		doc.Status = "degraded"
	}
	return doc
}
