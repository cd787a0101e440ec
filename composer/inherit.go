package composer

import (
	"time"

	"github.com/magnalium/magnalium/composer/internal/compile"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/route"
)

// inheritance is what an earlier run left in the kernel.
type inheritance struct {
	entries []route.Change // until the first Settle
	digest  policy.Digest
	// trusted is whether the entries were installed under the present policy.
	trusted bool
	// ends is when the grace time of the entries does, and zero after that.
	ends instant
	// restarted is whether there were any.
	restarted bool
	// acquainted is set once a neighbour on every link has sent its tables, or has
	// had the grace time to. Until then, one may be sending us packets on the strength
	// of something that we have forgotten.
	acquainted bool
}

// inherit turns the kernel's entries back into states, and later lets go of their
// prefixes.
func (c *Composer) inherit() {
	if len(c.entries) > 0 {
		c.ends = c.now.plus(c.settings.Grace)
	}
	for _, e := range c.routes.Inherit(c.entries) {
		var (
			s state
			b binding
		)
		if e.Entry.Kind != route.Local {
			s = state{step: Drop, inherited: uint8(e.Match.Dst.Bits() + 1), graceEnds: c.ends}
		}
		if e.Entry.Kind == route.Forward {
			s.step, s.confirmed, s.proven = Grace, true, true
			s.via.Hop, s.standby.Hop = e.Entry.Via, e.Entry.Standby
			b = binding{via: s.via, inherited: c.ends, ingress: ingress{proven: true}}
		}
		// Which of the two installed the entry is known once the owners are.
		box := e.Match.Box()
		if c.revise(box, s); c.policy.Claims {
			c.bindings.set(box, b)
		}
		c.unassigned.Add(box)
	}
	c.entries = nil
	if c.ends.reached(c.now) {
		c.ends = 0
		c.routes.Release(compile.Inherited)
		c.herds.doubted.AddEverything()
		for _, all := range headerspace.Everything() {
			c.TouchHeard(all) // The sources that nobody came back for are ours now.
		}
	}
}

// Newcomer reports whether the router has neither routes of its own to go by, nor
// heard yet what all of its neighbours know.
func (c *Composer) Newcomer(now time.Time) bool {
	if !c.acquainted {
		heard := map[ident.IfIndex]bool{}
		for _, all := range headerspace.Everything() {
			for _, l := range c.neighbors.Links(all.Family()) {
				heard[l.IfIndex] = heard[l.IfIndex] || c.greeted.Has(l.Neighbor)
			}
		}
		c.acquainted = !c.greeted.IsEmpty()
		for index, ifc := range c.neighbors.Interfaces() {
			c.acquainted = c.acquainted && (heard[index] || !ifc.Up || !ifc.Ethernet || !c.settings.Runs(ifc.Name))
		}
		c.acquainted = c.acquainted || now.Sub(c.start) > c.settings.Grace
	}
	return !c.acquainted && (!c.restarted || !c.trusted)
}

// awaitsDenials reports whether the kernel's denials are better than ours, since
// the earlier run knew whose sources are whose and we may not yet. Once every
// inherited route has a verified path, its owner has been heard of.
func (c *Composer) awaitsDenials() bool {
	if c.ends == 0 || !c.trusted || c.enforced != nil || !c.policy.DeniesFrom {
		return false
	}
	var unverified headerspace.Set
	c.states.where(&unverified, func(s state) bool { return s.inherited > 0 })
	return !unverified.IsEmpty() || !c.policy.Missing.IsEmpty()
}
