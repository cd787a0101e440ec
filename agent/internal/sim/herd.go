package sim

import (
	"net/netip"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
)

// A herd is a kernel's table of spare routes.
type herd struct {
	spares map[netip.Prefix]route.Hop
	turned bool
}

// herd writes changes of the herds one at a time, under the oracle's eye.
func (a *agent) herd(changes route.Herding) {
	w, herds := a.world, a.kernel.herds
	for _, m := range changes.Leave {
		h := herds[m.Herd]
		if h == nil {
			continue
		}
		if delete(h.spares, m.Dst); len(h.spares) == 0 {
			delete(herds, m.Herd)
		}
		if h.turned {
			w.oracle.check(&headerspace.Match{Dst: m.Dst})
		}
	}
	for _, m := range changes.Join {
		if herds[m.Herd] == nil {
			herds[m.Herd] = &herd{spares: map[netip.Prefix]route.Hop{}}
		}
		if herds[m.Herd].spares[m.Dst] = m.Spare; herds[m.Herd].turned {
			w.oracle.failf("%s adds %v to a herd that is turned", a.name, m.Dst)
		}
	}
	for _, number := range changes.Turn {
		if h := herds[number]; h != nil {
			w.tell("%s turns %v", a.name, h.spares)
			h.turned, w.turns = true, w.turns+1
			w.oracle.check(nil)
		}
	}
}

// spare returns the hop to which a herd has turned a packet, unless a selector takes it first.
func (k kernel) spare(p headerspace.Packet) (hop route.Hop) {
	for _, h := range k.herds {
		for dst, spare := range h.spares {
			if h.turned && dst.Contains(p.Dst) {
				hop = spare
			}
		}
	}
	if hop.IsValid() {
		for m := range k.entries {
			if m.Tier() > 0 && matches(m, p) {
				return route.Hop{}
			}
		}
	}
	return hop
}
