package report

import (
	"fmt"
	"net/netip"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/verify"
)

// An Outcome is what becomes of a packet.
type Outcome string

// The outcomes.
const (
	Delivered Outcome = "delivered"
	Dropped   Outcome = "dropped"
)

// A Trace says where one packet goes, and why.
type Trace struct {
	Outcome Outcome        `json:"outcome"`
	Plane   ident.Plane    `json:"plane"`
	Path    []ident.Router `json:"path"`
	Planes  []PlaneTrace   `json:"planes"`
	Step    composer.Step  `json:"step,omitempty"`
	Via     *NextHop       `json:"via,omitempty"`
	Standby *NextHop       `json:"standby,omitempty"`
	// Prefix is the longest owned prefix that holds the destination.
	Prefix netip.Prefix   `json:"prefix,omitzero"`
	Owners []ident.Router `json:"owners,omitempty"`
	Reason string         `json:"reason"`
}

// A PlaneTrace is where one plane would take a packet.
type PlaneTrace struct {
	Name    ident.Plane    `json:"name"`
	Verdict verify.Verdict `json:"verdict"`
	Path    []ident.Router `json:"path"`
}

// A NextHop is a neighbour as the kernel addresses it. Neighbor is empty for a
// route from an earlier run whose neighbour has not been heard yet.
type NextHop struct {
	Neighbor  ident.Router `json:"neighbor"`
	Interface string       `json:"interface"`
	Gateway   netip.Addr   `json:"gateway"`
}

func nextHop(s *router.Snapshot, l adjacency.Link) *NextHop {
	if !l.IsValid() {
		return nil
	}
	return &NextHop{l.Neighbor, s.Neighbors.InterfaceName(l.IfIndex), l.Gateway}
}

// PlaneOf names the plane of a choice, which is "repair" or "local" where that
// step stands in for one.
func PlaneOf(step composer.Step, plane ident.Plane) ident.Plane {
	switch {
	case step == composer.Local, step == composer.Attached:
		return ident.Plane(composer.Local)
	case step == composer.Repair:
		return ident.Plane(composer.Repair)
	}
	return plane
}

func outcome(a composer.Assignment, owners ident.Group) Outcome {
	if a.Step == composer.Attached || verify.Judge(a.Path, owners) == verify.OK {
		return Delivered
	}
	return Dropped
}

// TraceOf follows a packet from the snapshot's router.
func TraceOf(s *router.Snapshot, packet headerspace.Packet) Trace {
	p := packet.Box()
	owners, a := s.Owners.At(&p), s.Assignments.At(&p)
	t := Trace{
		Outcome: outcome(a, owners.Value), Plane: PlaneOf(a.Step, a.Plane), Path: a.Path.At(s.Name).Routers(),
		Planes: []PlaneTrace{}, Step: a.Step, Via: nextHop(s, a.Via), Standby: nextHop(s, a.Standby),
		Owners: owners.Value.Routers(), Reason: reason(a, owners.Value),
	}
	if owners.Bits() >= 0 {
		t.Prefix = netip.PrefixFrom(packet.Dst, owners.Bits()).Masked()
	}
	for _, plane := range s.Planes {
		path := plane.Paths.At(&p)
		t.Planes = append(t.Planes, PlaneTrace{plane.Name, verify.Judge(path, owners.Value), path.At(s.Name).Routers()})
	}
	return t
}

func reason(a composer.Assignment, owners ident.Group) string {
	switch a.Step {
	case composer.Local:
		return "this router owns the destination"
	case composer.Attached:
		return "the destination is on a connected subnet, which a default route does not take over"
	case composer.Verified:
		return fmt.Sprintf("%s is the most preferred plane that is right", a.Plane)
	case composer.Proposed:
		return fmt.Sprintf("no plane is right from here, but the next hop of %s delivers", a.Plane)
	case composer.Repair:
		return "no plane proposes a next hop that delivers, so a neighbour that does is used"
	case composer.Grace:
		return "no verified path is on offer, so the last route stays for the grace time"
	}
	switch {
	case owners.IsEmpty():
		return "no router owns the destination, so it is left to the system's own routes"
	case a.Path.Fate() == paths.LinkDown:
		return "a link on the last path is down, and no other path is on offer"
	}
	return "no path that delivers is on offer"
}
