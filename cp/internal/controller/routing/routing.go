// Package routing is the application that routes IPv4 and IPv6: along weighted shortest
// paths, and within the policy.
//
// A book of rules, which depends only on prefixes and policy, sorts packets into
// treatments. A plan gives each treatment an action on each switch, and depends on the
// links too. A switch is sent the difference between the plan that it has and the latest.
package routing

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/policy"
)

const (
	// Good news waits at least this fraction of an interval for more. Bad news does not wait.
	gatherDivisor = 20
	// Inherited flows are left alone while the view is incomplete, until it has not grown
	// for settleQuiet intervals, or for settleLimit in all.
	settleQuiet = 10
	settleLimit = 60
	// A switch's first flows wait this many intervals at most for its own links.
	linkPatience = 2
	// After this many rules the other switches wait for the next step, so that large
	// tables do not keep the controller from its heartbeats.
	stepRules = 50_000
)

// An App is the application.
type App struct {
	c *controller.Controller
	// inBand is the controller's address, if its channel is in band.
	inBand  netip.Addr
	policy  []policy.Requirement
	members map[*controller.Switch]*member
	plan    *plan

	// replanAt is when the next plan is due. Rebook is whether it needs a new book, and
	// gained whether anything but the loss of links has happened.
	replanAt       time.Time
	rebook, gained bool
	// The view has been growing until it last grew. Settling is since when flows have been left alone.
	growing, grew, settling time.Time
	failure                 error
	plans                   uint64
}

// A member is what is known of one switch.
type member struct {
	name     ident.Router
	prefixes []netip.Prefix
	// written is the plan that its flows follow. If that is nil, it has those in found.
	written *plan
	found   []openflow.FlowStats
	sendsBy map[openflow.PortNo]bool
	ready   time.Time
}

// New returns the application for a controller with that bootstrap.
func New(c *controller.Controller, bootstrap inband.Bootstrap) *App {
	a := &App{c: c, members: map[*controller.Switch]*member{}, plan: &plan{book: new(book), graph: new(graph)}}
	if bootstrap != inband.None {
		a.inBand = c.Address.Addr()
	}
	return a
}

// SetPolicy replaces the policy. It takes effect at the next step.
func (a *App) SetPolicy(requirements []policy.Requirement) {
	a.policy, a.rebook, a.gained, a.replanAt = requirements, true, true, a.c.Now()
}

// Handle takes an event.
func (a *App) Handle(e controller.Event) {
	switch e := e.(type) {
	case controller.Ready:
		m, known := a.members[e.Switch]
		if !known {
			m = new(member)
			a.members[e.Switch], a.rebook = m, true
		}
		m.adopt(e.Flows)
		m.ready = a.c.Now()
		if !known && len(m.found) > 0 && a.settling.IsZero() {
			a.settling = a.c.Now()
		}
		a.describe(e.Switch)
	case controller.Described:
		a.describe(e.Switch)
	case controller.Forgotten:
		delete(a.members, e.Switch)
		a.rebook = true
		a.gain()
	case controller.LinkChanged:
		if e.Link.Up {
			a.gain()
			return
		}
		// A medium that was shared may now be one link's own.
		a.gained = a.gained || len(e.Link.Ends[0].Links())+len(e.Link.Ends[1].Links()) > 2
		a.replanAt = a.c.Now()
	}
}

// adopt takes the flows that a switch has been found with.
func (m *member) adopt(flows []openflow.FlowStats) {
	m.written, m.found, m.sendsBy = nil, nil, map[openflow.PortNo]bool{}
	for _, f := range flows {
		if f.Cookie != controller.CookieRouting {
			continue
		}
		m.found = append(m.found, f)
		for _, instruction := range f.Instructions {
			apply, _ := instruction.(openflow.ApplyActions)
			for _, action := range apply.Actions {
				if out, ok := action.(openflow.Output); ok {
					m.sendsBy[out.Port] = true
				}
			}
		}
	}
}

func (a *App) describe(sw *controller.Switch) {
	if m := a.members[sw]; m.name != sw.Name || !slices.Equal(m.prefixes, sw.Prefixes) {
		m.name, m.prefixes, a.rebook = sw.Name, sw.Prefixes, true
	}
	a.gain()
}

// gain takes good news. Each plan costs a packet to every switch, so the longer that
// news keeps coming, as it does from cold, the more of it is gathered into one.
func (a *App) gain() {
	now, interval := a.c.Now(), a.c.Interval
	if now.Sub(a.grew) > interval {
		a.growing = now
	}
	if a.gained, a.grew = true, now; a.replanAt.IsZero() {
		a.replanAt = now.Add(min(interval/gatherDivisor+now.Sub(a.growing), interval))
	}
}

// Step plans if that is due, and writes the plan to the switches.
func (a *App) Step() {
	if !a.settling.IsZero() && a.settled() {
		a.settling = time.Time{}
	}
	if a.c.Due(a.replanAt) {
		a.replan()
	}
	if !a.replanAt.IsZero() {
		return
	}
	work := 0
	for _, sw := range a.c.Switches() {
		if work > stepRules {
			a.c.Due(a.c.Now().Add(time.Millisecond))
			return
		}
		if m := a.members[sw]; sw.Ready() && m.written != a.plan && (m.written != nil || a.mayReconcile(sw, m)) {
			work += a.plan.write(sw, m)
		}
	}
}

// mayReconcile reports whether enough is known to write a switch's whole table. It may be
// forwarding by flows that are better than a plan for part of the network.
func (a *App) mayReconcile(sw *controller.Switch, m *member) bool {
	return a.settling.IsZero() && a.failure == nil && a.explored(sw, m)
}

// explored reports whether a switch's links are known, or have had their time.
func (a *App) explored(sw *controller.Switch, m *member) bool {
	return !slices.ContainsFunc(sw.Ports(), (*controller.Port).Unexplored) || a.c.Due(m.ready.Add(linkPatience*a.c.Interval))
}

func (a *App) replan() {
	b := a.plan.book
	if a.rebook {
		// A book that is too large leaves the last one in force.
		var fresh *book
		if fresh, a.failure = newBook(a.c.Switches(), a.policy, a.inBand); a.failure != nil {
			a.c.Log.Error("cannot write the policy as flows", "error", a.failure)
		} else {
			b = fresh
		}
	}
	former := a.plan
	if a.gained {
		former = nil
	}
	a.plan = newPlan(b, newGraph(a.c.Switches()), former)
	a.replanAt, a.rebook, a.gained = time.Time{}, false, false
	a.plans++
}

// settled reports whether the view is whole enough to judge inherited flows by. It is
// whole when each port that they send by has a link or is down, since then they lead
// only to switches that are known.
func (a *App) settled() bool {
	if a.c.Due(a.grew.Add(settleQuiet*a.c.Interval)) || a.c.Due(a.settling.Add(settleLimit*a.c.Interval)) {
		return true
	}
	return !slices.ContainsFunc(a.c.Switches(), func(sw *controller.Switch) bool {
		m := a.members[sw]
		if len(m.found) == 0 {
			return !a.explored(sw, m)
		}
		return slices.ContainsFunc(sw.Ports(), func(p *controller.Port) bool { return m.sendsBy[p.No] && p.Unexplored() })
	})
}

// Report adds the metrics and problems.
func (a *App) Report(r *controller.Report) {
	r.Measure("routing_rules", "Matches for which a switch may have a data flow.", float64(len(a.plan.book.treatmentOf)))
	r.Measure("routing_plans_total", "Times that data paths were computed.", float64(a.plans))
	r.Measure("routing_unmet", "Sets of packets that have no path within the policy.", float64(a.plan.unmet()))
	if a.failure != nil {
		r.Complain("the policy is not in force: %v", a.failure)
	}
	if m := a.plan.book.omitted; m.Dst.IsValid() {
		r.Complain("the flows leave out the policy for %s, which names the controller's own address", m)
	}
	if !a.settling.IsZero() {
		r.Complain("the view is being rebuilt, and the flows that were found are left as they are")
	}
}
