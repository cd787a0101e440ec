package sim

import (
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/verify"
)

// This file is the oracle's own reading of a policy. It takes only the data of a
// requirement from the agent's package, and none of its methods.

func anyOrNone[T any](list []T, test func(T) bool) bool {
	return len(list) == 0 || slices.ContainsFunc(list, test)
}

func applicable(all []policy.Requirement, p packet) []*policy.Requirement {
	holds := func(a netip.Addr) func(netip.Prefix) bool {
		return func(prefix netip.Prefix) bool { return prefix.Contains(a) }
	}
	spans := func(port uint16) func(headerspace.Ports) bool {
		return func(r headerspace.Ports) bool { return r.First <= port && port <= r.Last }
	}
	var found []*policy.Requirement
	for i := range all {
		r := &all[i]
		if anyOrNone(r.Dst, holds(p.Dst)) && anyOrNone(r.Src, holds(p.Src)) && anyOrNone(r.DPort, spans(p.DPort)) &&
			anyOrNone(r.SPort, spans(p.SPort)) && (len(r.Proto) == 0 || slices.Contains(r.Proto, p.Proto)) &&
			(len(r.From) == 0 || slices.ContainsFunc(p.ingresses, func(n *node) bool { return slices.Contains(r.From, n.name) })) {
			found = append(found, r)
		}
	}
	return found
}

func (o *oracle) some(p packet, test func(*policy.Requirement) bool) bool {
	return slices.ContainsFunc(applicable(o.policy, p), test)
}

func (o *oracle) denied(p packet) bool {
	return o.some(p, func(r *policy.Requirement) bool { return r.Deny })
}

func (o *oracle) symmetric(p packet) bool {
	return o.some(p, func(r *policy.Requirement) bool { return r.Symmetric })
}

func (o *oracle) claimed(p packet) bool {
	return o.symmetric(p) || o.symmetric(p.answer()) || o.some(p, func(r *policy.Requirement) bool { return len(r.Via)+r.MaxHops > 0 })
}

// follows reports whether the far end picks the packet's path.
func (o *oracle) follows(p packet) bool {
	return o.symmetric(p.answer()) && (!o.symmetric(p) || p.owners[0].name < p.ingresses[0].name)
}

// doubtful reports whether a packet, or its answer, may be that of an absent router.
// Such a router may own whatever only a default route does.
func (o *oracle) doubtful(p packet) bool {
	byDefault := func(a netip.Addr) bool { return o.world.subnet(strayPrefix).Contains(a) }
	return (byDefault(p.Src) || byDefault(p.Dst)) && slices.ContainsFunc(o.policy, func(r policy.Requirement) bool { return slices.Contains(r.From, absent) })
}

// free reports whether the policy says nothing of a packet.
func (o *oracle) free(p packet) bool {
	return len(applicable(o.policy, p)) == 0 && !o.claimed(p) && !o.doubtful(p)
}

// sends reports whether a packet's fate from n matters.
func (o *oracle) sends(n *node, p packet) bool {
	return !o.doubtful(p) && (!o.claimed(p) || slices.Contains(p.ingresses, n))
}

// replacing reports whether a packet may be held back at its ingress, which P4
// allows while a claim is replaced, or while its rival makes way.
func (o *oracle) replacing(n *node, p packet) bool {
	switch {
	case !o.claimed(p) || p.follow(n).ending != dropped:
		return false
	case len(p.ingresses) > 1 || len(p.owners) > 1 && o.follows(p):
		return true
	}
	return n.interrupted
}

func passes(path []*node, r *policy.Requirement) bool {
	ahead := r.Via
	for _, n := range path {
		if len(ahead) > 0 && ahead[0] == n.name {
			ahead = ahead[1:]
		}
	}
	return len(ahead) == 0
}

func touches(path []*node, r *policy.Requirement) bool {
	return slices.ContainsFunc(path, func(n *node) bool { return slices.Contains(r.Avoid, n.name) })
}

func (o *oracle) complies(p packet, path []*node) bool {
	return !o.some(p, func(r *policy.Requirement) bool {
		return !passes(path, r) || touches(path, r) || r.MaxHops > 0 && len(path) > r.MaxHops+1
	})
}

func reversed(path []*node) []*node {
	path = slices.Clone(path)
	slices.Reverse(path)
	return path
}

// allows reports whether a packet may take a whole path, and its answers retrace
// it if they must.
func (o *oracle) allows(p packet, path []*node) bool {
	intercepted := slices.ContainsFunc(path[1:], func(n *node) bool { return slices.Contains(p.ingresses, n) })
	return o.complies(p, path) && (!o.symmetric(p) || !intercepted && o.complies(p.answer(), reversed(path)))
}

// checkPolicy checks P3 for one walk. Packets are not watched within one router.
func (o *oracle) checkPolicy(n *node, p packet, k walk) {
	if len(k.path) == 1 {
		return
	}
	enters := slices.Contains(p.ingresses, n)
	for _, r := range applicable(o.policy, p) {
		switch {
		case len(r.From) > 0 && (!enters || !slices.Contains(r.From, n.name)):
			// Only the router that is named is sure to know its sources from the start.
		case r.Deny, touches(k.path, r), enters && k.ending == delivered && !passes(k.path, r):
			o.failf("P3: %v breaks %+v: %v", p, *r, k)
		}
	}
}

// checkWholePath checks the requirements that hold at rest.
func (o *oracle) checkWholePath(p packet, k walk) {
	if !o.complies(p, k.path) {
		o.failf("at rest, %v breaks the policy: %v", p, k)
	}
	answer, far := p.answer(), k.path[len(k.path)-1]
	if !o.symmetric(p) || o.denied(answer) || len(p.owners)+len(p.ingresses) > 2 {
		return
	}
	if back := answer.follow(far); back.ending != delivered || !slices.Equal(back.path, reversed(k.path)) {
		o.failf("at rest, %v is %v, but its answer is %v", p, k, back)
	}
}

// verdicts returns those that a router may give to a plane's path that delivers.
func (o *oracle) verdicts(p packet, path []*node) []verify.Verdict {
	switch {
	case o.denied(p):
		return []verify.Verdict{verify.Violation}
	case len(path) == 1:
		return []verify.Verdict{verify.OK}
	case !o.sends(path[0], p) || o.follows(p) || o.claimed(p) && len(p.ingresses) > 1:
		// It depends on the claims, which are checked by where the packets go.
		return []verify.Verdict{verify.OK, verify.Violation}
	case o.allows(p, path):
		return []verify.Verdict{verify.OK}
	}
	return []verify.Verdict{verify.Violation}
}
