package report

import (
	"fmt"
	"strings"
	"time"

	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

// Events is the document at /events, oldest first.
type Events struct {
	Router ident.Router `json:"router"`
	Events []Event      `json:"events"`
}

// An EventKind says what an event is about.
type EventKind string

// The kinds of event.
const (
	AgentEvent      EventKind = "agent"
	NeighborEvent   EventKind = "neighbor"
	PlaneEvent      EventKind = "plane"
	AssignmentEvent EventKind = "assignment"
	ProblemEvent    EventKind = "problem"
)

// An Event is something that happened. Seq counts from 1 at each start.
type Event struct {
	Seq      uint64       `json:"seq"`
	Time     time.Time    `json:"time"`
	Kind     EventKind    `json:"kind"`
	Neighbor ident.Router `json:"neighbor,omitempty"`
	Plane    ident.Plane  `json:"plane,omitempty"`
	Text     string       `json:"text"`
}

// MoveEvent describes a change of assignment.
func MoveEvent(m headerspace.Class[composer.Move]) Event {
	var sets []string
	for _, b := range m.Boxes {
		sets = append(sets, b.String())
	}
	text := strings.Join(sets, ", ")
	if m.Omitted > 0 {
		text += fmt.Sprintf(" and %d more", m.Omitted)
	}
	to := m.Value.To
	if to.Rival != "" {
		return Event{Kind: ProblemEvent, Text: fmt.Sprintf("%s: our claim conflicts with that of %s", text, to.Rival)}
	}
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
	case composer.Repair, composer.Grace, composer.Claimed:
		return string(c.Step) + via
	}
	return string(c.Step)
}
