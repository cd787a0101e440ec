package report

import (
	"iter"
	"net/netip"
	"slices"
	"strings"

	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/verify"
)

// setsInGroup is how many of its sets a grouped row lists.
const setsInGroup = 3

// A Search asks for one page of a table.
type Search struct {
	// Words must all match a row. An address, a prefix or the start of one matches
	// the sets that overlap it. The name of a router or a plane matches only itself,
	// and any other word matches a part of a name, verdict or step, in either case.
	Words []string
	Plane ident.Plane
	// Group asks for a row for each class, instead of one for each set.
	Group         bool
	Offset, Limit int
}

// A Page is the document at /lec/rows and /assignments/rows. Its rows are in the
// order of their destinations.
type Page[R any] struct {
	Router ident.Router `json:"router"`
	// Total counts the rows that match, on every page.
	Total  int `json:"total"`
	Offset int `json:"offset"`
	Rows   []R `json:"rows"`
	// Truncated is as in LEC.
	Truncated bool `json:"truncated,omitempty"`
}

// ClassPage searches the LEC tables.
func ClassPage(s *router.Snapshot, search Search) Page[Class] {
	return pageOf(s, search, Query.classes, class.row)
}

// AssignmentPage searches the assignment table.
func AssignmentPage(s *router.Snapshot, search Search) Page[Assignment] {
	return pageOf(s, search, Query.assignments, assigned.row)
}

// wrong is the word that finds every verdict but ok.
const wrong = "wrong"

func (c Class) words() []string {
	words := append(ident.Strings(c.Path), string(c.Plane), c.Requirement)
	switch {
	case c.Stale:
		return append(words, "stale")
	case c.Verdict != verify.OK:
		words = append(words, wrong)
	}
	return append(words, string(c.Verdict))
}

func (a Assignment) words() []string {
	words := append(ident.Strings(a.Path), string(a.Plane), string(a.Step), string(a.Outcome), a.Requirement)
	if a.Weak {
		words = append(words, "weak")
	}
	if a.Via != nil {
		words = append(words, a.Via.Interface)
	}
	return words
}

func pageOf[K comparable, R interface{ words() []string }](
	s *router.Snapshot, search Search,
	pieces func(Query, *router.Snapshot) iter.Seq2[headerspace.Box, K], row func(K, *router.Snapshot, Sets) R,
) Page[R] {
	page := Page[R]{Router: s.Name, Offset: search.Offset, Rows: []R{}}
	count := func(key K, sets func() Sets) {
		if page.Total++; page.Total > search.Offset && len(page.Rows) < search.Limit {
			page.Rows = append(page.Rows, row(key, s, sets()))
		}
	}
	f, matches, groups := filterOf(s, search.Words), map[K]bool{}, tally[K]{limit: setsInGroup}
	page.Truncated = !join(s, pieces(Query{Dst: f.within(s), Plane: search.Plane}, s), func(key K, b headerspace.Box) {
		match, known := matches[key]
		if !known {
			match = f.matches(row(key, s, Sets{}).words())
			matches[key] = match
		}
		switch {
		case !match || !f.overlaps(b):
		case search.Group:
			groups.add(key, b)
		default:
			count(key, func() Sets { return Sets{[]string{b.String()}, 1} })
		}
	})
	for _, key := range groups.keys {
		count(key, func() Sets { return *groups.sets[key] })
	}
	return page
}

// A filter is the words of a search, sorted by what they mean.
type filter struct {
	prefixes     []netip.Prefix
	names, parts []string
}

func filterOf(s *router.Snapshot, words []string) (f filter) {
	for _, word := range words {
		_, isRouter := s.Policies[ident.Router(word)]
		isPlane := slices.ContainsFunc(s.Planes, func(p router.Plane) bool { return string(p.Name) == word })
		// A router may be named after its address, and then the path is meant.
		if prefix, isPrefix := parseDestinations(word); isRouter || isPlane || word == string(verify.OK) {
			f.names = append(f.names, word)
		} else if isPrefix {
			f.prefixes = append(f.prefixes, prefix)
		} else {
			f.parts = append(f.parts, strings.ToLower(word))
		}
	}
	return f
}

// parseDestinations reads a prefix, an address, or the first groups of an address
// as it is being typed: "10.1" and "10.1." are 10.1.0.0/16.
func parseDestinations(word string) (netip.Prefix, bool) {
	word = strings.TrimSuffix(word, "/")
	if p, err := headerspace.ParsePrefix(word); err == nil {
		return p.Masked(), true
	}
	var (
		whole string
		bits  int
	)
	if start := strings.TrimSuffix(word, ":"); strings.Contains(word, ":") {
		whole, bits = start+"::", 16*(strings.Count(start, ":")+1)
	} else if strings.Contains(word, ".") {
		start = strings.TrimSuffix(word, ".")
		groups := strings.Count(start, ".") + 1
		whole, bits = start+strings.Repeat(".0", max(0, 4-groups)), 8*groups
	}
	a, _ := netip.ParseAddr(whole) // An invalid address makes an invalid prefix.
	p := netip.PrefixFrom(a, bits)
	return p, p.IsValid()
}

// within returns the destinations that have to be walked: those that are sought,
// or the owned prefix around them, so that its sets are shown whole.
func (f filter) within(s *router.Snapshot) netip.Prefix {
	if len(f.prefixes) == 0 {
		return netip.Prefix{}
	}
	sought := f.prefixes[0]
	if around := ownedPrefix(s, headerspace.To(sought)); around.IsValid() && around.Bits() < sought.Bits() {
		return around
	}
	return sought
}

func (f filter) overlaps(b headerspace.Box) bool {
	for _, p := range f.prefixes {
		if _, ok := b.Intersect(headerspace.To(p)); !ok {
			return false
		}
	}
	return true
}

func (f filter) matches(words []string) bool {
	text := strings.ToLower(strings.Join(words, " "))
	return !slices.ContainsFunc(f.names, func(name string) bool { return !slices.Contains(words, name) }) &&
		!slices.ContainsFunc(f.parts, func(part string) bool { return !strings.Contains(text, part) })
}
