package main

import (
	"context"

	"github.com/magnalium/magnalium/deploy"
)

type demoCmd struct {
	jsonFlag
}

func (c *demoCmd) Run(ctx context.Context) error {
	return deploy.Demo(ctx, c.output())
}
