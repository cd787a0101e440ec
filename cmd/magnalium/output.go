package main

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"

	"github.com/magnalium/magnalium/deploy"
)

type jsonFlag struct {
	JSON bool `help:"Report as JSON."`
}

// report prints a document as JSON if that was asked for, and otherwise the text.
func report[D any](f jsonFlag, doc D, text string) error {
	if f.JSON {
		return json.NewEncoder(os.Stdout).Encode(doc)
	}
	_, err := fmt.Print(text)
	return err
}

func (f jsonFlag) output() deploy.Output {
	return deploy.Output{Data: os.Stdout, Progress: os.Stderr, JSON: f.JSON}
}

func newLog(level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}
