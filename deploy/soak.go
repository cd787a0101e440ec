package deploy

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/sandbox"
	"github.com/magnalium/magnalium/deploy/internal/soak"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/option"
)

// SoakOptions mirror the arguments of "magnalium soak". Zero stands for the default.
type SoakOptions struct {
	Topology  string
	Duration  time.Duration
	Seed      uint64
	Hello     time.Duration
	Bootstrap sdn.Bootstrap
}

// Soak breaks a network at random under traffic and a policy, in namespaces of its own
// as Demo does. It fails if the routers break a promise, and the report says which.
func Soak(ctx context.Context, o SoakOptions, out Output) error {
	o.Topology, o.Duration = cmp.Or(o.Topology, "paper"), cmp.Or(o.Duration, time.Minute)
	if o.Duration < time.Second || o.Duration > 7*24*time.Hour {
		return fmt.Errorf("--duration is %v, and must be from 1s to 168h", o.Duration)
	}
	if o.Hello != 0 && (o.Hello < 10*time.Millisecond || o.Hello > 10*time.Second) {
		return fmt.Errorf("--hello is %v, and must be from 10ms to 10s", o.Hello)
	}
	g, err := topology.Load(o.Topology)
	if err != nil {
		return err
	}
	s, err := soak.New(soak.Options{
		Graph: g, Settings: lab.Settings{Hello: o.Hello, Bootstrap: o.Bootstrap},
		Duration: o.Duration, Seed: o.Seed, Binary: sandbox.Self, Log: out.logger(),
	})
	if err != nil {
		return err
	}
	return sandboxed(ctx, o.args(), out, func() error {
		report, err := s.Run(ctx)
		if report.Policy == nil {
			return err
		}
		if report.Failure != nil {
			err = fmt.Errorf("the soak with seed %d has failed (%s)", o.Seed, report.Failure.Kind)
		}
		if out.JSON {
			return cmp.Or(out.encoder().Encode(report), err)
		}
		_, printErr := fmt.Fprint(out.Data, report)
		return cmp.Or(printErr, err)
	})
}

func (o SoakOptions) args() []string {
	args := option.Append([]string{"soak"}, "duration", o.Duration)
	args = option.Append(args, "seed", o.Seed)
	args = option.Append(args, "hello", o.Hello)
	args = option.Append(args, "bootstrap", o.Bootstrap)
	return append(args, "--", o.Topology)
}
