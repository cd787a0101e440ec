package main

import (
	"context"
	"fmt"

	"github.com/magnalium/magnalium/verify/offline"
)

type verifyCmd struct {
	File   string `arg:"" help:"A .fib file: \"link A B\", \"+ ROUTER PREFIX NEIGHBOUR|deliver|drop\" and \"- ROUTER PREFIX\" lines."`
	Strict bool   `help:"Fail if a loop or a black hole is left after the last update."`
	jsonFlag
}

func (c *verifyCmd) Run(ctx context.Context) error {
	r, err := offline.Verify(ctx, c.File)
	if err != nil {
		return err
	}
	if err := report(c.jsonFlag, r, r.String()); err != nil {
		return err
	}
	if c.Strict && len(r.Loops)+len(r.BlackHoles) > 0 {
		return fmt.Errorf("%s: loops: %d, black holes: %d", c.File, len(r.Loops), len(r.BlackHoles))
	}
	return nil
}
