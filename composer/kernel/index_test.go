package kernel

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// awaitIndex waits until the kernel holds an index of every selector, and nothing
// of an earlier one.
func (r *rig) awaitIndex(t testing.TB) {
	t.Helper()
	family := rtnl.FamilyOf(r.target())
	nettest.Eventually(t, rtnltest.Patience, func() error {
		r.mu.Lock()
		defer r.mu.Unlock()
		x := &r.chains[family].index
		if x.stale || slices.ContainsFunc(r.indexable(family), func(t *table) bool { return t.single }) || x.gates == nil || len(x.bypasses)+len(r.resting) > 0 {
			return errors.New("the index is not up to date")
		}
		dump, err := rtnl.Rules(t.Context())
		if err == nil && !x.listedIn(dump, family) {
			err = errors.New("the kernel does not hold the index")
		}
		return err
	})
}

// A model is the slow and obvious reading of entries and denials, to one destination.
type model struct {
	fates   map[headerspace.Selector]string
	denials []headerspace.Match
}

func selects(s, packet headerspace.Selector) bool {
	ports := func(p headerspace.Ports, port uint16) bool { return p.First == 0 || p.First <= port && port <= p.Last }
	return (!s.Src.IsValid() || s.Src.Contains(packet.Src.Addr())) && (s.Proto == 0 || s.Proto == packet.Proto) &&
		ports(s.DPort, packet.DPort.First) && ports(s.SPort, packet.SPort.First)
}

// allowed returns the fates of the selectors of the highest tier that match.
func (m model) allowed(packet headerspace.Selector) (fates []string) {
	if slices.ContainsFunc(m.denials, func(d headerspace.Match) bool { return selects(d.Selector, packet) }) {
		return []string{refused}
	}
	for tier := headerspace.Tiers - 1; fates == nil; tier-- {
		for s, fate := range m.fates {
			if s.Tier() == tier && selects(s, packet) {
				fates = append(fates, fate)
			}
		}
	}
	return fates
}

func TestLookupsAgreeWithAModelWhileSelectorsComeAndGo(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		random := rand.New(rand.NewPCG(1, 2))
		own := netip.MustParsePrefix(r.own)
		r.Configure(Setup{Interfaces: setup.Interfaces, Source4: own.Addr(), Source6: own.Addr()})
		source := func(shorter int) netip.Prefix {
			b := own.Addr().AsSlice()
			b[len(b)-1] = byte(random.IntN(256))
			a, _ := netip.AddrFromSlice(b)
			return netip.PrefixFrom(a, own.Bits()-shorter).Masked()
		}
		ports := func(width int) headerspace.Ports {
			first := 1 + uint16(random.IntN(200))
			return headerspace.Ports{First: first, Last: first + uint16(random.IntN(width))}
		}
		protos := []headerspace.Proto{headerspace.TCP, headerspace.UDP}
		selector := func() headerspace.Match {
			m := match(r.dst)
			if random.IntN(2) == 0 {
				m.Src = source(random.IntN(4))
			}
			if kind := random.IntN(4); kind > 0 || !m.Src.IsValid() {
				m.Proto = protos[random.IntN(2)]
				if kind != 1 {
					m.DPort = ports(6)
				}
				if kind%2 == 1 {
					m.SPort = ports(6)
				}
			}
			return m
		}
		entries := map[string]route.Entry{"a": r.forward(r.a), "b": r.forward(r.b), "drop": drop}
		m := model{fates: map[headerspace.Selector]string{{}: "c"}}
		r.set(match(r.dst), r.forward(r.c))
		check := func() {
			t.Helper()
			for i := range 300 {
				packet := match(r.dst)
				packet.Selector = headerspace.Selector{Src: source(0), Proto: protos[random.IntN(2)], DPort: ports(1), SPort: ports(1)}
				over, meant := r.sys.Index, packet.Selector
				if i%10 == 0 || packet.Src == own {
					over, packet.Src, meant.Src = 0, netip.Prefix{}, own
				}
				if got, want := rtnltest.LookupArriving(packet, over), m.allowed(meant); !slices.Contains(want, got) {
					t.Fatalf("%v goes to %s, want one of %v", packet, got, want)
				}
			}
		}
		var present []headerspace.Match
		for _, count := range []int{150, 10, 60, 3} {
			var changes []route.Change
			for _, gone := range present[:min(len(present), count/2)] {
				delete(m.fates, gone.Selector)
				changes, present = append(changes, route.Change{Match: gone}), present[1:]
			}
			m.denials = m.denials[min(len(m.denials), count/10):]
			for i := range count {
				added, fate := selector(), []string{"a", "b", "drop"}[i%3]
				if i%5 == 0 {
					m.denials = append(m.denials, added)
					continue
				}
				m.fates[added.Selector] = fate
				changes, present = append(changes, route.Change{Match: added, Entry: entries[fate]}), append(present, added)
			}
			r.Enforce(Policy{Deny: m.denials}, changes)
			check()
			r.awaitIndex(t)
			check()
		}
		r.awaitStatus(t, func(s Status) bool { return s.Rules == ownRules(t) && healthy(s) })
	})
}

// byPort returns entries for count selectors, of the even ports from 2.
func (r *rig) byPort(count uint16, e route.Entry) (changes []route.Change) {
	for i := range count {
		changes = append(changes, route.Change{Match: udpTo(r.dst, 2*i+2), Entry: e})
	}
	return changes
}

func TestNewSelectorsAreInForceBeforeTheIndexIsRenewed(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		own := netip.MustParsePrefix(r.own)
		r.Apply(r.byPort(20, r.forward(r.a)))
		r.awaitIndex(t)
		r.quiesce()
		r.set(udpTo(r.dst, 2), route.Entry{})
		for port := uint16(101); port < 101+2*maxBypasses; port++ {
			r.set(udpTo(r.dst, port), r.forward(r.b))
			expect(t, from(own, udpTo(r.dst, port)), "b")
			expect(t, from(own, udpTo(r.dst, 2)), "sys")
		}
		// The next run finds an index that lacks them.
		must(t, r.Close())
		r.open(t)
		expect(t, from(own, udpTo(r.dst, 102)), "b")
		r.awaitIndex(t)
		expect(t, from(own, udpTo(r.dst, 102)), "b")
	})
}

func TestIPv6TableIsLookedUpTwiceBeforeItLosesARoute(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		r := newRig(t, families["IPv6"])
		r.quiesce()
		changes := r.byPort(50, r.forward(r.a))
		r.Apply(changes)
		r.Apply(r.byPort(50, r.forward(r.b)))
		if got := ownRules(t); got != 3+2*len(changes) {
			t.Errorf("%d rules for %d selectors", got, len(changes))
		}
	})
}

func TestIndexIsAdoptedMendedAndRemoved(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		empty, own := state(t), netip.MustParsePrefix(r.own)
		r.Apply(r.byPort(20, r.forward(r.a)))
		r.awaitIndex(t)
		must(t, r.Close())
		r.open(t)
		if r.awaitIndex(t); r.Status().Writes != 0 {
			t.Errorf("%+v, want nothing written", r.Status())
		}

		w, err := rtnl.NewWriter()
		must(t, err)
		defer w.Close()
		for _, priority := range []uint32{firstBand + 1, gatePriority, skipPriority, listPriority} {
			dump, err := rtnl.Rules(t.Context())
			must(t, err)
			rules := indexRules(dump, rtnl.FamilyOf(own.Addr()))
			w.DeleteRule(rules[slices.IndexFunc(rules, func(r rtnl.Rule) bool { return r.Priority >= priority })])
			must(t, errors.Join(w.Flush(nil)...))
			r.awaitIndex(t)
			for port := range uint16(20) {
				expect(t, from(own, udpTo(r.dst, 2*port+2)), "a")
			}
		}
		r.Apply(r.byPort(20, route.Entry{}))
		awaitState(t, empty)
	})
}

// The selector moves between an entry of its own and the base table, while the base
// table's entry takes a hop that the selector's packets never may.
func TestPacketSeesOnlyItsOldOrNewEntryDuringABatch(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		moving := from(netip.MustParsePrefix(r.own), udpTo(r.dst, 999))
		steady := from(moving.Src, udpTo(r.dst, 2))
		r.Apply(append(r.byPort(200, r.forward(r.c)), route.Change{Match: match(r.dst), Entry: r.forward(r.a)}))
		stop := rtnltest.Repeat(t, func(int) error {
			if got, gotSteady := rtnltest.Lookup(moving), rtnltest.Lookup(steady); got != "a" || gotSteady != "c" {
				return fmt.Errorf("packets went to %s and %s", got, gotSteady)
			}
			return nil
		})
		for i := range 40 {
			r.Apply([]route.Change{{Match: moving, Entry: r.forward(r.a)}, {Match: match(r.dst), Entry: r.forward(r.b)}})
			if i%10 == 0 {
				r.awaitIndex(t)
			}
			r.Apply([]route.Change{{Match: match(r.dst), Entry: r.forward(r.a)}, {Match: moving}})
		}
		stop()
	})
}

func TestOnlyChangesThatAnAdditionHidesAreHeldOver(t *testing.T) {
	var r round
	r.noteAddition(udpTo("10.1.1.0/24", 53))
	for _, c := range []struct {
		change route.Change
		held   bool
	}{
		{route.Change{Match: udpTo("10.1.1.0/24", 54), Entry: drop}, false},
		{route.Change{Match: match("10.1.2.0/24"), Entry: drop}, false},
		{route.Change{Match: udpTo("10.1.1.0/25", 54)}, true},
		{route.Change{Match: match("10.1.0.0/16"), Entry: drop}, true},
		{route.Change{Match: udpTo("10.1.2.0/24", 55), Entry: drop}, true},
		{route.Change{Match: match("10.2.0.0/16"), Entry: drop}, false},
	} {
		if got := r.holdOver(c.change); got != c.held {
			t.Errorf("%v held over: %v", c.change, got)
		}
	}
}
