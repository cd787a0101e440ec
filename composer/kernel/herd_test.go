package kernel

import (
	"testing"

	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

func (r *rig) member(herd route.Herd) []route.Member {
	return []route.Member{{Herd: herd, Dst: match(r.dst).Dst, Spare: r.forward(r.b).Via}}
}

func TestAHerdTakesItsSpareOnlyWhileItIsTurned(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		// Two audits at once would each undo the other's marks.
		r.rest(t)
		restored := r.Status().Restored
		// The index must not jump over the herd, and a selector outranks it.
		r.set(match(r.cover), r.forward(r.a))
		r.set(match(r.dst), r.forward(r.a))
		r.set(udpTo(r.dst, 7), r.forward(r.c))
		r.Apply(r.byPort(2*minIndexed, drop))
		r.awaitIndex(t)
		before := state(t)

		for range 2 { // The number serves again.
			r.Herd(route.Herding{Join: r.member(route.MaxHerds)})
			expect(t, match(r.dst), "a")
			r.Herd(route.Herding{Turn: []route.Herd{1, route.MaxHerds}})
			// Someone deletes its rule, which must come back in front.
			r.mu.Lock()
			must(t, r.sendRules(r.byID[tableID{rtnl.FamilyOf(r.target()), firstTable - 1}].rules(), r.writer.DeleteRule))
			r.mu.Unlock()
			must(t, r.auditRules(t.Context(), true))
			must(t, r.auditRoutes(t.Context()))
			expect(t, match(r.dst), "b")
			expect(t, udpTo(r.dst, 60_000), "b")
			expect(t, udpTo(r.dst, 7), "c")
			expect(t, match(r.cover), "a")
			r.Herd(route.Herding{Leave: r.member(route.MaxHerds)})
			expect(t, match(r.dst), "a")
			awaitState(t, before)
		}
		if s := r.Status(); s.Restored > restored || !healthy(s) {
			t.Errorf("status %+v", s)
		}
	})
}

func TestTheNextRunRemovesTheHerds(t *testing.T) {
	inEachFamily(t, func(t *testing.T, r *rig) {
		r.set(match(r.dst), r.forward(r.a))
		before := state(t)
		r.Herd(route.Herding{Join: r.member(1), Turn: []route.Herd{1}})
		must(t, r.Close())
		expect(t, match(r.dst), "b")
		if adopted := r.open(t); len(adopted) != 1 {
			t.Errorf("adopted %v", adopted)
		}
		awaitState(t, before)
	})
}
