package composer

import (
	"time"
	"unique"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/wire"
)

// A Step is the rule by which a packet set is assigned.
type Step string

// The steps. A set that nobody owns has none, and is left to the system's routes.
const (
	// Local is a set that this router owns.
	Local Step = "local"
	// Attached is a connected subnet that only a default route would cover. It is
	// left to the system's routes, so that a gateway cannot take it over.
	Attached Step = "attached"
	// Verified follows a plane that is right from here to the end.
	Verified Step = "verified"
	// Proposed follows a plane for one hop, from where other planes deliver.
	Proposed Step = "proposed"
	// Repair follows no plane.
	Repair Step = "repair"
	// Grace keeps a route whose path is no longer verified.
	Grace Step = "grace"
	// Drop has no route.
	Drop Step = "drop"
)

// An Assignment is what the router does with a packet set.
type Assignment struct {
	Step Step
	// Plane is the plane that chose Via, or "" if none did.
	Plane ident.Plane
	// Path is where the installed routes take the set.
	Path    paths.Path
	Via     adjacency.Link
	Standby adjacency.Link
}

// An instant is the time since the composer started. Zero is never.
type instant time.Duration

func (i instant) plus(d time.Duration) instant { return i + instant(d) }

func (i instant) reached(now instant) bool { return i != 0 && i <= now }

// sooner returns the earlier of two instants, either of which may be never.
func sooner(a, b instant) instant {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}

// A state is all that the composer remembers of one packet.
type state struct {
	step         Step // by which via was chosen
	plane        ident.Plane
	via, standby adjacency.Link
	offer        wire.Offer
	attached     bool

	// confirmed is false from an immediate switch until a probe has passed.
	confirmed bool
	// proven records that a plane has delivered the packet, so repair may too.
	proven bool
	// inherited is one more than the length of the prefix under which an earlier
	// run installed the route, until this run has verified a path.
	inherited uint8
	// graceEnds is set while the offer is withdrawn and something is left to forget.
	graceEnds instant

	probe probe
	// movers have lately switched onto a path through this router. Offers that
	// name one of them may predate the switch, and so may really lead back here.
	movers    ident.Group
	moversEnd instant
}

func (s *state) deadline() instant { return sooner(sooner(s.graceEnds, s.moversEnd), s.probe.due) }

func (s *state) assignment() Assignment {
	a := Assignment{Step: s.step, Plane: s.plane, Path: s.offer.Path, Via: s.via, Standby: s.standby}
	switch {
	case s.attached:
		return Assignment{Step: Attached}
	case s.via.IsValid() && s.graceEnds != 0:
		a.Step = Grace
	}
	return a
}

func (s *state) entry() route.Entry {
	switch {
	case s.step == "":
		return route.Entry{}
	case s.step == Local || s.attached:
		return route.Entry{Kind: route.Local}
	case s.via.IsValid():
		return route.Entry{Kind: route.Forward, Via: s.via.Hop, Standby: s.standby.Hop}
	}
	return route.Entry{Kind: route.Drop}
}

// A stored state is shared by all the packets that have it, which are most.
type stored struct{ h unique.Handle[state] }

func store(s state) stored {
	if s == (state{}) {
		return stored{}
	}
	return stored{unique.Make(s)}
}

func (s stored) load() state {
	if s == (stored{}) {
		return state{}
	}
	return s.h.Value()
}

// A Table is the assignment table at one moment. Any goroutine may read it.
type Table struct {
	states *headerspace.Map[stored]
}

// At returns the assignment of p's packets, and shrinks p to those that share it.
func (t Table) At(p *headerspace.Box) Assignment {
	s := t.states.At(p).load()
	return s.assignment()
}
