package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/policy"
)

// absent is a router that policies name, but that no network has.
const absent ident.Router = "absent"

// randomPolicy returns a few requirements on the sampled packets, and has the
// oracle watch the answers to those too.
func (w *world) randomPolicy() []policy.Requirement {
	sampled := w.oracle.packets
	var all []policy.Requirement
	for i := range 1 + w.random.IntN(3) {
		p := sampled[0]
		if i > 0 {
			p = pick(w, sampled)
		}
		all = append(all, w.randomRequirement(p))
		w.oracle.packets = append(w.oracle.packets, p.answer())
	}
	return all
}

func (w *world) randomRequirement(p packet) policy.Requirement {
	for {
		r := policy.Requirement{Name: fmt.Sprint("r", w.random.IntN(1000))}
		if dst, _ := p.Dst.Prefix(p.Dst.BitLen() - 8*w.random.IntN(2)); w.chance(0.8) {
			r.Dst = []netip.Prefix{dst}
		}
		if src, _ := p.Src.Prefix(p.Src.BitLen() - 8); w.chance(0.2) {
			r.Src = []netip.Prefix{src}
		}
		if w.chance(0.5) {
			r.From = []ident.Router{pick(w, p.ingresses).name}
		}
		if w.chance(0.1) {
			r.From = append(r.From, absent)
		}
		if w.chance(0.6) {
			r.Proto = []headerspace.Proto{p.Proto}
			r.DPort = pick(w, [][]headerspace.Ports{nil, {{First: p.DPort, Last: p.DPort}}, {{First: p.DPort, Last: 65535}}})
		}

		// Waypoints are mostly on some plane's path, so that there is a way to comply.
		onPath := w.nodes
		if routes := p.routes(pick(w, p.ingresses), w.random.IntN(len(w.planes)), nil); len(routes) > 0 && len(routes[0]) > 2 {
			onPath = routes[0][1 : len(routes[0])-1]
		}
		for _, n := range onPath {
			if w.chance(0.6) && len(r.Via) < 2 {
				r.Via = append(r.Via, n.name)
			}
		}
		switch w.random.IntN(8) {
		case 0:
			r.Via, r.Deny = nil, true
		case 1, 2:
			r.Via, r.Avoid = nil, []ident.Router{pick(w, onPath).name}
		default:
			if w.chance(0.2) {
				r.Avoid = []ident.Router{pick(w, w.nodes).name}
			}
			if w.chance(0.2) {
				r.MaxHops = 2 + w.random.IntN(3)
			}
			r.Symmetric = w.chance(0.25)
		}
		if r.Check() == nil {
			return r
		}
	}
}

// impose gives every router a policy before it starts.
func (w *world) impose(all []policy.Requirement) {
	w.oracle.policy = all
	for _, n := range w.nodes {
		n.policy = all
	}
}

// reload checks a change of policy that reaches the routers one by one, some by a
// restart. What both policies require holds throughout, and the packets that the
// change leaves alone are not lost.
func reload(w *world) {
	o := &w.oracle
	kept, changed := o.policy, []policy.Requirement{w.randomRequirement(pick(w, o.packets))}
	next := slices.Concat(kept, changed)
	o.policy = next
	doubtful := slices.DeleteFunc(slices.Clone(o.packets), func(p packet) bool { return !o.doubtful(p) })
	o.policy = kept
	if w.chance(0.5) {
		kept, changed = kept[1:], append(changed, kept[0])
		next = next[1:]
	}
	restart := w.chance(0.3)
	o.noLoop = ""
	o.forbidLoss("a reload")
	if restart {
		// Routes from under another policy could break this one. And until a router has
		// heard whose sources are whose, from matches them all.
		for _, r := range next {
			r.From = nil
			changed = append(changed, r)
		}
	}
	for i, p := range o.packets {
		if len(applicable(changed, p))+len(applicable(changed, p.answer())) > 0 ||
			slices.ContainsFunc(doubtful, func(q packet) bool { return q.Packet == p.Packet }) {
			o.delivered[i] = nil
		}
	}
	o.policy = kept
	w.tell("the policy becomes %+v", next)
	span := pick(w, []time.Duration{time.Millisecond, 300 * time.Millisecond})
	for _, n := range w.nodes {
		w.after(w.upTo(span), func() {
			w.tell("%s reloads", n.name)
			if n.policy, o.disturbed = next, w.now; restart && w.chance(0.3) {
				n.start()
				return
			}
			a, settings := n.agent, n.settings()
			a.post(func() { a.router.Configure(w.now, settings) })
		})
	}
	w.run(span + 2*w.weather.spread + 50*time.Millisecond)
	o.policy = next
	o.check(nil)
}
