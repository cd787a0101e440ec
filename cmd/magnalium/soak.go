package main

import (
	"context"
	"time"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy"
)

// soakOptions is deploy.SoakOptions with its flags.
type soakOptions struct {
	Topology  string        `arg:"" optional:"" help:"A built-in network or a file, as for lab up (default: paper)."`
	Duration  time.Duration `placeholder:"DURATION" help:"The time under faults (default: 1m)."`
	Seed      uint64        `placeholder:"N" help:"Picks the policy and the faults."`
	Hello     time.Duration `placeholder:"DURATION" help:"The agents' liveness interval (default: 50ms, or 300ms above 20 routers)."`
	Bootstrap sdn.Bootstrap `placeholder:"NAME" help:"How the switches reach the controller: reactive, proactive or conform (default: reactive)."`
}

type soakCmd struct {
	soakOptions
	jsonFlag
}

func (c *soakCmd) Run(ctx context.Context) error {
	return deploy.Soak(ctx, deploy.SoakOptions(c.soakOptions), c.output())
}
