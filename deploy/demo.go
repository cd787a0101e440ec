package deploy

import (
	"context"
	"fmt"

	"github.com/magnalium/magnalium/deploy/internal/demo"
	"github.com/magnalium/magnalium/deploy/internal/sandbox"
)

// Demo breaks a small network in several ways while packets cross it, and
// reports what happened. It fails if the agents break a promise.
//
// It runs `magnalium demo` again in namespaces that vanish with that process,
// so it needs no root where user namespaces are allowed. If that process fails
// and says why, the error has no text, and a method ExitCode() int.
func Demo(ctx context.Context, out Output) error {
	return sandboxed(ctx, []string{"demo"}, out, func() error { return runDemo(ctx, out) })
}

func runDemo(ctx context.Context, out Output) error {
	show, log := func(demo.Scene) {}, out.logger()
	if !out.JSON {
		fmt.Fprint(out.Data, demo.Introduction)
		// The scenes are progress enough.
		show, log = func(s demo.Scene) { fmt.Fprintf(out.Data, "\n%s\n", s) }, nil
	}
	report, err := demo.Run(ctx, sandbox.Self, log, show)
	if err != nil || !out.JSON {
		return err
	}
	return out.encoder().Encode(report)
}
