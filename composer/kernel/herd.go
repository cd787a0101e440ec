package kernel

import (
	"fmt"
	"math"

	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// spareOnly is the kind of a herd's entries, which have no backstop. No caller can give it.
const spareOnly route.Kind = math.MaxUint8 - 1

// Herd writes changes of the herds to the kernel before it returns. Each herd has a table,
// to which no rule leads until it is turned. The next run removes them all.
func (k *Kernel) Herd(h route.Herding) {
	k.mu.Lock()
	defer k.unlock()
	if k.writer == nil {
		return
	}
	set := func(m route.Member, e route.Entry) {
		k.converge(place{k.tableFor(scope{family: rtnl.FamilyOf(m.Dst.Addr()), role: herding, herd: m.Herd}), m.Dst}, e, 0)
		k.flushIfDue()
	}
	for _, m := range h.Leave {
		set(m, route.Entry{})
	}
	k.flush() // A table that is empty loses its rule before it serves another herd.
	for _, m := range h.Join {
		set(m, route.Entry{Kind: spareOnly, Via: m.Spare})
	}
	for _, herd := range h.Turn {
		for family := range k.chains {
			if t := k.tables[scope{family: family, role: herding, herd: herd}]; t != nil && !t.turned {
				k.turn(t)
			}
		}
	}
}

// turn puts a herd's rule before that of the base table. It must have the same priority,
// since the index ends there, and a new rule comes after those of its priority. So the
// base table's rule is added again, and deleted where it was.
func (k *Kernel) turn(t *table) {
	t.turned = true
	k.setRuled(t, true)
	base := lookups(t.family, everything, basePriority, baseTable)[:1]
	err := k.sendRules(append(t.rules(), base...), k.writer.AppendRule)
	if err == nil {
		err = k.sendRules(base, k.writer.DeleteRule)
	}
	if err != nil {
		k.tally.Errors++
		k.agenda.postpone(jobRules, fmt.Errorf("turning a herd: %w", err))
	}
}
