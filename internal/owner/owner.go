// Package owner tells every router who owns which prefix, independently of any
// plane. Each router floods one versioned record of its own prefixes.
//
// A record outlives its owner's silence by up to an hour, so that the subnet of a
// router that is cut off is dropped instead of following a default route.
package owner

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/wire"
)

const (
	life    = time.Hour
	refresh = life / 3
	// contestPause spaces our answers to records that bear our name, so that two
	// routers with one name cause no storm.
	contestPause = time.Second
	// contestsAllowed is more than our own earlier runs can explain.
	contestsAllowed = 3

	maxRouters  = 10_000
	maxPrefixes = 2_000_000
)

// Owners is the owners of the longest prefix that holds a destination.
type Owners = headerspace.Longest[ident.Group]

// A Map gives every destination its Owners.
type Map = headerspace.Map[Owners]

// A Change is a prefix whose owners have changed.
type Change struct {
	Prefix netip.Prefix
	// Owned is false if none is left.
	Owned bool
}

// An Announcement is for every neighbour but the one that it came from.
type Announcement struct {
	Except  ident.Router
	Message *wire.Owned
}

// Output is what a Registry has to tell.
type Output struct {
	Changes []Change
	// Roster is whether a router has come or gone.
	Roster   bool
	Announce []Announcement
	Send     []wire.Addressed
}

type record struct {
	version  wire.Version
	policy   uint64
	prefixes []netip.Prefix // sorted, and never changed in place
	expires  time.Time
}

// A Registry is one router's state machine.
type Registry struct {
	self    ident.Router
	records map[ident.Router]*record
	owners  headerspace.PrefixMap[ident.Group]
	total   int
	out     Output

	reissue   time.Time // when our own record next goes out
	contested bool      // whether it must go out whole, above another in our name
	contests  int
	contestAt time.Time
	sweep     time.Time // no record expires before this
}

// New returns the registry of a router that owns nothing yet. Boot must differ
// for each start.
func New(self ident.Router, boot uint64, now time.Time) *Registry {
	return &Registry{
		self:    self,
		records: map[ident.Router]*record{self: {version: wire.Version{Seq: 1, Boot: boot}}},
		reissue: now.Add(refresh),
		sweep:   now.Add(life),
	}
}

// Map returns the live map of owners, which the caller only reads.
func (r *Registry) Map() *Map { return r.owners.Matches() }

// Self returns this router's name, and its prefixes in order. The caller only reads them.
func (r *Registry) Self() (ident.Router, []netip.Prefix) { return r.self, r.records[r.self].prefixes }

// Knows reports whether a router's record is here.
func (r *Registry) Knows(router ident.Router) bool { return r.records[router] != nil }

// Policies returns the digest of the policy of every router that is known, this
// one included.
func (r *Registry) Policies() map[ident.Router]uint64 {
	policies := make(map[ident.Router]uint64, len(r.records))
	for name, rec := range r.records {
		policies[name] = rec.policy
	}
	return policies
}

// SetPolicy sets the digest of this router's policy, which its record carries.
func (r *Registry) SetPolicy(now time.Time, digest uint64) {
	if own := r.records[r.self]; own.policy != digest {
		own.policy = digest
		r.issue(now, nil, nil)
	}
}

// NameIsShared reports whether another router keeps announcing under our name.
func (r *Registry) NameIsShared(now time.Time) bool {
	return r.contests > contestsAllowed && now.Sub(r.contestAt) < 10*contestPause
}

// Own sets this router's prefixes, which are masked.
func (r *Registry) Own(now time.Time, prefixes []netip.Prefix) {
	if add, remove := r.replace(r.self, sorted(prefixes)); len(add)+len(remove) > 0 {
		r.issue(now, add, remove)
	}
}

func (r *Registry) issue(now time.Time, add, remove []netip.Prefix) {
	own := r.records[r.self]
	own.version.Seq++
	m := &wire.Owned{Router: r.self, Version: own.version, Policy: own.policy, Life: life, Add: add, Remove: remove}
	if r.contested {
		m = r.whole(now, r.self)
		if now.Sub(r.contestAt) > 10*contestPause {
			r.contests = 0
		}
		r.contested, r.contestAt = false, now
		r.contests++
	}
	r.out.Announce = append(r.out.Announce, Announcement{Message: m})
	r.reissue = now.Add(refresh)
}

func (r *Registry) whole(now time.Time, of ident.Router) *wire.Owned {
	rec := r.records[of]
	m := &wire.Owned{Router: of, Version: rec.version, Policy: rec.policy, Life: life, Whole: true, Add: rec.prefixes}
	if of != r.self {
		m.Life = max(rec.expires.Sub(now), 0)
	}
	return m
}

// Whole returns every record, for a neighbour that is new or has restarted.
func (r *Registry) Whole(now time.Time) []wire.Message {
	var all []wire.Message
	for _, name := range slices.Sorted(maps.Keys(r.records)) {
		all = append(all, r.whole(now, name))
	}
	return all
}

// newer compares sequence numbers round the circle, so that the wrap is no event.
func newer(a, b wire.Version) bool {
	if a.Seq-b.Seq == 1<<63 {
		return a.Seq > b.Seq // They are opposite each other, and one must win.
	}
	return cmp.Or(cmp.Compare(int64(a.Seq-b.Seq), 0), cmp.Compare(a.Boot, b.Boot)) > 0
}

// Receive takes a neighbour's record. It refuses one that exceeds the limits.
func (r *Registry) Receive(now time.Time, from ident.Router, m *wire.Owned) error {
	rec, known := r.records[m.Router]
	if known && !newer(m.Version, rec.version) || m.Life == 0 {
		return nil
	}
	if m.Router == r.self {
		// An earlier run of ours got further: go one better.
		rec.version.Seq, r.contested = m.Version.Seq, true
		r.reissue = r.contestAt.Add(contestPause)
		r.Tick(now)
		return nil
	}

	prefixes := sorted(m.Add)
	if !m.Whole {
		if !known || rec.version != (wire.Version{Seq: m.Version.Seq - 1, Boot: m.Version.Boot}) {
			r.out.Send = append(r.out.Send, wire.Addressed{To: from, Message: &wire.WantOwned{Router: m.Router}})
			return nil
		}
		prefixes = sorted(append(prefixes, minus(rec.prefixes, sorted(m.Remove))...))
	}
	if !known {
		rec = &record{}
	}
	switch {
	case !known && len(r.records) >= maxRouters:
		return fmt.Errorf("the prefixes of %s are ignored: %d routers are the limit", m.Router, maxRouters)
	case len(prefixes) > wire.MaxPrefixes || r.total+len(prefixes)-len(rec.prefixes) > maxPrefixes:
		return fmt.Errorf("the prefixes of %s are ignored: the limits are %d for a router and %d in all", m.Router, wire.MaxPrefixes, maxPrefixes)
	}
	r.records[m.Router] = rec
	r.out.Roster = r.out.Roster || !known
	rec.version, rec.policy, rec.expires = m.Version, m.Policy, now.Add(min(m.Life, life))
	if rec.expires.Before(r.sweep) {
		r.sweep = rec.expires
	}
	r.replace(m.Router, prefixes)
	r.out.Announce = append(r.out.Announce, Announcement{Except: from, Message: m})
	return nil
}

// Answer sends a neighbour the whole record that it asks for.
func (r *Registry) Answer(now time.Time, from ident.Router, m *wire.WantOwned) {
	if r.records[m.Router] != nil {
		r.out.Send = append(r.out.Send, wire.Addressed{To: from, Message: r.whole(now, m.Router)})
	}
}

func (r *Registry) replace(of ident.Router, prefixes []netip.Prefix) (add, remove []netip.Prefix) {
	rec := r.records[of]
	add, remove = minus(prefixes, rec.prefixes), minus(rec.prefixes, prefixes)
	rec.prefixes = prefixes
	r.total += len(add) - len(remove)
	put := func(p netip.Prefix, g ident.Group) {
		r.owners.Put(p, g)
		r.out.Changes = append(r.out.Changes, Change{p, !g.IsEmpty()})
	}
	for _, p := range add {
		put(p, r.owners.Get(p).With(of))
	}
	for _, p := range remove {
		put(p, r.owners.Get(p).Without(of))
	}
	return add, remove
}

// Deadline returns when Tick is next due.
func (r *Registry) Deadline() time.Time {
	if r.reissue.Before(r.sweep) {
		return r.reissue
	}
	return r.sweep
}

// Tick refreshes our record and expires those that were not refreshed.
func (r *Registry) Tick(now time.Time) {
	if !now.Before(r.reissue) {
		r.issue(now, nil, nil)
	}
	if now.Before(r.sweep) {
		return
	}
	r.sweep = now.Add(life)
	for _, name := range slices.Sorted(maps.Keys(r.records)) {
		switch expires := r.records[name].expires; {
		case name == r.self:
		case !now.Before(expires):
			r.replace(name, nil)
			delete(r.records, name)
			r.out.Roster = true
		case expires.Before(r.sweep):
			r.sweep = expires
		}
	}
}

// Drain returns what has happened since the last call.
func (r *Registry) Drain() Output {
	out := r.out
	r.out = Output{}
	return out
}

func sorted(prefixes []netip.Prefix) []netip.Prefix {
	return slices.Compact(slices.SortedFunc(slices.Values(prefixes), netip.Prefix.Compare))
}

// minus returns the prefixes of a that are not in b. Both are sorted.
func minus(a, b []netip.Prefix) []netip.Prefix {
	var rest []netip.Prefix
	for _, p := range a {
		for len(b) > 0 && b[0].Compare(p) < 0 {
			b = b[1:]
		}
		if len(b) == 0 || b[0] != p {
			rest = append(rest, p)
		}
	}
	return rest
}
