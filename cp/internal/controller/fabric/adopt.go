package fabric

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// settlePatience is the longest wait for an earlier controller's switches to come back.
// Open vSwitch may leave eight seconds between two attempts.
const settlePatience = 20 * time.Second

// adopt reads roles, hosts and routes out of the flows that an earlier controller left,
// so that its successor interrupts no traffic.
func (a *App) adopt(n *node, found []openflow.FlowStats) {
	found = slices.DeleteFunc(slices.Clone(found), func(f openflow.FlowStats) bool { return f.Cookie != controller.CookieFabric })
	for _, f := range found {
		if p := n.port(f.Match.InPort()); p != nil && f.Table == tablePort {
			_, p.inherited = f.Match.Get(openflow.FieldEthType)
			p.quiet = probation
		}
	}
	a.survey(n)
	for _, f := range found {
		p, src, dst := n.port(f.Match.InPort()), macOf(f.Match, openflow.FieldEthSrc), macOf(f.Match, openflow.FieldEthDst)
		switch l := label(f.Match.Number(openflow.FieldMPLSLabel)); {
		case f.Table == tableSource && p != nil && p.role == edge && a.hosts[src] == nil:
			a.see(p, src)
		case f.Table == tableDestination && dst != openflow.MAC{} && !isGroup(dst):
			n.routes[dst] = true
		case f.Table == tableLabel && l != n.label && l >= firstLabel && l < firstLabel.tree():
			a.wanted[l] = true
		}
	}
}

// hasSettled reports whether the view is whole enough to replace the flows that were
// found. It is when every trunk of old has a link.
func (a *App) hasSettled() bool {
	for _, n := range a.nodes {
		if slices.ContainsFunc(n.ports, func(p *port) bool { return p.inherited && p.Unexplored() }) {
			return a.c.Due(a.settleLimit)
		}
	}
	return len(a.nodes) > 0
}
