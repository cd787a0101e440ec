package report

import (
	"iter"
	"net/netip"
	"runtime"
	"time"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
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

// LEC is the document at /lec.
type LEC struct {
	Router  ident.Router `json:"router"`
	Classes []Class      `json:"classes"`
	// Truncated means that higher destinations are left out, for the table's size.
	Truncated bool `json:"truncated,omitempty"`
}

// AssignmentTable is the document at /assignments.
type AssignmentTable struct {
	Router      ident.Router `json:"router"`
	Assignments []Assignment `json:"assignments"`
	// Truncated is as in LEC.
	Truncated bool `json:"truncated,omitempty"`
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

// On a single processor a walk rests often. The runtime would otherwise leave news
// of a failure unread for 10 ms.
const (
	piecesBetweenRests = 512
	rest               = 100 * time.Microsecond
)

// pieces yields the query's part of header space, cut at the ends of each owned
// prefix so that people find the prefixes that they configured.
func (q Query) pieces(s *router.Snapshot) iter.Seq2[*headerspace.Box, ident.Group] {
	all := headerspace.Everything()
	boxes := all[:]
	if q.Dst.IsValid() {
		boxes = []headerspace.Box{headerspace.To(q.Dst)}
	}
	return func(yield func(*headerspace.Box, ident.Group) bool) {
		walked := 0
		for _, b := range boxes {
			for p := range b.Pieces() {
				if walked++; walked%piecesBetweenRests == 0 && runtime.GOMAXPROCS(0) == 1 {
					time.Sleep(rest)
				}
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

// A class is what the packets of one row of a LEC table share.
type class struct {
	plane ident.Plane
	path  paths.Path
	Judgement
}

func (c class) row(s *router.Snapshot, sets Sets) Class {
	return Class{Plane: c.plane, Judgement: c.Judgement, Path: c.path.At(s.Name).Routers(), Sets: sets}
}

func (a assigned) row(s *router.Snapshot, sets Sets) Assignment {
	return Assignment{Outcome: a.outcome, Plane: a.plane(), Path: a.Path.At(s.Name).Routers(), Route: a.route(s), Requirement: a.denial, Sets: sets}
}

// classes yields the pieces that some router owns, each with its class in each of
// the planes that the query keeps.
func (q Query) classes(s *router.Snapshot) iter.Seq2[headerspace.Box, class] {
	return func(yield func(headerspace.Box, class) bool) {
		var first headerspace.Box
		for owned, owners := range q.pieces(s) {
			for _, plane := range s.Planes {
				if owners.IsEmpty() || !q.keeps(plane.Name) {
					continue
				}
				// Nearly every prefix is one piece, and Pieces would allocate for each.
				first = *owned
				c := classOf(s, plane, &first, owners)
				if whole := first == *owned; whole && !yield(first, c) || !whole && !split(s, plane, *owned, owners, yield) {
					return
				}
			}
		}
	}
}

func classOf(s *router.Snapshot, plane router.Plane, p *headerspace.Box, owners ident.Group) class {
	path, j := judge(s, plane, p, owners)
	return class{plane.Name, path, j}
}

// split yields each piece of b with its class, and reports whether to go on.
func split(s *router.Snapshot, plane router.Plane, b headerspace.Box, owners ident.Group, yield func(headerspace.Box, class) bool) bool {
	for p := range b.Pieces() {
		if c := classOf(s, plane, p, owners); !yield(*p, c) {
			return false
		}
	}
	return true
}

// assignments yields the pieces that have an assignment.
func (q Query) assignments(s *router.Snapshot) iter.Seq2[headerspace.Box, assigned] {
	return func(yield func(headerspace.Box, assigned) bool) {
		for p, owners := range q.pieces(s) {
			if a := assignment(s, p, owners); a.Step != "" && q.keeps(a.plane()) && !yield(*p, a) {
				return
			}
		}
	}
}

func (q Query) keeps(plane ident.Plane) bool { return q.Plane == "" || q.Plane == plane }

// Classes returns the LEC tables, in the order of the planes. They cover the
// packets that some router owns.
func Classes(s *router.Snapshot, q Query) LEC {
	doc := LEC{Router: s.Name, Classes: []Class{}}
	for _, plane := range s.Planes {
		if !q.keeps(plane.Name) {
			continue
		}
		t := tally[class]{limit: q.Limit}
		if !join(s, Query{Dst: q.Dst, Plane: plane.Name}.classes(s), t.add) {
			doc.Truncated = true
		}
		for _, c := range t.keys {
			doc.Classes = append(doc.Classes, c.row(s, *t.sets[c]))
		}
	}
	return doc
}

// Assignments returns the assignment table.
func Assignments(s *router.Snapshot, q Query) AssignmentTable {
	t := tally[assigned]{limit: q.Limit}
	doc := AssignmentTable{Router: s.Name, Assignments: []Assignment{}, Truncated: !join(s, q.assignments(s), t.add)}
	for _, a := range t.keys {
		doc.Assignments = append(doc.Assignments, a.row(s, *t.sets[a]))
	}
	return doc
}
