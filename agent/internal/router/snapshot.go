package router

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/verify"
)

// maxGaps is how many of a plane's unmodelled rules a snapshot names.
const maxGaps = 20

// A Snapshot is a router's tables at one moment. Any goroutine may read it.
type Snapshot struct {
	Name        ident.Router
	Owners      *owner.Map
	Planes      []Plane
	Assignments composer.Table
	Neighbors   *adjacency.Table
	Policy      *policy.Table
	// Policies holds the digest of every router that is known, this one included.
	Policies map[ident.Router]policy.Digest
	// Sources holds Router.Source of each family.
	Sources      [2]netip.Addr
	NameIsShared bool
	Counters     Counters
	// Herded counts the prefixes that can leave a failed link with one write.
	Herded int
}

// A Plane is one plane's part of a snapshot.
type Plane struct {
	Name              ident.Plane
	Paths             *headerspace.Map[paths.Path]
	Rules, Unmodelled int
	Gaps              []verify.Gap
	// Stale holds the packets whose entry in Paths awaits verification.
	Stale *headerspace.Map[bool]
	// Spare means that preferred planes cover every set.
	Spare bool
}

// Counters returns the counters.
func (r *Router) Counters() Counters {
	c := r.counters
	c.Counters = r.composer.Counters()
	return c
}

// Snapshot returns the tables, which must have settled. It copies little.
func (r *Router) Snapshot(now time.Time) *Snapshot {
	s := &Snapshot{
		Name: r.name, Owners: r.owners.Map().Snapshot(), Assignments: r.composer.Table(), Neighbors: r.neighbors,
		Policy: r.policy, Policies: map[ident.Router]policy.Digest{}, Sources: [2]netip.Addr{r.Source(headerspace.IPv4), r.Source(headerspace.IPv6)},
		NameIsShared: r.owners.NameIsShared(now), Counters: r.Counters(), Herded: r.composer.Herded(),
	}
	for name, digest := range r.owners.Policies() {
		s.Policies[name] = policy.Digest(digest)
	}
	for rank, name := range r.settings.Planes {
		t := r.tables[name]
		p := Plane{Name: name, Paths: t.Paths(), Gaps: t.Gaps(maxGaps), Stale: t.Stale(), Spare: rank >= r.Needed()}
		p.Rules, p.Unmodelled = t.Rules()
		s.Planes = append(s.Planes, p)
	}
	return s
}
