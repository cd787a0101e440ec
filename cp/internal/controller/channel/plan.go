package channel

import (
	"cmp"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/inband"
)

// A standing ranks ways, best first.
type standing int

const (
	proven standing = iota
	likely
	failed
)

func (w *way) standing() standing {
	switch {
	case !w.failed.IsZero():
		return failed
	case w.proven:
		return proven
	case w.misleads():
		return failed
	}
	return likely
}

// misleads reports whether an unproven way's port is known to lead to another switch. The
// catalogue may be wrong, or an earlier controller's flows may have relayed an attempt.
func (w *way) misleads() bool {
	port := w.parent.sw.Port(w.out)
	return port != nil && port.Up() && !port.Unexplored()
}

// open reports whether a way's parent can relay for a node now.
func (a *App) open(w *way) bool {
	p := w.parent
	if !p.ready() || p != a.root && (!p.attached || !p.lost.IsZero() || p.path.port == 0) {
		return false
	}
	port := p.sw.Port(w.out)
	if port == nil || !port.Up() || w.out == p.path.port {
		return false
	}
	// A path that crossed one shared medium twice would be a loop.
	return len(port.Links()) < 2 || !slices.ContainsFunc(port.Links(), func(l *controller.Link) bool {
		return l.Up && slices.ContainsFunc(p.path.hops, func(h hop) bool { return h.node.sw == l.Far(port).Switch })
	})
}

// plan leaves each node whose path stands where it is, and finds the others a way. One
// that has none keeps its flows, in the hope that it comes back (Fongen VII-C).
func (a *App) plan() {
	byDepth := slices.SortedStableFunc(slices.Values(a.nodes), func(m, n *node) int { return cmp.Compare(len(m.path.hops), len(n.path.hops)) })
	for _, n := range byDepth {
		n.attached = false
	}
	for _, n := range byDepth {
		if w := n.uplink; w != nil && !n.broken && a.open(w) && w.standing() != failed && slices.Contains(n.ways, w) {
			a.attach(n, w)
		}
	}
	a.grow()
}

// optimise rebuilds the tree with the fewest hops that proven links allow.
func (a *App) optimise() {
	for _, n := range a.nodes {
		n.attached = false
		for _, w := range n.ways {
			// The link is still up, so it was wrongly blamed for a missed deadline.
			if w.proven && n.ready() && n.lost.IsZero() {
				w.failed = time.Time{}
			}
		}
	}
	a.grow()
}

// grow attaches nodes tier by tier. It takes a worse standing only when no node has a better.
func (a *App) grow() {
	type rank struct {
		standing standing
		depth    int
	}
	for {
		var tier []*node
		var ways []*way
		var best rank
		for _, n := range a.nodes {
			w := a.bestWay(n)
			if w == nil {
				continue
			}
			r := rank{w.standing(), len(w.parent.path.hops)}
			if len(tier) == 0 || cmp.Or(cmp.Compare(r.standing, best.standing), cmp.Compare(r.depth, best.depth)) < 0 {
				tier, ways, best = tier[:0], ways[:0], r
			}
			if r == best {
				tier, ways = append(tier, n), append(ways, w)
			}
		}
		if len(tier) == 0 {
			return
		}
		for i, n := range tier {
			a.attach(n, ways[i])
		}
	}
}

// bestWay returns nil for a node that is attached or has no open way. Ways that have
// failed take turns. Of equals, the one in use wins, and then the first to be known.
func (a *App) bestWay(n *node) (best *way) {
	if n.attached {
		return nil
	}
	for _, w := range n.ways {
		if !a.open(w) {
			continue
		}
		if best == nil {
			best = w
			continue
		}
		order := cmp.Or(cmp.Compare(w.standing(), best.standing()), w.failed.Compare(best.failed),
			cmp.Compare(len(w.parent.path.hops), len(best.parent.path.hops)))
		if order < 0 || order == 0 && w == n.uplink {
			best = w
		}
	}
	return best
}

func (a *App) attach(n *node, w *way) {
	n.uplink, n.attached = w, true
	if p := w.parent.path.extend(w.parent, w.out, w.in); !p.equal(n.path) {
		n.path, n.unmoved = p, true
	}
}

// disrupt deals with the paths that have a hop which has failed.
func (a *App) disrupt(faulty func(hop) bool) {
	a.unplanned = true
	for _, n := range a.nodes {
		if slices.ContainsFunc(n.inUse().hops, faulty) {
			a.interrupt(n)
		} else if slices.ContainsFunc(n.path.hops, faulty) {
			n.unmoved = true
		}
	}
}

// interrupt gives up the path that a node has in use, and holds its messages meanwhile.
func (a *App) interrupt(n *node) {
	a.distrust(n)
	n.generation++
	n.broken, n.unmoved, n.moving = true, true, false
	n.mending = n.foreign && n.ready() && a.config.Bootstrap == inband.Reactive
	if n.sw != nil && a.fongen() {
		n.sw.Hold(a.c.Now().Add(a.c.Interval))
	}
}

// distrust returns a node to the bootstrap's path.
func (a *App) distrust(n *node) {
	if len(n.trusted.hops) > 0 {
		n.trusted, n.unmoved, n.broken = path{}, true, true
	}
}
