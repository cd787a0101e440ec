package main

import (
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"
)

// becomePlane sets this process up as a small daemon of which every router runs one.
// It returns the requests to reload, and the log.
func becomePlane(level slog.Level) (<-chan os.Signal, *slog.Logger) {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE)
	// One lock guards the protocol, so a second processor would only spin.
	runtime.GOMAXPROCS(1)
	// The heap is small, and would otherwise be mostly garbage.
	debug.SetGCPercent(50)
	return hangUps, slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}
