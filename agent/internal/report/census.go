package report

import (
	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/verify"
)

// A Census counts the packet sets of other routers' prefixes. Denials are counted
// apart, as the kernel holds them: cutting every set by each would take minutes
// for a large policy.
type Census struct {
	Verdicts map[ident.Plane]map[verify.Verdict]int
	Steps    map[composer.Step]int
	// Stale counts the sets that await verification, which Verdicts leaves out.
	Stale                     map[ident.Plane]int
	Carried                   map[ident.Plane]int
	Standbys, Conflicts, Weak int
}

// CensusOf counts the sets of a snapshot.
func CensusOf(s *router.Snapshot) Census {
	c := Census{Verdicts: map[ident.Plane]map[verify.Verdict]int{}, Steps: map[composer.Step]int{}, Stale: map[ident.Plane]int{}, Carried: map[ident.Plane]int{}}
	c.Steps[Deny] = len(s.Policy.Denials)
	s = undenied(s)
	for _, plane := range s.Planes {
		verdicts := map[verify.Verdict]int{}
		for p, owners := range (Query{}).pieces(s) {
			if !owners.IsEmpty() && !owners.Has(s.Name) {
				if _, j := judge(s, plane, p, owners); j.Stale {
					c.Stale[plane.Name]++
				} else {
					verdicts[j.Verdict]++
				}
			}
		}
		c.Verdicts[plane.Name] = verdicts
	}
	for p, owners := range (Query{}).pieces(s) {
		a := assignment(s, p, owners)
		c.Steps[a.Step]++
		c.Carried[a.plane()]++
		if a.Rival != "" {
			c.Conflicts++
		}
		if a.Weak {
			c.Weak++
		}
		if a.Standby.IsValid() {
			c.Standbys++
		}
	}
	return c
}

func undenied(s *router.Snapshot) *router.Snapshot {
	without := *s
	without.Policy = s.Policy.WithoutDenials()
	return &without
}
