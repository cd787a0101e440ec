package kernel

import (
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
)

// A Policy is what the kernel enforces beside the entries.
type Policy struct {
	// Deny outranks every entry. Its matches may overlap.
	Deny []headerspace.Match
	// Digest names the policy that the entries obey, or is zero.
	Digest uint64
}

// Enforce is Apply with a change of policy round it.
func (k *Kernel) Enforce(p Policy, changes []route.Change) {
	var all []route.Change
	next := map[headerspace.Match]bool{}
	for _, m := range p.Deny {
		next[m] = true
		m.DPort.Last, m.SPort.Last = min(m.DPort.Last, 65534), min(m.SPort.Last, 65534)
		all = append(all, route.Change{Match: m, Entry: route.Entry{Kind: route.Drop}})
	}
	all = append(all, changes...)
	for m := range k.denied {
		if !next[m] {
			m.DPort.Last, m.SPort.Last = min(m.DPort.Last, 65534), min(m.SPort.Last, 65534)
			all = append(all, route.Change{Match: m})
		}
	}
	k.denied = next
	k.Apply(all)
}

// Digest returns the digest that Open found stored, or zero.
func (k *Kernel) Digest() uint64 { return 0 }
