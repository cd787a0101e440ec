package verify

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
)

// An action is shared by all the rules that do the same, so that actions compare
// by pointer and are resolved once for each change of neighbours.
type action struct {
	fib.Action
	key   string
	rules int

	// The rest is the Table's, which may run in another goroutine than the rules.
	resolved bool
	leads    [2]adjacency.Resolution // by family
}

type rule struct {
	headerspace.Selector
	priority uint16
	action   *action
}

func (r rule) is(k fib.Key) bool { return r.Selector == k.Selector && r.priority == k.Priority }

// rules holds a plane's FIB, and the winning action of every packet.
type rules struct {
	byDst bart.Table[[]rule]
	totals
	actions map[string]*action
	winners headerspace.Map[*action]

	// Scratch space, kept because a single update should allocate little.
	canvas  headerspace.Map[*action]
	strokes []stroke
	key     []byte
}

type totals struct{ count, unmodelled int }

type stroke struct {
	dst netip.Prefix
	*rule
}

// apply changes the rules, and reports the packets whose action changed, and the
// actions that no rule has any more. It leaves out the rules that would exceed the limit.
func (rs *rules) apply(u fib.Update, changed func(headerspace.Box), retired func(*action)) error {
	var (
		room    [1]netip.Prefix
		touched = room[:0]
		unused  []*action
		refused int
	)
	release := func(r rule) {
		rs.tally(r.action, -1)
		if r.action.rules == 0 {
			unused = append(unused, r.action)
		}
	}
	if u.Replace {
		for _, list := range rs.byDst.All() {
			for _, r := range list {
				release(r)
			}
		}
		rs.byDst = bart.Table[[]rule]{}
	}
	for _, k := range u.Delete {
		list, _ := rs.byDst.Get(k.Dst)
		i := slices.IndexFunc(list, func(r rule) bool { return r.is(k) })
		if i < 0 {
			continue
		}
		release(list[i])
		if len(list) == 1 {
			rs.byDst.Delete(k.Dst)
		} else {
			rs.byDst.Insert(k.Dst, slices.Delete(list, i, i+1))
		}
		touched = append(touched, k.Dst)
	}
	for _, r := range u.Set {
		list, _ := rs.byDst.Get(r.Dst)
		i := slices.IndexFunc(list, func(old rule) bool { return old.is(r.Key) })
		if i < 0 && rs.count >= fib.MaxRules {
			refused++
			continue
		}
		a := rs.share(r.Action)
		rs.tally(a, +1)
		if i < 0 {
			rs.byDst.Insert(r.Dst, append(list, rule{r.Selector, r.Priority, a}))
		} else {
			release(list[i])
			list[i].action = a
		}
		touched = append(touched, r.Dst)
	}
	if u.Replace {
		touched = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	}

	slices.SortFunc(touched, netip.Prefix.Compare)
	var done netip.Prefix
	for _, p := range touched {
		if !done.Contains(p.Addr()) {
			rs.repaint(p, changed)
			done = p
		}
	}
	for _, a := range unused {
		if a.rules == 0 {
			delete(rs.actions, a.key)
			retired(a)
		}
	}
	if refused > 0 {
		return fmt.Errorf("%d rules are ignored: a plane may hold %d", refused, fib.MaxRules)
	}
	return nil
}

func (rs *rules) tally(a *action, n int) {
	a.rules += n
	rs.count += n
	if a.Kind == fib.Unmodelled {
		rs.unmodelled += n
	}
}

// share returns the one action that equals a.
func (rs *rules) share(a fib.Action) *action {
	text := func(key []byte, s string) []byte { return append(binary.AppendUvarint(key, uint64(len(s))), s...) }
	key := text(append(rs.key[:0], byte(a.Kind)), a.Why)
	for _, nh := range a.NextHops {
		key = binary.AppendVarint(text(text(key, string(nh.Neighbor)), nh.IfName), int64(nh.IfIndex))
		key = append(append(key, byte(nh.Gateway.BitLen())), nh.Gateway.AsSlice()...)
	}
	rs.key = key
	shared := rs.actions[string(key)]
	if shared == nil {
		shared = &action{Action: a, key: string(key)}
		if rs.actions == nil {
			rs.actions = map[string]*action{}
		}
		rs.actions[shared.key] = shared
	}
	return shared
}

// resolve finds where an action now leads, and reports whether that changed.
func (a *action) resolve(neighbors *adjacency.Table) bool {
	was := a.leads
	for f := range a.leads {
		a.leads[f] = neighbors.Resolve(a.NextHops, headerspace.Family(f))
	}
	return !was[0].Equal(a.leads[0]) || !was[1].Equal(a.leads[1])
}

// repaint works out the winners within a prefix afresh, by painting every rule
// that overlaps it from the weakest to the strongest.
func (rs *rules) repaint(within netip.Prefix, changed func(headerspace.Box)) {
	strokes := rs.strokes[:0]
	add := func(dst netip.Prefix, list []rule) {
		for i := range list {
			strokes = append(strokes, stroke{dst, &list[i]})
		}
	}
	for dst, list := range rs.byDst.Supernets(within) {
		if dst != within {
			add(dst, list)
		}
	}
	for dst, list := range rs.byDst.Subnets(within) {
		add(dst, list)
	}
	slices.SortStableFunc(strokes, func(a, b stroke) int {
		return cmp.Or(cmp.Compare(a.priority, b.priority), cmp.Compare(a.dst.Bits(), b.dst.Bits()),
			cmp.Compare(a.Src.Bits(), b.Src.Bits()), cmp.Compare(a.Tier(), b.Tier()))
	})

	for _, s := range strokes {
		if s.dst.Bits() < within.Bits() {
			s.dst = within
		}
		rs.canvas.Set(headerspace.Match{Dst: s.dst, Selector: s.Selector}.Box(), s.action)
	}
	for b, a := range rs.canvas.Within(headerspace.To(within)) {
		if rs.winners.Set(b, a) {
			changed(b)
		}
	}
	rs.canvas.Reset()
	if cap(strokes) <= 1024 {
		clear(strokes)
		rs.strokes = strokes
	}
}

// A Gap is a rule that the verifier cannot model.
type Gap struct {
	Match headerspace.Match
	Why   string
}

func (rs *rules) gaps(limit int) []Gap {
	var gaps []Gap
	if rs.unmodelled == 0 {
		return nil
	}
	for dst, list := range rs.byDst.AllSorted() {
		for _, r := range list {
			if r.action.Kind != fib.Unmodelled {
				continue
			}
			gaps = append(gaps, Gap{headerspace.Match{Dst: dst, Selector: r.Selector}, r.action.Why})
			if len(gaps) == min(limit, rs.unmodelled) {
				return gaps
			}
		}
	}
	return gaps
}
