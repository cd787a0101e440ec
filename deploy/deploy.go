// Package deploy runs networks of Magnalium agents on one Linux machine. Its
// calls are the lab, demo, bench and soak commands, and they expect the running program to be
// magnalium, which they start again for each router.
package deploy

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"slices"

	"github.com/magnalium/magnalium/deploy/internal/sandbox"
)

// Output says where a call reports. Neither writer may be nil.
type Output struct {
	// Data gets the result, and Progress whatever is said on the way to it.
	Data, Progress io.Writer
	// JSON makes the result one JSON document instead of text for people.
	JSON bool
}

// logger writes progress for a person who is watching, so it has no timestamps.
func (o Output) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(o.Progress, &slog.HandlerOptions{
		ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return a
		},
	}))
}

func (o Output) encoder() *json.Encoder {
	e := json.NewEncoder(o.Data)
	e.SetIndent("", "  ")
	e.SetEscapeHTML(false)
	return e
}

// sandboxed runs this program again with args, in namespaces that vanish with it. In
// that process, it calls run.
func sandboxed(ctx context.Context, args []string, out Output, run func() error) error {
	if !sandbox.Inside() {
		if out.JSON {
			args = slices.Insert(args, 1, "--json")
		}
		return sandbox.Run(ctx, args, out.Data, out.Progress)
	}
	if err := sandbox.Furnish(); err != nil {
		return err
	}
	err := run()
	if ctx.Err() != nil {
		// A terminal interrupts both processes, and the outer one reports it.
		return sandbox.ExitError(1)
	}
	return err
}
