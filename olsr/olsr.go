// Package olsr is an OLSRv2 router for Linux. It fills one kernel table, and knows
// nothing of who reads it. docs/olsr.md is its manual.
package olsr

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"os"

	"github.com/magnalium/magnalium/olsr/internal/daemon"
	"github.com/magnalium/magnalium/olsr/internal/report"
)

// Run runs a router until ctx ends. Each signal on reload has it read
// Options.AttachFile again.
func Run(ctx context.Context, o Options, reload <-chan os.Signal, log *slog.Logger) error {
	c, err := o.config()
	if err != nil {
		return err
	}
	if c.Router.Key, err = readKey(o.KeyFile, os.Getenv(KeyEnv)); err != nil {
		return err
	}
	if c.Router.OtherKeys, err = readOtherKeys(c.Router.Key, os.Getenv(AcceptKeysEnv)); err != nil {
		return err
	}
	c.Reload, c.Log = reload, log
	return daemon.Run(ctx, c)
}

// A Format is a way to print an answer.
type Format int

// The formats.
const (
	Text Format = iota
	JSON
	NetJSON
)

// A Query is a question for a running router.
type Query struct {
	// Topic is status, neighbors, topology or routes.
	Topic string
	// Socket, or else Table, is as in the router's Options. With neither, the only
	// router of the network namespace is asked.
	Socket string
	Table  uint32
	Format Format
}

// Show asks a running router, and prints the answer.
func Show(ctx context.Context, q Query, out io.Writer) error {
	socket, err := q.socket()
	if err != nil {
		return err
	}
	doc, err := daemon.Ask(ctx, socket, report.Topic(q.Topic))
	switch {
	case err != nil:
		return err
	case q.Format == JSON:
		return json.NewEncoder(out).Encode(doc)
	case q.Format == NetJSON:
		return doc.WriteNetJSON(out)
	}
	return doc.WriteTable(out)
}

func (q Query) socket() (string, error) {
	switch {
	case q.Socket != "":
		return q.Socket, nil
	case q.Table != 0:
		return daemon.DefaultSocket(q.Table), nil
	}
	return daemon.FindSocket()
}
