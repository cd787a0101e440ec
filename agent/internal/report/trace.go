package report

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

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
	Denied    Outcome = "denied"
	Dropped   Outcome = "dropped"
)

// A Trace says where one packet goes, and why.
type Trace struct {
	Outcome Outcome        `json:"outcome"`
	Plane   ident.Plane    `json:"plane"`
	Path    []ident.Router `json:"path"`
	Planes  []PlaneTrace   `json:"planes"`
	Route
	// Prefix is the longest owned prefix that holds the destination.
	Prefix netip.Prefix   `json:"prefix,omitzero"`
	Owners []ident.Router `json:"owners,omitempty"`
	// Src is the source that was traced, which is the router's own by default.
	Src netip.Addr `json:"src,omitzero"`
	// Requirements names all that apply, and Fault the one that stops the packet.
	Requirements []string `json:"requirements,omitempty"`
	Fault
	// PolicyDiffers holds the routers on the path that enforce another policy, and
	// so may not do what this trace says.
	PolicyDiffers []ident.Router `json:"policy_differs,omitempty"`
	Reason        string         `json:"reason"`
}

// A Route is how a router came by its next hop.
type Route struct {
	Step    composer.Step `json:"step,omitempty"`
	Via     *NextHop      `json:"via,omitempty"`
	Standby *NextHop      `json:"standby,omitempty"`
	// Claim is the whole path of the claim that binds the packets.
	Claim []ident.Router `json:"claim,omitempty"`
	// Conflict is the router whose claim is in the way of this one's.
	Conflict ident.Router `json:"conflict,omitempty"`
	// Weak is whether the path in use is, and WeakPlanes names the planes that
	// deliver by a weak path.
	Weak       bool          `json:"weak,omitempty"`
	WeakPlanes []ident.Plane `json:"weak_planes,omitempty"`
}

func (a assigned) route(s *router.Snapshot) Route {
	return Route{a.Step, nextHop(s, a.Via), nextHop(s, a.Standby), a.Claim.Routers(), a.Rival, a.Weak, a.WeakPlanes.Names()}
}

// A PlaneTrace is where one plane would take a packet.
type PlaneTrace struct {
	Name ident.Plane `json:"name"`
	Judgement
	Path []ident.Router `json:"path"`
	Weak bool           `json:"weak,omitempty"`
	// Taken is whether the packet leaves by the plane's next hop, and Why says why.
	Taken bool   `json:"taken"`
	Why   string `json:"why"`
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

// TraceOf follows a packet from the snapshot's router.
func TraceOf(s *router.Snapshot, packet headerspace.Packet) Trace {
	if !packet.Src.IsValid() || packet.Src.IsUnspecified() {
		packet.Src = s.Sources[headerspace.FamilyOf(packet.Dst)]
	}
	p := packet.Box()
	owners := s.Owners.At(&p)
	a := assignment(s, &p, owners.Value)
	t := Trace{
		Outcome: a.outcome, Plane: a.plane(), Path: a.Path.At(s.Name).Routers(), Planes: []PlaneTrace{}, Route: a.route(s),
		Owners: owners.Value.Routers(), Src: packet.Src, Requirements: s.Policy.Demand(&p).Names(),
	}
	if owners.Bits() >= 0 {
		t.Prefix = netip.PrefixFrom(packet.Dst, owners.Bits()).Masked()
	}
	for _, plane := range s.Planes {
		path, j := judge(s, plane, &p, owners.Value)
		path = path.At(s.Name)
		row := PlaneTrace{Name: plane.Name, Judgement: j, Path: path.Routers(), Weak: a.WeakPlanes.Has(plane.Name), Taken: a.Via.IsValid() && a.Plane == plane.Name}
		row.Why = t.explain(row, path, a)
		t.Planes = append(t.Planes, row)
	}
	for _, r := range t.Path {
		if digest, known := s.Policies[r]; known && digest != s.Policy.Digest {
			t.PolicyDiffers = append(t.PolicyDiffers, r)
		}
	}

	switch {
	case a.outcome == Denied:
		t.Requirements = slices.Insert(t.Requirements, 0, a.denial)
		t.Fault, t.Reason = Fault{Requirement: a.denial, At: s.Name}, a.denial+" denies it"
	case a.Step == composer.Drop && len(t.Requirements) > 0:
		t.blame(s, a, s.Policy.Demand(&p).Claimed(), s.Owners.AtMirror(&p).Value)
	default:
		t.Reason = reason(a.Assignment, owners.Value)
	}
	if a.Weak {
		t.Reason += "; the path is weak, and no sounder one is on offer"
	}
	return t
}

// blame explains the drop of a packet to which the policy applies.
func (t *Trace) blame(s *router.Snapshot, a assigned, claimed bool, sources ident.Group) {
	t.Fault = Fault{Requirement: t.Requirements[0], At: s.Name}
	names := strings.Join(t.Requirements, " and ")
	violating := slices.IndexFunc(t.Planes, func(p PlaneTrace) bool { return p.Verdict == verify.Violation && !p.Stale })
	switch {
	case len(t.Owners) == 0:
		t.Reason = fmt.Sprintf("no router owns the destination, and %s must not be bypassed", names)
	case a.Rival != "":
		t.Reason = fmt.Sprintf("our claim for %s conflicts with that of %s, which owns the same source", names, a.Rival)
	case claimed && sources.IsEmpty():
		t.Reason = fmt.Sprintf("no router owns the source, so none can claim a path that meets %s", names)
	case claimed && !sources.Has(s.Name):
		t.Reason = fmt.Sprintf("%s needs a claim from the ingress, %s, and none passes this router", names, sources)
	case violating >= 0:
		plane := t.Planes[violating]
		t.Fault = plane.Fault
		t.Reason = fmt.Sprintf("no path that meets %s is on offer: that of %s %s", plane.Requirement, plane.Name, plane.How)
	default:
		t.Reason = fmt.Sprintf("no path that delivers and meets %s is on offer", names)
	}
}

func reason(a composer.Assignment, owners ident.Group) string {
	if !a.Weak && !a.WeakPlanes.IsEmpty() {
		switch a.Step {
		case composer.Verified:
			return fmt.Sprintf("%s is the most preferred plane that is right and not weak", a.Plane)
		case composer.Proposed:
			return fmt.Sprintf("every plane that is right is weak, and the next hop of %s has a sound path", a.Plane)
		case composer.Repair:
			return "every plane that is right is weak, so a neighbour with a sound path is used"
		}
	}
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
	case composer.Claimed:
		if a.Claim == a.Retrace {
			return "it retraces the path of the other direction"
		}
		return fmt.Sprintf("the ingress, %s, has claimed this path", a.Claim.First())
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
