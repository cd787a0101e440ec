package report

import (
	"fmt"
	"strings"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/verify"
)

// A Census counts the packet sets of other routers' prefixes.
type Census struct {
	Verdicts map[ident.Plane]map[verify.Verdict]int
	Steps    map[composer.Step]int
	Carried  map[ident.Plane]int
	Standbys int
}

// CensusOf counts the sets of a snapshot.
func CensusOf(s *router.Snapshot) Census {
	c := Census{map[ident.Plane]map[verify.Verdict]int{}, map[composer.Step]int{}, map[ident.Plane]int{}, 0}
	for _, plane := range s.Planes {
		verdicts := map[verify.Verdict]int{}
		for p, owners := range (Query{}).pieces(s) {
			if !owners.IsEmpty() && !owners.Has(s.Name) {
				verdicts[verify.Judge(plane.Paths.At(p), owners)]++
			}
		}
		c.Verdicts[plane.Name] = verdicts
	}
	for p := range (Query{}).pieces(s) {
		a := s.Assignments.At(p)
		c.Steps[a.Step]++
		c.Carried[PlaneOf(a.Step, a.Plane)]++
		if a.Standby.IsValid() {
			c.Standbys++
		}
	}
	return c
}

// MoveEvent describes a change of assignment.
func MoveEvent(m headerspace.Class[composer.Move]) Event {
	const named = 3
	var sets []string
	for _, b := range m.Boxes[:min(named, len(m.Boxes))] {
		sets = append(sets, b.String())
	}
	text := strings.Join(sets, ", ")
	if more := len(m.Boxes) - named; more > 0 {
		text += fmt.Sprintf(" and %d more", more)
	}
	to := m.Value.To
	return Event{
		Kind: AssignmentEvent, Neighbor: to.Via.Neighbor, Plane: PlaneOf(to.Step, to.Plane),
		Text: fmt.Sprintf("%s: now %s, was %s", text, describe(to), describe(m.Value.From)),
	}
}

func describe(c composer.Choice) string {
	via := " via " + string(c.Via.Neighbor)
	if c.Via.Neighbor == "" {
		via = " via " + c.Via.Gateway.String()
	}
	switch c.Step {
	case "":
		return "unknown"
	case composer.Verified:
		return string(c.Plane) + via
	case composer.Proposed:
		return string(c.Plane) + " for one hop" + via
	case composer.Repair, composer.Grace:
		return string(c.Step) + via
	}
	return string(c.Step)
}
