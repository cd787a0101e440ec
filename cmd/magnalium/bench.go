package main

import (
	"context"
	"time"

	"github.com/magnalium/magnalium/deploy"
)

// benchOptions is deploy.BenchOptions with its flags.
type benchOptions struct {
	Topology   string        `arg:"" optional:"" help:"A built-in network or a file, as for lab up (default: paper)."`
	Contenders []string      `placeholder:"NAME" help:"Some of sdn, olsr, composed (both, with repair off), repair (both, as by default) and frr (default: all)."`
	Faults     []string      `placeholder:"NAME" help:"Some of carrier, silent, router, cut-off, black-hole and loop (default: all)."`
	Trials     int           `placeholder:"N" help:"Of each contender under each fault (default: 30)."`
	Seed       uint64        `placeholder:"N" help:"Picks the pairs and the places of the faults."`
	Rate       int           `placeholder:"N" help:"Packets a second (default: 5000)."`
	Hello      time.Duration `placeholder:"DURATION" help:"Every contender's liveness interval (default: 50ms, or 300ms above 20 routers)."`
	Patience   time.Duration `placeholder:"DURATION" help:"How long an outage may last before it counts as never ending (default: 5s)."`
	Plot       string        `placeholder:"FILE" help:"Write an SVG plot of all trials."`
}

type benchCmd struct {
	benchOptions
	jsonFlag
}

func (c *benchCmd) Run(ctx context.Context) error {
	return deploy.Bench(ctx, deploy.BenchOptions(c.benchOptions), c.output())
}
