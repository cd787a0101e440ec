package deploy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/bench"
	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/sandbox"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/option"
)

// BenchOptions mirror the arguments of "magnalium bench". Zero stands for the default.
type BenchOptions struct {
	Topology           string
	Contenders, Faults []string
	Trials             int
	Seed               uint64
	Rate               int
	Hello, Patience    time.Duration
	Plot               string
}

// Bench runs the downtime experiment, in namespaces of its own as Demo does.
func Bench(ctx context.Context, o BenchOptions, out Output) error {
	run, err := o.check()
	if err != nil {
		return err
	}
	return sandboxed(ctx, o.args(), out, func() error {
		run.Binary, run.Log = sandbox.Self, out.logger()
		if o.Contenders == nil && !slices.Contains(run.Contenders, bench.FRR) {
			run.Log.Warn("FRR is left out", "why", lab.FindFRR())
		}
		// A plot that cannot be written must not be found out an hour later.
		plot := func(bench.Report) error { return nil }
		if o.Plot != "" {
			f, err := os.OpenFile(o.Plot, os.O_WRONLY|os.O_CREATE, 0o644)
			if err != nil {
				return err
			}
			f.Close()
			plot = func(r bench.Report) error { return os.WriteFile(o.Plot, []byte(r.Plot()), 0o644) }
		}
		report, err := bench.Run(ctx, run)
		switch {
		case len(report.Results) == 0:
			return err
		case out.JSON:
			return errors.Join(err, out.encoder().Encode(report), plot(report))
		}
		return errors.Join(err, report.WriteTable(out.Data), plot(report))
	})
}

func (o BenchOptions) check() (run bench.Options, err error) {
	run = bench.Options{Trials: cmp.Or(o.Trials, 30), Seed: o.Seed, Rate: cmp.Or(o.Rate, 5000), Hello: o.Hello, Patience: cmp.Or(o.Patience, 5*time.Second)}
	switch {
	case run.Trials < 1 || run.Trials > 10_000:
		return run, fmt.Errorf("--trials is %d, and must be from 1 to 10000", run.Trials)
	case run.Rate < 100 || run.Rate > 50_000:
		return run, fmt.Errorf("--rate is %d, and must be from 100 to 50000", run.Rate)
	case run.Patience < time.Second || run.Patience > time.Minute:
		return run, fmt.Errorf("--patience is %v, and must be from 1s to 1m", run.Patience)
	case o.Hello != 0 && (o.Hello < 10*time.Millisecond || o.Hello > 10*time.Second):
		return run, fmt.Errorf("--hello is %v, and must be from 10ms to 10s", o.Hello)
	}
	if run.Contenders, err = bench.Choose("contender", o.Contenders, bench.Contenders); err != nil {
		return run, err
	}
	if run.Faults, err = bench.Choose("fault", o.Faults, bench.Faults); err != nil {
		return run, err
	}
	if missing := lab.FindFRR(); missing != nil && slices.Contains(run.Contenders, bench.FRR) {
		if o.Contenders != nil {
			return run, missing
		}
		run.Contenders = slices.DeleteFunc(slices.Clone(run.Contenders), func(c bench.Contender) bool { return c == bench.FRR })
	}
	run.Graph, err = topology.Load(cmp.Or(o.Topology, "paper"))
	return run, err
}

func (o BenchOptions) args() []string {
	args := option.Append([]string{"bench"}, "contenders", strings.Join(o.Contenders, ","))
	args = option.Append(args, "faults", strings.Join(o.Faults, ","))
	args = option.Append(args, "trials", o.Trials)
	args = option.Append(args, "seed", o.Seed)
	args = option.Append(args, "rate", o.Rate)
	args = option.Append(args, "hello", o.Hello)
	args = option.Append(args, "patience", o.Patience)
	args = option.Append(args, "plot", o.Plot)
	return append(args, "--", cmp.Or(o.Topology, "paper"))
}
