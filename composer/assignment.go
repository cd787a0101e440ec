package composer

import (
	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/route"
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
	// Claimed follows the path that another router has picked.
	Claimed Step = "claimed"
	// Grace keeps a route whose path is no longer verified.
	Grace Step = "grace"
	// Drop has no route.
	Drop Step = "drop"
)

// An Assignment is what the router does with a packet set that is not denied.
type Assignment struct {
	Step Step
	// Plane is the plane that chose Via, or "" if none did.
	Plane ident.Plane
	// Path is where the installed routes take the set.
	Path    paths.Path
	Via     adjacency.Link
	Standby adjacency.Link
	// Claim is the whole path of the claim that binds the set, from its ingress.
	Claim paths.Path
	// Retrace is the path that the set must take as the answer to a symmetric one.
	Retrace paths.Path
	// Rival is the ingress whose claim is in the way of ours.
	Rival ident.Router
	// Weak is whether Path is. Of a claim, only the ingress knows.
	Weak bool
	// WeakPlanes names the planes whose own path is weak, and so ranks after sound ones.
	WeakPlanes paths.Planes
}

func (a Assignment) entry() route.Entry {
	switch {
	case a.Step == "":
		return route.Entry{}
	case a.Step == Local || a.Step == Attached:
		return route.Entry{Kind: route.Local}
	case a.Via.IsValid():
		return route.Entry{Kind: route.Forward, Via: a.Via.Hop, Standby: a.Standby.Hop}
	}
	return route.Entry{Kind: route.Drop}
}

// A Move is a change of step, plane or next hop.
type Move struct {
	From, To Choice
}

// A Choice is the part of an assignment that says who picked which next hop.
type Choice struct {
	Step  Step
	Plane ident.Plane
	Via   adjacency.Link
	Rival ident.Router
}

func (a Assignment) choice() Choice { return Choice{a.Step, a.Plane, a.Via, a.Rival} }

// assignDirty works out the assignments that may have changed. A claim overrides
// the hop-by-hop choice.
func (c *Composer) assignDirty() {
	for !c.unassigned.IsEmpty() {
		for box := range c.unassigned.Take() {
			for p := range box.Pieces() {
				a, was := c.assign(p), c.assignments.at(p)
				if a == was {
					continue
				}
				c.assignments.set(*p, a)
				c.routes.Set(*p, a.entry())
				if m := (Move{was.choice(), a.choice()}); m.From != m.To {
					c.moves.Add(m, *p)
				}
			}
		}
		c.sendClaims()
	}
}

func (c *Composer) assign(p *headerspace.Box) Assignment {
	a, owners := c.states.at(p).assignment(), c.owners.At(p)
	if a.Step == "" && c.policy.IsSteered(p) && c.policy.Demand(p) != nil {
		a.Step = Drop
	}
	b, binds := c.bind(p)
	if a.Step != "" && a.Step != Local && (binds || c.policy.Demand(p).Claimed()) {
		weakPlanes := a.WeakPlanes
		a = b.assignment(c.self)
		a.Retrace, a.WeakPlanes = c.retrace.At(p).path, weakPlanes
	}
	// With no owner at all, a route is inherited and may be for a longer prefix.
	byDefault := owners.Bits() == 0 && a.Step != Local || owners.Bits() < 0 && a.Step == Drop
	if byDefault && c.attached.Has(p) {
		return Assignment{Step: Attached}
	}
	return a
}

// A Table is the assignment table at one moment. Any goroutine may read it.
type Table struct {
	assignments *sharedMap[Assignment]
}

// At returns the assignment of p's packets, and shrinks p to those that share it.
func (t Table) At(p *headerspace.Box) Assignment { return t.assignments.at(p) }

// Conflicts returns the ingresses whose claims are in the way of ours.
func (t Table) Conflicts() ident.Group {
	var rivals ident.Group
	for _, h := range t.assignments.m.All() {
		if rival := h.Value().Rival; rival != "" {
			rivals = rivals.With(rival)
		}
	}
	return rivals
}
