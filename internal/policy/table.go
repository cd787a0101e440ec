package policy

import (
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

// A Table gives each packet the requirements that apply to it. It is immutable,
// and the zero Table is no policy.
//
// Denials are kept apart from the rest. They need no path, so they never split the
// classes of the routing tables, however many destinations they span.
type Table struct {
	Digest Digest
	// Stamp is stored with the routes, to tell a later run what they obey. It is the
	// digest, mixed with this router's prefixes if those could change a match.
	Stamp        Digest
	Requirements int
	// Missing holds the routers in from that have not been heard of.
	Missing ident.Group
	// Unsure is whether those are taken to own every source for now.
	Unsure bool
	// Denials holds the denied packets. They may overlap.
	Denials []headerspace.Match
	// DeniesFrom is whether they depend on who owns which source.
	DeniesFrom bool
	// Steered holds the destinations that a requirement on paths names. Its packets
	// are dropped while nobody owns them, so that they cannot slip by a default route.
	Steered []netip.Prefix
	// Claims is whether any packet is claimed.
	Claims bool

	denied  headerspace.Map[*Requirement]
	demands headerspace.Map[*Demand]
	avoided headerspace.Map[ident.Group]
	steered headerspace.Set
}

// Compile returns the table of a policy. All requirements that match a packet apply.
func Compile(policy []Requirement, sources Sources) *Table {
	t := &Table{Digest: DigestOf(policy), Requirements: len(policy), Missing: sources.missing, Unsure: sources.unsure}
	t.Stamp = t.Digest ^ sources.own
	// Backwards, so that the first denial of a packet is the one that is named.
	for i := range slices.Backward(policy) {
		if r := &policy[i]; r.Deny {
			t.DeniesFrom = t.DeniesFrom || len(r.From) > 0
			for _, b := range sources.cover(r) {
				t.denied.Set(b, r)
				t.Denials = slices.AppendSeq(t.Denials, b.Matches())
			}
		}
	}
	for i := range policy {
		if r := &policy[i]; !r.Deny {
			t.steer(r, sources.cover(r))
		}
	}
	return t
}

func (t *Table) steer(r *Requirement, boxes []headerspace.Box) {
	t.Claims = t.Claims || r.claims()
	named := r.Dst
	if r.Symmetric {
		named = slices.Concat(r.Dst, r.Src)
	}
	for _, p := range named {
		if p.Bits() > 0 {
			t.Steered = append(t.Steered, p)
			t.steered.Add(headerspace.To(p))
		}
	}

	amend(&t.demands, boxes, func(d Demand) Demand {
		d.requirements = append(slices.Clip(d.requirements), r)
		return d
	})
	if r.Symmetric {
		mirrors := make([]headerspace.Box, len(boxes))
		for i, b := range boxes {
			mirrors[i] = b.Mirror()
		}
		amend(&t.demands, mirrors, func(d Demand) Demand {
			d.answers = r
			return d
		})
	}
	if avoid := ident.GroupOf(r.Avoid...); !avoid.IsEmpty() {
		for _, b := range boxes {
			for p := range b.Pieces() {
				all := t.avoided.At(p).Union(avoid)
				t.avoided.Set(*p, all)
			}
		}
	}
}

// amend changes the demands of some packets, once each. Packets that shared a
// demand still do.
func amend(demands *headerspace.Map[*Demand], boxes []headerspace.Box, change func(Demand) Demand) {
	amended := map[*Demand]*Demand{}
	for _, b := range boxes {
		for p := range b.Pieces() {
			old := demands.At(p)
			if amended[old] == nil {
				var d Demand
				if old != nil {
					d = *old
				}
				d = change(d)
				amended[old], amended[&d] = &d, &d
			}
			demands.Set(*p, amended[old])
		}
	}
}

// WithoutDenials returns the table as if nothing were denied.
func (t *Table) WithoutDenials() *Table {
	u := *t
	u.Denials, u.denied = nil, headerspace.Map[*Requirement]{}
	return &u
}

// The lookups shrink p as Map.At does.

// Denial returns the first requirement that denies p's packets, or nil.
func (t *Table) Denial(p *headerspace.Box) *Requirement { return t.denied.At(p) }

// Demand returns the requirements on the path of p's packets.
func (t *Table) Demand(p *headerspace.Box) *Demand { return t.demands.At(p) }

// ReverseDemand returns the Demand of the packets that answer p's.
func (t *Table) ReverseDemand(p *headerspace.Box) *Demand { return t.demands.AtMirror(p) }

// Avoided returns the routers that p's packets must not touch.
func (t *Table) Avoided(p *headerspace.Box) ident.Group { return t.avoided.At(p) }

// IsSteered reports whether p's destinations are among Steered.
func (t *Table) IsSteered(p *headerspace.Box) bool { return t.steered.Has(p) }
