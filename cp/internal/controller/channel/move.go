package channel

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// A relayKey names a flow that one switch has for another.
type relayKey struct {
	at *node
	controller.FlowKey
}

type relay struct {
	relayKey
	flow openflow.FlowMod
}

// move brings a node's flows into line with its paths, making before it breaks. Relays
// match the port that a packet came by, so a new one draws no traffic until those
// before it send some. Hence the order: new relays, then those that turn traffic to
// them, then the node's own flows, and last the removal of the old. Each stage waits for
// barriers. With a broken path there is no traffic to spare, and the relays go at once.
func (a *App) move(n *node) {
	a.Counters.Moves++
	n.generation++
	n.unmoved, n.moving = false, true
	wanted := append(a.relays(n, n.path, priorityBootstrap), a.relays(n, n.trusted, priorityTrusted)...)
	if n.relays == nil {
		n.relays = map[relayKey]bool{}
	}
	turn := func() {
		for _, r := range wanted {
			n.place(r)
		}
		if n.broken || !n.ready() {
			n.prune(wanted)
		}
		n.await(n.inUse().hops, func() { a.arrive(n, wanted) })
	}
	if n.broken || !n.ready() || len(n.relays) == 0 {
		turn()
		return
	}
	var touched []hop
	for _, r := range wanted {
		if !n.relays[r.relayKey] && !r.draws(n) {
			n.place(r)
			touched = append(touched, hop{node: r.at})
		}
	}
	// A switch that is only on the fall-back path must not hold up the one in use.
	touched = slices.DeleteFunc(touched, func(h hop) bool {
		return !slices.ContainsFunc(n.inUse().hops, func(g hop) bool { return g.node == h.node })
	})
	n.await(touched, turn)
}

// draws reports whether a new relay would take traffic from the path in use, as one of
// CTIB's does where it lies over one of the bootstrap's.
func (r relay) draws(n *node) bool {
	under := r.relayKey
	under.Priority = priorityBootstrap
	return n.relays[under]
}

// arrive follows the news that a node's path is in place.
func (a *App) arrive(n *node, wanted []relay) {
	n.moving, n.broken, n.since = false, false, a.c.Now()
	if !n.ready() {
		a.replay(n)
		return
	}
	n.sw.Hold(time.Time{})
	a.renew(n)
	n.await([]hop{{node: n}}, func() { n.prune(wanted) })
}

// await calls next when the switches of the hops have acted on all that they were sent,
// unless the node's move has been overtaken by then.
func (n *node) await(hops []hop, next func()) {
	generation, left := n.generation, len(hops)+1
	done := func() {
		if left--; left == 0 && n.generation == generation {
			next()
		}
	}
	for _, h := range hops {
		if h.node.ready() {
			h.node.sw.Barrier(done)
		}
	}
	done()
}

func (n *node) place(r relay) {
	if n.relays[r.relayKey] = true; r.at.ready() {
		r.at.table.Set(r.flow)
	}
}

// prune removes the node's relays that are not wanted.
func (n *node) prune(wanted []relay) {
	stale := maps.Clone(n.relays)
	for _, r := range wanted {
		delete(stale, r.relayKey)
	}
	for _, key := range slices.SortedFunc(maps.Keys(stale), func(k, l relayKey) int {
		return cmp.Or(k.at.address.Compare(l.at.address), k.Compare(l.FlowKey))
	}) {
		if delete(n.relays, key); key.at.ready() {
			key.at.table.Delete(key.FlowKey)
		}
	}
}

// beat renews a node's flows. One that is not ours must first have answered: a renewal
// that was lost with its path would be retransmitted on the next, and turn the switch
// back to the dead port.
func (a *App) beat(n *node) {
	if n.foreign && n != a.root && a.config.Bootstrap == inband.Reactive {
		n.await([]hop{{node: n}}, func() { a.renew(n) })
	} else {
		a.renew(n)
	}
}

// renew sends a node the flows that expire, and so return it to flooding when it no
// longer hears from us. In the middle of a move they keep their old ports.
func (a *App) renew(n *node) {
	was := n.own
	if n != a.root && !n.moving && !n.unmoved {
		n.own = own{n.path.port, n.trusted.port}
	}
	if n.own.trusted != 0 {
		a.expiring(n, a.ownFlows(n, priorityTrusted, n.own.trusted)...)
	} else if was.trusted != 0 {
		for _, f := range a.ownFlows(n, priorityTrusted, was.trusted) {
			n.sw.Send(controller.Deletion(f))
		}
	}
	a.renewReactive(n, was)
}
