package channel

import "time"

const (
	// patience, in intervals, is the deadline of a switch that has yet to connect. It is
	// also that of one of ours, whose neighbours would have reported a cut.
	patience = 3
	// A deadline is at least this many round trips, so that it stretches under load.
	deadlineRTTs = 4
	// A switch that has been seen to flood has this fraction of an interval.
	doubtedDivisor = 4
	// retransmission is allowed for TCP at both ends, once a path works again.
	retransmission = 3 * time.Second
)

// deadline returns when a node will have been silent for too long, or zero if nothing
// is expected of it.
func (a *App) deadline(n *node) time.Time {
	if n.unmoved || n.moving || len(n.inUse().hops) == 0 || a.fongen() && !n.attached {
		return time.Time{}
	}
	if !n.ready() {
		return n.since.Add(a.intervals(patience))
	}
	if n.sw.Owed().IsZero() {
		return time.Time{}
	}
	limit := a.c.Interval
	if n.mending {
		limit = seconds(missedRenewals*n.sw.Period()).Duration() + retransmission
	} else if n.doubted {
		limit /= doubtedDivisor
	} else if !n.foreign {
		limit *= patience
	}
	return n.awaitedSince().Add(max(limit, min(deadlineRTTs*n.sw.RTT(), a.intervals(2*patience))))
}

func (n *node) awaitedSince() time.Time {
	if n.ready() && n.sw.Owed().After(n.since) {
		return n.sw.Owed()
	}
	return n.since
}

// watch applies the nearest-link rule (Fongen VII-C): a switch that misses its deadline
// is taken to have lost the link to its parent. Unlike the paper we first ask the
// parent, so that one fault or one slow switch does not move all those below it.
func (a *App) watch(n *node) {
	if n.ready() && n.sw.Heard().After(n.since) {
		if n.mending && !n.broken {
			n.mending = false
			a.renew(n)
		}
		if n.doubted = false; !n.lost.IsZero() {
			n.lost, a.unplanned = time.Time{}, true
			if n.uplink != nil {
				n.uplink.failed = time.Time{}
			}
		}
	}
	if !a.c.Due(a.deadline(n)) {
		return
	}
	hops := n.inUse().hops
	quiet := func(h hop) bool { return h.node.ready() && !h.node.sw.Heard().After(n.awaitedSince()) }
	if quiet(hops[len(hops)-1]) {
		for _, h := range hops {
			if quiet(h) {
				h.node.sw.Ping()
				a.c.Due(a.deadline(h.node))
			}
		}
		return
	}
	a.Counters.Missed++
	if n.since, n.doubted = a.c.Now(), false; len(n.trusted.hops) == 0 {
		if n.lost.IsZero() {
			a.c.Log.Warn("a switch has missed its deadline", "switch", a.name(n))
		}
		n.lost, n.uplink.failed = a.c.Now(), a.c.Now()
	}
	a.interrupt(n)
	a.disrupt(func(h hop) bool { return h.node == n })
}
