package paths

import (
	"unique"

	"github.com/magnalium/magnalium/internal/ident"
)

// Weakness says how likely a path is to fail soon. It adds up along the path, so a
// weak link is still avoided on the way to another that cannot be.
type Weakness uint8

// What each flaw adds, as on the wire.
const (
	Sound Weakness = 0
	// UnsteadyLink is a link of a moving router that has a steadier one.
	UnsteadyLink Weakness = 1
	// MovingTransit is a moving router that is neither end of the path.
	MovingTransit Weakness = 2
	// WeakLink is a link whose quality is below the threshold, or heading there. It
	// outweighs a way round by three moving routers.
	WeakLink Weakness = 12
	// Weakest is where the sum stops.
	Weakest Weakness = 63
)

// Plus returns the weakness of two parts of a path together.
func (w Weakness) Plus(v Weakness) Weakness { return min(w+v, Weakest) }

// Planes is a set of planes that can be compared with ==. The zero Planes is empty.
// It takes one word, since every offer has one.
type Planes struct {
	h unique.Handle[ident.Group]
}

func (ps Planes) group() ident.Group {
	if ps.IsEmpty() {
		return ident.Group{}
	}
	return ps.h.Value()
}

// IsEmpty reports whether the set has no plane.
func (ps Planes) IsEmpty() bool { return ps == Planes{} }

// Has reports whether a plane is in the set.
func (ps Planes) Has(p ident.Plane) bool { return !ps.IsEmpty() && ps.group().Has(ident.Router(p)) }

// With returns the set with a plane in it.
func (ps Planes) With(p ident.Plane) Planes {
	return Planes{unique.Make(ps.group().With(ident.Router(p)))}
}

// Names returns the planes in the order of their names.
func (ps Planes) Names() []ident.Plane {
	var names []ident.Plane
	for name := range ps.group().All() {
		names = append(names, ident.Plane(name))
	}
	return names
}
