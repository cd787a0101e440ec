package composer

import (
	"github.com/magnalium/magnalium/composer/internal/compile"
	"github.com/magnalium/magnalium/internal/headerspace"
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
	}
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
