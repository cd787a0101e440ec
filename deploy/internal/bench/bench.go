// Package bench is the downtime experiment of the Magnalium paper's section IV: it
// breaks the path of a stream of packets, and measures how long none arrives.
package bench

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/deploy/internal/topology"
)

const (
	upLimit = 10 * time.Minute
	// steady is how long packets must arrive without a gap for an outage to be over.
	steady = 300 * time.Millisecond
	// cutOffTime outlasts the control flows and both sides' patience.
	cutOffTime = 15 * time.Second
	// restLimit bounds the wait for a network to be as it was before a trial.
	restLimit = 2 * time.Minute
	// maxDraws bounds the search for a pair whose path the fault can strike.
	maxDraws = 1000
)

// Options say what to measure. All must be set, except Hello.
type Options struct {
	Graph      *topology.Graph
	Contenders []Contender
	Faults     []Fault
	Trials     int
	Seed       uint64
	// Rate is in packets a second.
	Rate  int
	Hello time.Duration
	// Patience is how long an outage may last before it counts as never ending.
	Patience time.Duration
	Binary   string
	Log      *slog.Logger
}

// Run builds the network for each contender in turn, and puts it through the trials.
// It needs the privileges of a lab. An error ends the trials of one contender, and the
// report keeps those before it.
func Run(ctx context.Context, o Options) (report Report, err error) {
	report = Report{Routers: len(o.Graph.Routers), Links: len(o.Graph.Links), Rate: o.Rate, Seed: o.Seed}
	for _, c := range o.Contenders {
		faults := slices.DeleteFunc(slices.Clone(o.Faults), func(f Fault) bool { return f.needsController() && !c.hasController() })
		if len(faults) == 0 {
			continue
		}
		if failed := report.measure(ctx, o, c, faults); failed != nil {
			if err = errors.Join(err, fmt.Errorf("%s: %w", c.Title(), failed)); ctx.Err() != nil {
				break
			}
		}
	}
	return report, err
}

func (r *Report) measure(ctx context.Context, o Options, c Contender, faults []Fault) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	o.Log.Info("starting", "contender", c)
	started := time.Now()
	l, err := c.up(ctx, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, l.Down()) }()
	r.Hello = l.Hello
	s := Standing{Contender: c, UpSeconds: time.Since(started).Seconds()}
	patient, stop := context.WithTimeout(ctx, restLimit)
	defer stop()
	if err := lab.Await(patient, func() error { return c.ready(patient, l) }); err != nil {
		return err
	}
	if s.IdleCores, err = awaitIdle(ctx); err != nil {
		return err
	}
	r.Contenders = append(r.Contenders, s)
	for _, f := range faults {
		trials, err := runAll(ctx, l, o, f, s)
		if len(trials) > 0 {
			r.Results = append(r.Results, summarise(c, f, trials))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func runAll(ctx context.Context, l *lab.Lab, o Options, f Fault, s Standing) (trials []Trial, err error) {
	for i := range o.Trials {
		// Each trial has a source of its own, so all contenders get the same pairs.
		random := rand.New(rand.NewPCG(o.Seed, uint64(slices.Index(Faults, f))<<32|uint64(i)))
		t, err := run(ctx, l, o, f, s, random)
		if err != nil {
			return trials, fmt.Errorf("%s, trial %d: %w", f, i+1, err)
		}
		o.Log.Info("trial", "contender", s.Contender, "fault", f, "number", i+1, "at", t.At, "ms", t.DowntimeMS, "lost", t.Lost, "recovered", t.Recovered, "lost_on_return", t.LostOnReturn)
		trials = append(trials, t)
	}
	return trials, nil
}

// draw picks a pair, and a place on its path.
func draw(ctx context.Context, l *lab.Lab, f Fault, random *rand.Rand) (lab.Path, blow, error) {
	ctx, cancel := context.WithTimeout(ctx, restLimit)
	defer cancel()
	for range maxDraws {
		from, to := l.Routers[random.IntN(len(l.Routers))], l.Routers[random.IntN(len(l.Routers))]
		place := rand.New(rand.NewPCG(random.Uint64(), 0))
		if from == to || !joined(l, from.Name, to.Name, none) || !joined(l, from.Name, l.Controller.Router, none) {
			continue
		}
		var path lab.Path
		err := lab.Await(ctx, func() (err error) {
			path, err = l.Path(string(from.Name), string(to.Name), lab.IPv4)
			return err
		})
		if err != nil {
			return nil, blow{}, err
		}
		if b, ok := f.aim(l, path, place); ok {
			return path, b, nil
		}
	}
	return nil, blow{}, errors.New("the topology has no place where it could survive this fault: it needs a cycle")
}

func none(lab.Link) bool { return false }

func run(ctx context.Context, l *lab.Lab, o Options, f Fault, s Standing, random *rand.Rand) (t Trial, err error) {
	path, b, err := draw(ctx, l, f, random)
	if err != nil {
		return t, err
	}
	from, to := string(path[0]), string(path[len(path)-1])
	t = Trial{Path: path, At: b.at}
	if s.Contender == Composed && (f == Carrier || f == Silent) {
		if t.Planes, err = overlap(ctx, l, path, b.hop); err != nil {
			return t, err
		}
	}
	watch := func(cold bool, change func() error, until func(*probe.Probe) error) (probe.Result, error) {
		ctx, cancel := context.WithTimeout(ctx, restLimit)
		defer cancel()
		limit := o.Rate * int((restLimit+f.hold()+o.Patience)/time.Second)
		stream, err := probe.Start(ctx, l, from, to, probe.Options{Rate: o.Rate, Limit: limit, Paced: true, Cold: cold})
		if err != nil {
			return probe.Result{}, err
		}
		if !cold {
			err = stream.Flowing(ctx, o.Rate/20)
		}
		if err == nil {
			err = change()
		}
		if err == nil {
			err = until(stream)
		}
		result, stopErr := stream.Stop()
		return result, errors.Join(err, stopErr)
	}

	during, err := watch(false, b.apply, func(stream *probe.Probe) error {
		ctx, cancel := context.WithTimeout(ctx, f.hold()+o.Patience+steady)
		defer cancel()
		t.Recovered = stream.Steady(ctx, stream.Sent()+packets(f.hold(), o.Rate), packets(steady, o.Rate)) == nil
		// A plane that is still at work may yet lose more.
		if t.Recovered {
			_ = awaitLull(ctx, s.IdleCores) // A network that stays busy has recovered all the same.
		}
		return nil
	})
	if err != nil {
		return t, err
	}
	t.Sent, t.Lost, t.DowntimeMS = during.Sent, during.Lost, milliseconds(during.Downtime)

	after, err := watch(!t.Recovered, b.undo, func(*probe.Probe) error { return awaitRest(ctx, l, s, path) })
	if t.Recovered {
		t.LostOnReturn = after.Lost
	}
	return t, err
}

func packets(d time.Duration, rate int) int { return int(d.Seconds() * float64(rate)) }

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
