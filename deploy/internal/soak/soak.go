// Package soak runs real routers under traffic and a policy while it breaks them at
// random, and fails at the first promise that they do not keep.
package soak

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/ident"
)

const (
	preferred, second = "sdn", "olsr"

	// A soak is a number of acts, each of which ends in a rest.
	fewestActs, usualAct = 4, 2 * time.Minute
	// mostStanding bounds the faults that overlap.
	mostStanding = 4
)

var families = []lab.Family{lab.IPv4, lab.IPv6}

// Options shape a soak.
type Options struct {
	Graph *topology.Graph
	// Settings must leave the planes to the lab.
	Settings lab.Settings
	// Duration is the time under faults. The rests come on top of it.
	Duration time.Duration
	Seed     uint64
	// Binary is the magnalium that the routers run.
	Binary string
	// Log gets progress, unless it is nil.
	Log *slog.Logger
}

// A Soak is a network, its policy and what has been done to it.
type Soak struct {
	options Options
	plan    *lab.Plan
	policy  policy
	// mortal holds the routers whose processes may be killed at any time.
	mortal []ident.Router
	// patience bounds each wait for the routers.
	patience time.Duration

	lab       *lab.Lab
	processes *processes
	journal   journal
}

// New plans a soak, or says why the topology cannot have one. It needs no privileges.
func New(o Options) (*Soak, error) {
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	o.Settings.Name, o.Settings.Planes = "soak", []string{preferred, second}
	if slices.Max(o.Graph.Parts()) > 1 {
		return nil, errors.New("a soak needs a topology in one part, since the controller must reach every router")
	}
	plan, err := lab.NewPlan(o.Graph, o.Settings)
	if err != nil {
		return nil, err
	}
	s := &Soak{options: o, plan: plan, patience: 2 * time.Minute}
	random := rand.New(rand.NewPCG(o.Seed, 0))
	if s.policy, err = choosePolicy(o.Graph, plan, random); err != nil {
		return nil, err
	}
	plan.Policy = s.policy.requirements()
	// The waypoint comes first, since a claim has most to fear from its restart.
	s.mortal = []ident.Router{s.policy.waypoint}
	for _, i := range random.Perm(len(plan.Routers)) {
		if name := plan.Routers[i].Name; name != s.policy.waypoint {
			s.mortal = append(s.mortal, name)
		}
	}
	s.mortal = slices.DeleteFunc(s.mortal, func(r ident.Router) bool { return r == plan.Controller.Router })[:len(plan.Routers)/2]
	s.journal.report = Report{Seed: o.Seed, Policy: plan.Policy, Faults: map[string]int{}, Packets: map[string]Packets{}}
	return s, nil
}

// Run builds the network, soaks it and removes it. It needs the privileges of a lab.
// What the routers do wrong is the report's Failure, and the error is for all else.
func (s *Soak) Run(ctx context.Context) (Report, error) {
	if err := s.up(ctx); err != nil {
		return Report{}, err
	}
	err := s.underTraffic(ctx, s.play)
	if ctx.Err() != nil {
		return Report{}, errors.Join(context.Cause(ctx), s.lab.Down())
	}
	// A crash is the likely cause of whatever else went wrong.
	return s.journal.finish(cmp.Or(s.processes.check(), err)), s.lab.Down()
}

func (s *Soak) up(ctx context.Context) (err error) {
	if s.lab, err = lab.Up(ctx, s.plan, lab.Options{Binary: s.options.Binary, Log: s.options.Log}); err != nil {
		return err
	}
	s.journal.start = time.Now()
	if s.processes, err = watch(ctx, s.lab); err != nil {
		return errors.Join(err, s.lab.Down())
	}
	return nil
}

// play runs the acts. The controller's router is mortal in the first quarter only, and
// one more act warms it up. From then on the spared processes must not grow.
func (s *Soak) play(ctx context.Context) error {
	acts := max(fewestActs, int(s.options.Duration/usualAct))
	for n := 1; n <= acts; n++ {
		if err := s.act(ctx, n, n <= acts/4, s.options.Duration/time.Duration(acts)); err != nil {
			return err
		}
		s.journal.note("every fault is undone")
		began := time.Now()
		if err := s.checkRoutes(ctx); err != nil {
			return err
		}
		s.journal.report.Rests++
		s.options.Log.Info("the routes are right", "act", n, "of", acts, "faults", s.journal.report.faults(), "after", time.Since(began).Round(time.Millisecond))
		if n > acts/4 {
			if err := s.checkGrowth(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// act makes and undoes faults for a time, and leaves none standing. Its choices depend
// on the seed and its number alone, so a slower machine only gets less far through them.
func (s *Soak) act(ctx context.Context, number int, early bool, length time.Duration) error {
	d := dealer{Soak: s, random: rand.New(rand.NewPCG(s.options.Seed, uint64(number))), early: early}
	var standing []fault
	undo := func(which func(fault) bool) error {
		for i := slices.IndexFunc(standing, which); i >= 0; i = slices.IndexFunc(standing, which) {
			if err := s.step(ctx, "undo: "+standing[i].String(), standing[i].undo); err != nil {
				return err
			}
			standing = slices.Delete(standing, i, i+1)
		}
		return nil
	}
	for end := time.Now().Add(length); time.Now().Before(end); {
		// The more faults stand, the likelier it is that one ends.
		if i := d.random.IntN(mostStanding); i < len(standing) {
			if err := undo(standing[i].clashes); err != nil {
				return err
			}
		} else {
			f := d.deal()
			if err := undo(f.clashes); err != nil {
				return err
			}
			if err := s.step(ctx, f.String(), f.apply); err != nil {
				return err
			}
			s.journal.report.Faults[f.kind]++
			standing = append(standing, f)
		}
		if err := sleep(ctx, min(d.interval(), time.Until(end))); err != nil {
			return err
		}
	}
	return undo(func(fault) bool { return true })
}

func (s *Soak) step(ctx context.Context, what string, do func(context.Context) error) error {
	if err := s.processes.check(); err != nil {
		return err
	}
	s.journal.note(what)
	if err := s.patiently(ctx, do); err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	return nil
}

func (s *Soak) patiently(ctx context.Context, do func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, s.patience, fmt.Errorf("not within %v", s.patience))
	defer cancel()
	return do(ctx)
}

// await is lab.Await within the soak's patience.
func (s *Soak) await(ctx context.Context, check func(context.Context) error) error {
	return s.patiently(ctx, func(limited context.Context) error {
		return lab.Await(limited, func() error {
			// The last check must say what is wrong, and not that time is up.
			return s.patiently(ctx, check)
		})
	})
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return context.Cause(ctx)
}
