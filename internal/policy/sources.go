package policy

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/owner"
)

// maxStray bounds the ranges that a missing router may own. Each costs kernel
// rules, so beyond it none counts.
const maxStray = 256

// Sources is what the routers named in from stand for at one moment.
type Sources struct {
	owned map[ident.Router][]headerspace.Box
	// missing holds those that have not been heard of. They may own any stray
	// source: one that nobody owns, or only by a default route.
	missing ident.Group
	stray   []headerspace.Box
	unsure  bool
	// own is a digest of this router's prefixes, if it is named.
	own Digest
}

// A Roster says who owns which prefix, as one router knows it.
type Roster interface {
	Knows(ident.Router) bool
	Self() (ident.Router, []netip.Prefix)
	Map() *owner.Map
}

// SourcesOf looks the policy's routers up. To a newcomer all sources are stray:
// a missing router may own a prefix within another's.
func SourcesOf(policy []Requirement, registry Roster, newcomer bool) Sources {
	s := Sources{owned: map[ident.Router][]headerspace.Box{}}
	for i := range policy {
		for _, r := range policy[i].From {
			if s.owned[r] = nil; !registry.Knows(r) {
				s.missing = s.missing.With(r)
			}
		}
	}
	if len(s.owned) == 0 {
		return s
	}

	self, prefixes := registry.Self()
	if _, named := s.owned[self]; named {
		s.own = hash(fmt.Sprint(prefixes))
	}
	s.unsure = newcomer && !s.missing.IsEmpty()
	var stray headerspace.Set
	owned := map[ident.Router]*headerspace.Set{}
	for r := range s.owned {
		owned[r] = new(headerspace.Set)
	}
	for _, all := range headerspace.Everything() {
		for b, owners := range registry.Map().Within(all) {
			if (owners.Bits() <= 0 || newcomer) && !s.missing.IsEmpty() {
				stray.Add(b)
			}
			for r := range owners.Value.All() {
				if owned[r] != nil {
					owned[r].Add(b)
				}
			}
		}
	}
	for r, set := range owned {
		s.owned[r] = slices.Collect(set.All())
	}
	if s.stray = slices.Collect(stray.All()); len(s.stray) > maxStray {
		s.stray = nil
	}
	return s
}

// Equal reports whether a policy means the same under both.
func (s Sources) Equal(t Sources) bool {
	return s.unsure == t.unsure && s.own == t.own && s.missing == t.missing && slices.Equal(s.stray, t.stray) && maps.EqualFunc(s.owned, t.owned, slices.Equal)
}

// cover returns the packets to which a requirement applies. One that steers also
// covers what a missing router may own, so that a router which has just booted
// forwards nothing that it should not. A denial need not, since the missing
// router enforces it at the source.
func (s Sources) cover(r *Requirement) []headerspace.Box {
	boxes := r.boxes()
	if len(r.From) == 0 {
		return boxes
	}
	var sources []headerspace.Box
	for _, from := range r.From {
		sources = append(sources, s.owned[from]...)
	}
	if !r.Deny && slices.ContainsFunc(r.From, s.missing.Has) {
		sources = append(sources, s.stray...)
	}
	var covered []headerspace.Box
	for _, source := range sources {
		for _, b := range boxes {
			if both, ok := b.Intersect(source.Mirror()); ok {
				covered = append(covered, both)
			}
		}
	}
	return covered
}
