package main

import (
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"
)

// planeFlags are those of every bundled plane's process.
type planeFlags struct {
	LogLevel slog.Level `default:"info" help:"info, warn or error."`
}

// becomeDaemon returns the requests to reload, and the log, whose reader may go away.
func (f planeFlags) becomeDaemon() (<-chan os.Signal, *slog.Logger) {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE)
	return hangUps, newLog(f.LogLevel)
}

// becomeSmallDaemon is becomeDaemon for a process of which every router runs one.
func (f planeFlags) becomeSmallDaemon() (<-chan os.Signal, *slog.Logger) {
	hangUps, log := f.becomeDaemon()
	// One lock guards the protocol, so a second processor would only spin.
	runtime.GOMAXPROCS(1)
	// The heap is small, and would otherwise be mostly garbage.
	debug.SetGCPercent(50)
	return hangUps, log
}
