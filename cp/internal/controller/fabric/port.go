package fabric

import (
	"cmp"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// A role is what a port carries.
type role string

const (
	// A closed port carries nothing. It is down, looped or on probation.
	closed role = "closed"
	// A trunk leads to a switch, and carries only labelled frames.
	trunk role = "trunk"
	// An edge leads to hosts, and carries only frames with no label.
	edge role = "host"
)

const (
	// probation is how many heartbeats must find no switch on a port before it is believed
	// to lead to hosts. The first sends a discovery frame, which has until the next to arrive.
	probation = 2
	// A port is looped for this many heartbeats after it has heard its own switch.
	loopMemory = 3
)

type port struct {
	*controller.Port
	node *node
	role role
	// quiet counts the heartbeats since it was last down, looped or a trunk.
	quiet int
	// downAt is when it was last seen down. A link from before then may have been unplugged.
	downAt time.Time
	// inherited is whether an earlier controller took it for a trunk.
	inherited bool

	hosts  []*host
	claims []claim

	limiter *rate.Limiter
	// meters is nil until they have been asked for in this session.
	meters  map[meterKind]bool
	mutedAt time.Time
	fit     fit
}

// port returns the port with that number, or nil.
func (n *node) port(no openflow.PortNo) *port {
	if i, found := slices.BinarySearchFunc(n.ports, no, byNumber); found {
		return n.ports[i]
	}
	return nil
}

func byNumber(p *port, no openflow.PortNo) int { return cmp.Compare(p.No, no) }

// survey brings a switch's ports and their roles up to date.
func (a *App) survey(n *node) {
	n.ports = slices.DeleteFunc(n.ports, func(p *port) bool {
		removed := n.sw.Port(p.No) != p.Port
		if removed {
			a.assign(p, closed)
			p.dropMeters()
		}
		return removed
	})
	for i, q := range n.sw.Ports() {
		if i == len(n.ports) || n.ports[i].Port != q {
			n.ports = slices.Insert(n.ports, i, &port{Port: q, node: n, role: closed, limiter: a.newLimiter()})
		}
		a.assign(n.ports[i], a.judge(n.ports[i]))
	}
}

// judge returns the role that a port should have. Only a port that has been found to lead
// to no switch may carry hosts' frames, since a broadcast that left by one end of a link
// and came in at the other would start over, with a new TTL.
func (a *App) judge(p *port) role {
	if !p.Up() {
		p.downAt, p.inherited = a.c.Now(), false
	}
	linked := slices.ContainsFunc(p.Links(), func(l *controller.Link) bool { return l.Up || l.Since.After(p.downAt) })
	switch {
	case !p.Up() || a.looped(p):
		p.quiet = 0
	case linked || p.inherited || p.Switch.Entry.Port(p.Name).Peer != nil:
		p.quiet = 0
		return trunk
	case p.quiet >= probation:
		return edge
	}
	return closed
}

func (a *App) looped(p *port) bool {
	return a.c.Now().Sub(p.Looped) < loopMemory*p.Switch.Period()
}

func (a *App) assign(p *port, r role) {
	if r != p.role {
		p.role, p.node.stale = r, true
		a.vacate(p)
	}
	if r == edge && p.meters == nil && p.Switch.Ready() {
		a.addMeters(p)
	}
}

func (a *App) linkChanged(n *node, end *controller.Port) {
	a.survey(n)
	if p := n.port(end.No); p != nil {
		p.fit = fit{}
	}
}

func (a *App) beat(n *node) {
	for _, p := range n.ports {
		p.quiet++
	}
	a.survey(n)
	for _, p := range n.ports {
		a.grantClaims(p)
		a.measure(p)
	}
}

// outputs returns the actions that send a frame to all of a switch's hosts, but not by one port.
func (n *node) outputs(except *port) (actions []openflow.Action) {
	for _, p := range n.ports {
		if p.role == edge && p != except {
			actions = append(actions, openflow.Output{Port: p.No})
		}
	}
	return actions
}
