package policy

import (
	"fmt"
	"slices"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
)

// A Demand is all the requirements on the path of one packet. A nil Demand is none.
type Demand struct {
	requirements []*Requirement
	// answers is a symmetric requirement whose packets this one answers.
	answers *Requirement
}

// Claimed reports whether the packet is forwarded on a claim or not at all.
func (d *Demand) Claimed() bool {
	return d != nil && (d.answers != nil || slices.ContainsFunc(d.requirements, (*Requirement).claims))
}

// Symmetric reports whether the answers to the packet must come back along its path.
func (d *Demand) Symmetric() bool {
	return d != nil && slices.ContainsFunc(d.requirements, func(r *Requirement) bool { return r.Symmetric })
}

// Retraced reports whether the packet's path is tied to that of the other direction.
func (d *Demand) Retraced() bool { return d != nil && (d.answers != nil || d.Symmetric()) }

// Follows reports whether the packet takes the reverse of the path that the far
// end picks. Where both directions are symmetric, the lower name picks.
func (d *Demand) Follows(sources, owners ident.Group) bool {
	return d != nil && d.answers != nil && (!d.Symmetric() || owners.First() < sources.First())
}

// Requirements returns those that match the packet itself.
func (d *Demand) Requirements() []*Requirement {
	if d == nil {
		return nil
	}
	return d.requirements
}

// Names returns the names of the requirements.
func (d *Demand) Names() []string {
	var names []string
	if d != nil {
		for _, r := range d.requirements {
			names = append(names, r.Name)
		}
		if d.answers != nil && !slices.Contains(names, d.answers.Name) {
			names = append(names, d.answers.Name)
		}
	}
	return names
}

// A Violation is how a path breaks a requirement. The zero Violation is none.
type Violation struct {
	Requirement string
	// At is the hop at fault.
	At ident.Router
	// How completes a sentence that starts with "the path".
	How string
}

// Breaks reports whether v is a violation at all.
func (v Violation) Breaks() bool { return v.How != "" }

// Check returns the first requirement that a whole path, from its ingress, breaks.
func (d *Demand) Check(path paths.Path) Violation {
	if d == nil {
		return Violation{}
	}
	routers := path.Routers()
	for _, r := range d.requirements {
		if v := r.check(routers); v.Breaks() {
			return v
		}
	}
	return Violation{}
}

func (r *Requirement) check(path []ident.Router) Violation {
	ahead := r.Via
	for hop, router := range path {
		switch i := slices.Index(ahead, router); {
		case slices.Contains(r.Avoid, router):
			return Violation{r.Name, router, fmt.Sprintf("touches %s, which it must avoid", router)}
		case r.MaxHops > 0 && hop > r.MaxHops:
			return Violation{r.Name, router, fmt.Sprintf("reaches %s after more than %d hops", router, r.MaxHops)}
		case i > 0:
			return Violation{r.Name, router, fmt.Sprintf("reaches %s before the waypoint %s", router, ahead[0])}
		case i == 0:
			ahead = ahead[1:]
		}
	}
	if len(ahead) > 0 {
		last := path[len(path)-1]
		return Violation{r.Name, last, fmt.Sprintf("reaches %s without passing the waypoint %s", last, ahead[0])}
	}
	return Violation{}
}

// CheckReverse holds a path against the one that its packets must retrace.
func (d *Demand) CheckReverse(path, want paths.Path) Violation {
	if want.IsZero() {
		return Violation{d.answers.Name, path.Last(), "has nothing to retrace, since the other direction has no path"}
	}
	for router := range path.All() {
		if path.After(router) != want.After(router) {
			return Violation{d.answers.Name, router, fmt.Sprintf("leaves the other direction's path at %s", router)}
		}
	}
	return Violation{}
}

// KeepsWaypoints reports whether packets pass every waypoint while a claim is
// replaced from its far end backwards. Meanwhile they follow the old path up to
// some router that the two share, and the new path from there.
func (d *Demand) KeepsWaypoints(old, fresh paths.Path) bool {
	if d == nil {
		return true
	}
	before, after := old.Routers(), fresh.Routers()
	for i, router := range before {
		j := slices.Index(after, router)
		if j < 0 {
			continue
		}
		for _, r := range d.requirements {
			if (&Requirement{Via: r.Via}).check(slices.Concat(before[:i], after[j:])).Breaks() {
				return false
			}
		}
	}
	return true
}
