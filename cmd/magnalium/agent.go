package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/magnalium/magnalium/agent"
	"github.com/magnalium/magnalium/internal/container"
)

type configFlag struct {
	Config string `required:"" placeholder:"FILE" help:"The agent's configuration."`
}

type agentCmd struct {
	configFlag
	Address  []netip.Addr `placeholder:"ADDRESS" help:"Put this address on loopback first, as a container has nothing else to do it. Repeatable."`
	LogLevel slog.Level   `default:"info" help:"debug, info, warn or error. Debug adds every change of assignment."`
}

func (c *agentCmd) Run(ctx context.Context) error {
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	// A log reader that goes away must not stop routing. Planes would inherit Ignore.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50) // A router has processor time to spare sooner than memory.
	}
	if err := container.AddAddresses(c.Address); err != nil {
		return err
	}
	return container.ReapDuring(func() error {
		return agent.Run(ctx, agent.Options{ConfigFile: c.Config, Reload: reload, Log: newLog(c.LogLevel)})
	})
}

type checkCmd struct {
	File string `arg:"" help:"The configuration."`
	jsonFlag
}

func (c *checkCmd) Run() error {
	warnings, invalid := agent.Check(c.File)
	doc := struct {
		Valid    bool     `json:"valid"`
		Error    string   `json:"error,omitempty"`
		Warnings []string `json:"warnings"`
	}{Valid: invalid == nil, Warnings: append([]string{}, warnings...)}
	if invalid != nil {
		doc.Error = invalid.Error()
		return errors.Join(invalid, report(c.jsonFlag, doc, ""))
	}
	text := c.File + " is valid\n"
	for _, w := range warnings {
		text += "warning: " + w + "\n"
	}
	return report(c.jsonFlag, doc, text)
}

type flushCmd struct {
	configFlag
	jsonFlag
}

func (c *flushCmd) Run() error {
	n, err := agent.Flush(c.Config)
	if err != nil {
		return err
	}
	return report(c.jsonFlag, map[string]int{"removed": n}, fmt.Sprintf("Removed %d routes and rules\n", n))
}
