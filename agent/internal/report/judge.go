package report

import (
	"slices"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/verify"
)

// A Judgement is a plane's verdict for some packets.
type Judgement struct {
	Verdict verify.Verdict `json:"verdict"`
	Fault
	// Stale means that the packets await verification, and the verdict is the last known.
	Stale bool `json:"stale,omitempty"`
}

// A Fault names the requirement that a path breaks, and the hop at which it does.
type Fault struct {
	Requirement string       `json:"requirement,omitempty"`
	At          ident.Router `json:"at,omitempty"`
	How         string       `json:"how,omitempty"`
}

// judge returns a plane's path and its verdict, and shrinks p to the packets that
// share both.
func judge(s *router.Snapshot, plane router.Plane, p *headerspace.Box, owners ident.Group) (paths.Path, Judgement) {
	path := plane.Paths.At(p)
	verdict := verify.Judge(path, owners)
	var v policy.Violation
	switch denial := s.Policy.Denial(p); {
	case denial != nil && verdict == verify.OK:
		v = policy.Violation{Requirement: denial.Name, At: s.Name, How: "delivers what is denied"}
	case denial != nil && verdict == verify.BlackHole:
		verdict = verify.OK
	case verdict == verify.OK && !owners.Has(s.Name):
		v = violation(s, p, path, owners)
	}
	if v.Breaks() {
		verdict = verify.Violation
	}
	return path, Judgement{verdict, Fault(v), plane.Stale.At(p)}
}

// violation holds a path from here against the policy. Packets that come on a
// claim are credited with the way that they have come.
func violation(s *router.Snapshot, p *headerspace.Box, path paths.Path, owners ident.Group) policy.Violation {
	demand := s.Policy.Demand(p)
	if !demand.Claimed() {
		return demand.Check(path)
	}
	a := s.Assignments.At(p)
	if behind := a.Claim.Routers(); len(behind) > 0 && behind[0] != s.Name {
		return demand.Check(paths.New(paths.Delivered, append(behind[:slices.Index(behind, s.Name)], path.Routers()...)...))
	}
	v := demand.Check(path)
	if v.Breaks() || !demand.Retraced() {
		return v
	}
	switch sources := s.Owners.AtMirror(p).Value; {
	case !sources.Has(s.Name):
	case demand.Follows(sources, owners):
		v = demand.CheckReverse(path, a.Retrace)
	case demand.Symmetric():
		if v = s.Policy.ReverseDemand(p).Check(path.Reverse()); v.Breaks() {
			v.How = "cannot be retraced: in reverse it " + v.How
		}
	}
	return v
}

// An assigned is an assignment with the denials applied.
type assigned struct {
	composer.Assignment
	outcome Outcome
	denial  string
}

// Deny is the step of a denied set.
const Deny composer.Step = "deny"

func assignment(s *router.Snapshot, p *headerspace.Box, owners ident.Group) assigned {
	if denial := s.Policy.Denial(p); denial != nil {
		return assigned{composer.Assignment{Step: Deny}, Denied, denial.Name}
	}
	a := assigned{Assignment: s.Assignments.At(p), outcome: Dropped}
	if a.Step == composer.Attached || verify.Judge(a.Path, owners) == verify.OK {
		a.outcome = Delivered
	}
	return a
}

func (a assigned) plane() ident.Plane { return PlaneOf(a.Step, a.Plane) }

// PlaneOf names the plane of a choice, which is "repair" or "local" where that
// step stands in for one.
func PlaneOf(step composer.Step, plane ident.Plane) ident.Plane {
	switch {
	case step == composer.Local, step == composer.Attached:
		return ident.Plane(composer.Local)
	case step == composer.Repair, step == composer.Claimed && plane == "":
		return ident.Plane(composer.Repair)
	}
	return plane
}
