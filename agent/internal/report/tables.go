package report

import (
	"iter"
	"net/netip"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/paths"
)

// A Query narrows a table. The zero Query asks for all of it.
type Query struct {
	// Dst keeps the destinations within a prefix.
	Dst netip.Prefix
	// Plane keeps one plane's rows.
	Plane ident.Plane
	// Limit is the most sets that a row lists, if it is above zero.
	Limit int
}

// Sets is the packets of one row.
type Sets struct {
	// Sets lists them, perhaps only the first, and SetCount counts them all.
	Sets     []string `json:"sets"`
	SetCount int      `json:"set_count"`
}

// A Class is one row of a plane's LEC table.
type Class struct {
	Plane ident.Plane `json:"plane"`
	Judgement
	Path []ident.Router `json:"path"`
	Sets
}

// An Assignment is one row of the assignment table.
type Assignment struct {
	Outcome Outcome        `json:"outcome"`
	Plane   ident.Plane    `json:"plane"`
	Path    []ident.Router `json:"path"`
	Route
	// Requirement names what denies the packets.
	Requirement string `json:"requirement,omitempty"`
	Sets
}

// pieces yields the query's part of header space, cut at the ends of each owned
// prefix so that people find the prefixes that they configured.
func (q Query) pieces(s *router.Snapshot) iter.Seq2[*headerspace.Box, ident.Group] {
	all := headerspace.Everything()
	boxes := all[:]
	if q.Dst.IsValid() {
		boxes = []headerspace.Box{headerspace.To(q.Dst)}
	}
	return func(yield func(*headerspace.Box, ident.Group) bool) {
		for _, b := range boxes {
			for p := range b.Pieces() {
				owners := s.Owners.At(p)
				if owners.Bits() >= 0 {
					*p, _ = p.Intersect(headerspace.To(netip.PrefixFrom(p.First(), owners.Bits())))
				}
				if !yield(p, owners.Value) {
					return
				}
			}
		}
	}
}

// maxPieces bounds the work of one table, which a policy can multiply without end.
const maxPieces = 1_000_000

// A tally gathers the sets of each row, in the order in which the rows first come.
type tally[K comparable] struct {
	owners *owner.Map
	limit  int
	pieces int
	keys   []K
	sets   map[K]*Sets
	// The lookups cut a prefix finer than its rows need, so its pieces wait here to
	// be joined again.
	prefix  netip.Prefix
	waiting map[*Sets]*headerspace.Set
}

func newTally[K comparable](s *router.Snapshot, q Query) *tally[K] {
	return &tally[K]{owners: s.Owners, limit: q.Limit, sets: map[K]*Sets{}, waiting: map[*Sets]*headerspace.Set{}}
}

// add reports whether there is room for more.
func (t *tally[K]) add(key K, b headerspace.Box) bool {
	if prefix := netip.PrefixFrom(b.First(), t.owners.At(&b).Bits()).Masked(); prefix != t.prefix {
		t.flush()
		t.prefix = prefix
	}
	if t.sets[key] == nil {
		t.keys, t.sets[key] = append(t.keys, key), new(Sets)
	}
	row := t.sets[key]
	if t.waiting[row] == nil {
		t.waiting[row] = new(headerspace.Set)
	}
	t.waiting[row].Add(b)
	t.pieces++
	return t.pieces < maxPieces
}

// flush must follow the last add.
func (t *tally[K]) flush() {
	for row, set := range t.waiting {
		for b := range set.All() {
			if row.SetCount++; t.limit <= 0 || len(row.Sets) < t.limit {
				row.Sets = append(row.Sets, b.String())
			}
		}
	}
	clear(t.waiting)
}

// Classes returns the LEC tables, in the order of the planes. They cover the
// packets that some router owns.
func Classes(s *router.Snapshot, q Query) LEC {
	type key struct {
		path paths.Path
		Judgement
	}
	doc := LEC{Router: s.Name, Classes: []Class{}}
	for _, plane := range s.Planes {
		if q.Plane != "" && q.Plane != plane.Name {
			continue
		}
		t := newTally[key](s, q)
		for p, owners := range q.pieces(s) {
			if !owners.IsEmpty() {
				path, j := judge(s, plane, p, owners)
				if !t.add(key{path, j}, *p) {
					doc.Truncated = true
					break
				}
			}
		}
		t.flush()
		for _, k := range t.keys {
			doc.Classes = append(doc.Classes, Class{plane.Name, k.Judgement, k.path.At(s.Name).Routers(), *t.sets[k]})
		}
	}
	return doc
}

// Assignments returns the assignment table.
func Assignments(s *router.Snapshot, q Query) AssignmentTable {
	doc := AssignmentTable{Router: s.Name, Assignments: []Assignment{}}
	t := newTally[assigned](s, q)
	for p, owners := range q.pieces(s) {
		if a := assignment(s, p, owners); a.Step != "" && !t.add(a, *p) {
			doc.Truncated = true
			break
		}
	}
	t.flush()
	for _, k := range t.keys {
		if q.Plane == "" || q.Plane == k.plane() {
			doc.Assignments = append(doc.Assignments, Assignment{k.outcome, k.plane(), k.Path.At(s.Name).Routers(), k.route(s), k.denial, *t.sets[k]})
		}
	}
	return doc
}
