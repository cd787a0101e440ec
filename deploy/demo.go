package deploy

import (
	"context"
	"fmt"

	"github.com/magnalium/magnalium/deploy/internal/demo"
)

// Demo breaks a small network in several ways while packets cross it, and
// reports what happened. It fails if the agents break a promise.
//
// It runs `magnalium demo` again in namespaces that vanish with that process,
// so it needs no root where user namespaces are allowed. If that process fails
// and says why, the error has no text, and a method ExitCode() int.
func Demo(ctx context.Context, out Output) error {
	if !demo.InSandbox() {
		args := []string{"demo"}
		if out.JSON {
			args = append(args, "--json")
		}
		return demo.Sandbox(ctx, args, out.Data, out.Progress)
	}
	if err := demo.Furnish(); err != nil {
		return err
	}
	show, log := func(demo.Scene) {}, out.logger()
	if !out.JSON {
		fmt.Fprint(out.Data, demo.Introduction)
		// The scenes are progress enough.
		show, log = func(s demo.Scene) { fmt.Fprintf(out.Data, "\n%s\n", s) }, nil
	}
	report, err := demo.Run(ctx, demo.Self, log, show)
	switch {
	case ctx.Err() != nil:
		// A terminal interrupts both processes, and the outer one reports it.
		return demo.ExitError(1)
	case err != nil || !out.JSON:
		return err
	}
	return out.encoder().Encode(report)
}
