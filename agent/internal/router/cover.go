package router

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/sweep"
	"github.com/magnalium/magnalium/internal/wire"
)

// calm is how long the assignments must stay as they are before a plane is spare.
const calm = time.Second

// cover knows how many planes it takes to cover every set. That rises with the move
// that needs it, and falls only after a survey of the assignments.
type cover struct {
	needed int
	// unsure is set until a survey has confirmed needed. Its next step is due then.
	unsure bool
	due    time.Time
	survey *survey
	// moved is set if an offer has changed since the last Settle.
	moved bool
}

// A survey goes through the assignments a slot at a time.
type survey struct {
	table  composer.Table
	left   sweep.Sweep
	needed int
}

// Needed returns how many of the planes, from the most preferred, cover every set.
// It is all of them if some set has no plane that is right. The others are spare.
func (r *Router) Needed() int { return r.work.cover.needed }

// needs returns how many planes a choice keeps from being spare.
func (r *Router) needs(step composer.Step, plane ident.Plane) int {
	switch rank := slices.Index(r.settings.Planes, plane); {
	case step == "", step == composer.Local, step == composer.Attached:
		return 0
	case rank >= 0 && (step == composer.Verified || step == composer.Claimed):
		return rank + 1
	}
	return len(r.settings.Planes)
}

// noteOffers has every plane needed while a path in use is weak: one may know a better.
func (r *Router) noteOffers(offers []wire.Entry[wire.Offer]) {
	r.work.cover.moved = true
	if slices.ContainsFunc(offers, func(e wire.Entry[wire.Offer]) bool { return e.Value.Weakness != paths.Sound }) {
		r.work.cover.needed = len(r.settings.Planes)
	}
}

func (r *Router) trackCover(now time.Time, moves []headerspace.Class[composer.Move]) {
	c := &r.work.cover
	if r.work.queue == nil {
		return
	}
	for _, m := range moves {
		c.needed = max(c.needed, r.needs(m.Value.To.Step, m.Value.To.Plane))
	}
	if len(moves) > 0 || c.moved {
		*c = cover{needed: c.needed, unsure: c.needed > 1, due: now.Add(calm)}
	}
	if c.unsure && !now.Before(c.due) {
		r.continueSurvey()
		c.due = now.Add(r.settings.Budget.Slot)
	}
	r.work.queue.SetNeeded(c.needed)
}

func (r *Router) continueSurvey() {
	c := &r.work.cover
	if c.survey == nil {
		c.survey = &survey{table: r.composer.Table(), left: sweep.Everything()}
	}
	s := c.survey
	s.left.Take(r.settings.Budget.Work, func(p *headerspace.Box) {
		if a := s.table.At(p); a.Weak {
			s.needed = len(r.settings.Planes)
		} else if a.Step != composer.Drop || !r.dropsByPolicy(p) {
			s.needed = max(s.needed, r.needs(a.Step, a.Plane))
		}
	})
	if s.left.IsOver() || s.needed >= c.needed {
		// A router that knows no other has nothing to cover, and needs every plane to begin.
		if s.needed > 0 {
			c.needed = s.needed
		}
		c.unsure, c.survey = false, nil
	}
}

// dropsByPolicy reports whether no plane of this router could get p's packets a route.
func (r *Router) dropsByPolicy(p *headerspace.Box) bool {
	owners := r.owners.Map()
	return owners.At(p).Value.IsEmpty() || r.policy.Avoided(p).Has(r.name) ||
		r.policy.Demand(p).Claimed() && !owners.AtMirror(p).Value.Has(r.name)
}

func (c *cover) deadline() (time.Time, bool) { return c.due, c.unsure }
