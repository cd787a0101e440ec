package cp

import (
	"context"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// A tableKey is a destination, with its source in a source-specific route.
type tableKey struct{ dst, src netip.Prefix }

func (k tableKey) fib() fib.Key {
	return fib.Key{Match: headerspace.Match{Dst: k.dst, Selector: headerspace.Selector{Src: k.src}}}
}

// A tableMirror is a copy of one kernel table.
type tableMirror struct {
	// routes holds the routes of each prefix, in the kernel's order. The lists are
	// shared, and never modified.
	routes  map[tableKey][]tableRoute
	latest  [16][]tableRoute
	oldest  int
	objects map[uint32]rtnl.Object
	// touched holds the prefixes with events since the last Update, and the action
	// that the sink has for each: nil for none.
	touched map[tableKey]*fib.Action
	// unlisted counts, for each prefix that was kept, the dumps in a row that lacked it.
	unlisted map[tableKey]int

	limit int
	// overflowed is set once a prefix was ignored for the limit, and shrunk once a
	// route was deleted, which may have made room.
	overflowed, shrunk bool
}

func newTableMirror(limit int) *tableMirror {
	return &tableMirror{
		routes:  map[tableKey][]tableRoute{},
		objects: map[uint32]rtnl.Object{},
		touched: map[tableKey]*fib.Action{},
		limit:   limit,
	}
}

// loadTableMirror makes one attempt at dumping a table.
func loadTableMirror(ctx context.Context, id uint32, limit int) (*tableMirror, error) {
	if err := rtnl.Settle(ctx); err != nil {
		return nil, err
	}
	objects, err := rtnl.Objects(ctx)
	if err != nil {
		return nil, err
	}
	m := newTableMirror(limit)
	for _, o := range objects {
		m.objects[o.ID] = o
	}
	return m, rtnl.Routes(ctx, id, 0, func(r rtnl.Route) {
		key, route := tableKey{r.Dst, r.Src}, newTableRoute(&r)
		repeated := r.Family() == rtnl.IPv6 && slices.ContainsFunc(m.routes[key], func(o tableRoute) bool {
			return o.metric == route.metric && o.same(route)
		})
		if !repeated && m.admits(key) {
			m.store(key, append(slices.Clip(m.routes[key]), route))
		}
	})
}

func (m *tableMirror) admits(key tableKey) bool {
	if len(m.routes) < m.limit || m.routes[key] != nil {
		return true
	}
	m.overflowed = true
	return false
}

// apply applies a route event, and reports whether its effect is beyond doubt.
// Among routes of one metric it is not: the kernel tells them apart by more than
// the mirror keeps.
func (m *tableMirror) apply(r *rtnl.Route, added bool, flags uint16) (certain bool) {
	key := tableKey{r.Dst, r.Src}
	m.shrunk = m.shrunk || !added
	if added && !m.admits(key) {
		return true
	}
	if _, ok := m.touched[key]; !ok {
		m.touched[key] = m.action(key)
	}
	route, all := newTableRoute(r), m.routes[key]
	first, _ := slices.BinarySearchFunc(all, route, tableRoute.compare)
	end := first
	for end < len(all) && all[end].compare(route) == 0 {
		end++
	}
	peers, ipv6 := slices.Clone(all[first:end]), r.Family() == rtnl.IPv6
	switch {
	case !added:
		certain = len(peers) == 0 || len(peers) == 1 && peers[0].same(route)
		peers = route.removeFrom(peers, ipv6)
	case flags&unix.NLM_F_REPLACE != 0:
		certain = len(peers) <= 1
		peers = route.replaceIn(peers, ipv6)
	default:
		certain = len(peers) == 0
		peers = route.addTo(peers, ipv6, flags&unix.NLM_F_APPEND != 0)
	}
	m.store(key, slices.Concat(all[:first], peers, all[end:]))
	return certain
}

// store gives a prefix its routes, in a list that it shares with other prefixes if
// one of the latest is the same. Most tables have few different lists.
func (m *tableMirror) store(key tableKey, routes []tableRoute) {
	if len(routes) == 0 {
		delete(m.routes, key)
		return
	}
	i := slices.IndexFunc(m.latest[:], func(list []tableRoute) bool { return slices.EqualFunc(list, routes, tableRoute.equal) })
	if i < 0 {
		i, m.oldest = m.oldest, (m.oldest+1)%len(m.latest)
		m.latest[i] = routes
	}
	m.routes[key] = m.latest[i]
}

// action returns the action of a prefix, or nil if it has no route.
func (m *tableMirror) action(key tableKey) *fib.Action {
	routes := m.routes[key]
	if routes == nil {
		return nil
	}
	return new(chooseTableAction(routes, m.objects))
}

// told returns the action that the sink has for a prefix, or nil.
func (m *tableMirror) told(key tableKey) *fib.Action {
	if a, ok := m.touched[key]; ok {
		return a
	}
	return m.action(key)
}

// losesPrefix reports whether the next Update would delete a rule.
func (m *tableMirror) losesPrefix() bool {
	for key, told := range m.touched {
		if told != nil && m.routes[key] == nil {
			return true
		}
	}
	return false
}

// changes returns what the events since the last Update amount to.
func (m *tableMirror) changes() fib.Update {
	var u fib.Update
	for key, told := range m.touched {
		addTableChange(&u, key, told, m.action(key))
	}
	m.touched = map[tableKey]*fib.Action{}
	return u
}

// keepUnlisted carries over the IPv6 prefixes of old that neither the dump nor an
// event has named. The kernel may skip those when the table changes under a dump,
// and does not say so.
func (m *tableMirror) keepUnlisted(old *tableMirror) {
	// Dumps tend to skip at the same place, so it takes many to show that a prefix
	// is gone from a table that never holds still.
	const maxUnlisted = 32
	m.unlisted = map[tableKey]int{}
	for key, routes := range old.routes {
		_, named := m.touched[key]
		if !named && key.dst.Addr().Is6() && m.routes[key] == nil && old.unlisted[key] < maxUnlisted && m.admits(key) {
			m.routes[key], m.unlisted[key] = routes, old.unlisted[key]+1
		}
	}
}

// succeed returns the Update that takes the sink from old to m: the difference
// if that is small and whole is false, and otherwise everything.
func (m *tableMirror) succeed(old *tableMirror, whole bool) fib.Update {
	m.touched = map[tableKey]*fib.Action{}
	if !whole {
		if u, small := m.difference(old); small {
			return u
		}
	}
	u := fib.Update{Replace: true, Set: make([]fib.Rule, 0, len(m.routes))}
	for key := range m.routes {
		addTableChange(&u, key, nil, m.action(key))
	}
	return u
}

func (m *tableMirror) difference(old *tableMirror) (u fib.Update, small bool) {
	add := func(key tableKey) bool {
		addTableChange(&u, key, old.told(key), m.action(key))
		return len(u.Set)+len(u.Delete) <= 2*tableBatch
	}
	for key := range m.routes {
		if !add(key) {
			return u, false
		}
	}
	for key := range old.routes {
		if m.routes[key] == nil && !add(key) {
			return u, false
		}
	}
	for key := range old.touched {
		if m.routes[key] == nil && old.routes[key] == nil && !add(key) {
			return u, false
		}
	}
	return u, true
}

func addTableChange(u *fib.Update, key tableKey, from, to *fib.Action) {
	switch {
	case to == nil && from != nil:
		u.Delete = append(u.Delete, key.fib())
	case to == nil:
	case from == nil || from.Kind != to.Kind || from.Why != to.Why || !slices.Equal(from.NextHops, to.NextHops):
		u.Set = append(u.Set, fib.Rule{Key: key.fib(), Action: *to})
	}
}
