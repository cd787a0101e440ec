package kernel

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/wake"
)

const (
	// gather is how long upkeep lets events accumulate. It also paces a fight with
	// another program, and lets `ip route flush` see its table empty and stop.
	gather = 20 * time.Millisecond

	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 30 * time.Second

	// maxRouteEvents is how many events are undone one by one. More take an audit.
	maxRouteEvents = 4096
)

// jobs is a set of kinds of upkeep.
type jobs uint8

const (
	jobSysctls jobs = 1 << iota
	jobSources
	jobRules
	jobRoutes
	jobRetry
	jobNftables
	// rtnetlinkJobs make up for lost events.
	rtnetlinkJobs = jobNftables - 1
)

// A routeEvent is someone else's change to one of our tables.
type routeEvent struct {
	route rtnl.Route
	added bool
}

// pending is the upkeep that is waiting.
type pending struct {
	// now is due at once, and later after the back-off.
	now, later jobs
	events     []routeEvent
	// cause is why work was postponed, unless it is remembered elsewhere.
	cause error
}

// An agenda hands work to the keeper.
type agenda struct {
	mu      sync.Mutex
	pending pending
	wake    chan struct{}
}

func (a *agenda) edit(change func(*pending)) {
	a.mu.Lock()
	change(&a.pending)
	a.mu.Unlock()
	wake.Up(a.wake)
}

func (k *Kernel) request(j jobs) { k.agenda.edit(func(p *pending) { p.now |= j }) }

func (a *agenda) postpone(j jobs, cause error) {
	a.edit(func(p *pending) {
		p.later |= j
		if cause != nil {
			p.cause = cause
		}
	})
}

func (a *agenda) note(e routeEvent) {
	a.edit(func(p *pending) {
		if len(p.events) < maxRouteEvents {
			p.events = append(p.events, e)
		} else {
			p.now |= jobRoutes
		}
	})
}

func (a *agenda) take() pending {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := a.pending
	a.pending = pending{}
	return p
}

// keep does the upkeep until ctx ends. No timer runs unless something has failed.
func (k *Kernel) keep(ctx context.Context) {
	var (
		postponed jobs
		alarm     <-chan time.Time
		backoff   = firstBackoff
	)
	for {
		var due jobs
		select {
		case <-ctx.Done():
			return
		case <-alarm:
			due, postponed, alarm = postponed, 0, nil
		case <-k.agenda.wake:
			if !rtnl.Pause(ctx, gather) {
				return
			}
		}
		p := k.agenda.take()
		k.work(ctx, due|p.now, p.events)
		if p.cause != nil {
			k.log.Warn("keeping the kernel's routes failed, and will be retried", "error", p.cause)
			k.board.post(topicUpkeep, "keeping the kernel's routes: "+p.cause.Error())
		}
		postponed |= p.later
		switch {
		case postponed != 0 && alarm == nil:
			alarm, backoff = time.After(backoff), min(2*backoff, maxBackoff)
		case k.settled(postponed):
			postponed, alarm, backoff = 0, nil, firstBackoff
			k.board.post(topicUpkeep)
		}
	}
}

// settled reports whether nothing is left to try again.
func (k *Kernel) settled(postponed jobs) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.agenda.mu.Lock()
	defer k.agenda.mu.Unlock()
	return len(k.failed) == 0 && (postponed|k.agenda.pending.later)&^jobRetry == 0
}

func (k *Kernel) work(ctx context.Context, due jobs, events []routeEvent) {
	before := k.Status()
	var err error
	if due&jobRules != 0 {
		err = k.auditRules(ctx, true)
		k.suspectIndex()
	}
	if due&jobNftables != 0 {
		k.restoreNftables()
	}
	k.undo(events)
	if due&jobSysctls != 0 {
		k.sysctls.enforce(&k.board)
	}
	if due&jobSources != 0 {
		err = errors.Join(err, k.checkSources(ctx))
	}
	if due&jobRetry != 0 {
		k.retry(ctx)
	}
	if due&jobRoutes != 0 {
		err = errors.Join(err, rtnl.Retry(ctx, func() error { return k.auditRoutes(ctx) }))
	}
	if err != nil {
		k.agenda.postpone(due, err)
	}
	if n := k.Status().Restored - before.Restored; n > 0 {
		k.log.Info("restored routes and rules that had been changed", "count", n)
	}
}
