// Package deploy runs networks of Magnalium agents on one Linux machine. Its
// calls are the lab and demo commands, and they expect the running program to be
// magnalium, which they start again for each router.
package deploy

import (
	"encoding/json"
	"io"
	"log/slog"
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
