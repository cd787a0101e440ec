package sim

import "slices"

// checkChoice checks P1 by a search of every path of every plane, and then the
// other steps of the choice.
func (o *oracle) checkChoice(n *node, p packet, k walk, conflict bool) {
	if (k.ending == denied) != o.denied(p) || k.ending != delivered && (k.ending != dropped && k.ending != denied || len(k.path) > 1) {
		o.failf("P1: at rest, %v is neither delivered nor rightly stopped at once: %v", p, k)
	}
	if slices.Contains(p.owners, n) || o.denied(p) || !o.sends(n, p) {
		return
	}
	if k.ending == delivered {
		o.checkWholePath(p, k)
	}
	if o.follows(p) || conflict && len(p.ingresses) > 1 {
		return
	}
	if k.ending == delivered && !o.claimed(p) {
		o.checkSoundest(n, p, k)
	}
	// A plane whose path is weak gives way to any sounder path, and so binds only if
	// its next hop is as good as the one in use.
	sound := func(path []*node) bool { return weakHops(path...) == 0 }
	asGood := func(path []*node) bool { return k.ending != delivered || !o.claimed(p) && o.rivals(n, p, k, path[1]) }
	if o.checkPlanes(n, p, k, func(path []*node) bool { return k.weak == 0 && sound(path) }, sound) ||
		o.checkPlanes(n, p, k, func([]*node) bool { return true }, asGood) || o.claimed(p) {
		return
	}
	for plane, name := range o.world.planes {
		usable := slices.DeleteFunc(p.proposals(n, plane), func(next *node) bool { return !o.rivals(n, p, k, next) })
		if len(usable) == 0 {
			continue
		}
		if k.ending != delivered || !slices.Contains(usable, k.path[1]) {
			o.failf("P1: plane %s proposes %s, which delivers %v, but it is %v", name, usable[0].name, p, k)
		}
		return
	}
	if !o.world.repair && k.ending == delivered {
		o.failf("P1: with repair off, %v takes a next hop that no plane proposes: %v", p, k)
	}
}

// checkPlanes reports whether a walk starts as a right path of some plane that it may
// take. No more preferred plane must bind it.
func (o *oracle) checkPlanes(n *node, p packet, k walk, may, binds func(path []*node) bool) bool {
	for plane, name := range o.world.planes {
		routes := p.routes(n, plane, nil)
		if k.ending == delivered && slices.ContainsFunc(routes, func(path []*node) bool { return path[1] == k.path[1] && o.allows(p, path) && may(path) }) {
			return true
		}
		// A plane whose equal-cost paths differ may count as the worst of them.
		if len(routes) > 0 && !slices.ContainsFunc(routes, func(path []*node) bool { return !o.allows(p, path) || !binds(path) }) {
			o.failf("P1: plane %s delivers %v by %v, but it is %v, with %d weak links", name, p, walk{path: routes[0]}, k, k.weak)
		}
	}
	return false
}

// checkSoundest checks that no next hop that a router may take has fewer weak links
// beyond it than the one in use.
func (o *oracle) checkSoundest(n *node, p packet, k walk) {
	for _, x := range n.wires() {
		next, allowed := x.to.node, o.world.repair
		for plane := range o.world.planes {
			allowed = allowed || slices.Contains(p.proposals(n, plane), next)
		}
		if weak, ok := o.onward(n, p, next); allowed && ok && x.from.reaches(x.to) && weak < k.weak {
			o.failf("P1: %v is %v, with %d weak links, but would have %d by %s", p, k, k.weak, weak, next.name)
		}
	}
}

// rivals reports whether a next hop would deliver a packet, by a path no weaker than its walk.
func (o *oracle) rivals(n *node, p packet, k walk, next *node) bool {
	weak, ok := o.onward(n, p, next)
	return ok && (k.ending != delivered || weak <= k.weak)
}

// onward counts the weak links that a packet would meet if n handed it to next, and
// reports whether it would be delivered within the policy.
func (o *oracle) onward(n *node, p packet, next *node) (weak int, ok bool) {
	k := p.follow(next)
	return weakHops(n, next) + k.weak, k.ending == delivered && !slices.Contains(k.path, n) && o.allows(p, append([]*node{n}, k.path...))
}
