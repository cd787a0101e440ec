// Command magnalium is the routing agent, and the tools that go with it.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/alecthomas/kong"
)

type commands struct {
	Version kong.VersionFlag `help:"Print the version."`

	Demo       demoCmd       `cmd:"" help:"Build a small network, break it in several ways, show what happened, and clean up."`
	Agent      agentCmd      `cmd:"" help:"Run one router. SIGHUP reloads its configuration, and its routes stay on exit."`
	Check      checkCmd      `cmd:"" help:"Validate a configuration."`
	Key        keyCmd        `cmd:"" aliases:"keygen" help:"Write a new network key to a file."`
	Flush      flushCmd      `cmd:"" help:"Remove the routes and rules that the agent put in the kernel."`
	Show       showCmd       `cmd:"" help:"Print a table of the running agent."`
	Trace      traceCmd      `cmd:"" help:"Ask the running agent where a packet goes, and why."`
	Monitor    monitorCmd    `cmd:"" help:"Print the running agent's events as they happen."`
	Verify     verifyCmd     `cmd:"" help:"Verify a network's FIBs from a file."`
	OLSR       olsrCmd       `cmd:"" name:"olsr" help:"Run an OLSRv2 router, or ask one."`
	Switch     switchCmd     `cmd:"" help:"Run an OpenFlow 1.3 switch whose control channel is in band."`
	Controller controllerCmd `cmd:"" help:"Run the OpenFlow 1.3 controller."`
	Lab        labCmd        `cmd:"" help:"Build and break networks in namespaces."`
	Bench      benchCmd      `cmd:"" help:"Measure downtime under faults, beside each plane alone and FRR."`
	Soak       soakCmd       `cmd:"" help:"Break a network at random under traffic and a policy, and check that it keeps its promises."`
}

func main() {
	if len(os.Args) == 1 {
		os.Args = append(os.Args, "--help")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := kong.Parse(new(commands),
		kong.Name("magnalium"),
		kong.Description("Magnalium verifies where each control plane takes packets, and installs the most preferred one that is right."),
		kong.BindTo(ctx, (*context.Context)(nil)),
		kong.Vars{"version": version()},
		kong.ShortUsageOnError(),
		kong.ShortHelp(usageHint),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
	).Run()
	stop()
	if err == nil {
		return
	}
	if err.Error() != "" {
		fmt.Fprintln(os.Stderr, "magnalium:", err)
	}
	var coded kong.ExitCoder
	if errors.As(err, &coded) && err.Error() == "" {
		os.Exit(coded.ExitCode())
	}
	os.Exit(1)
}

// version is the tag or the commit that the go command recorded in the binary.
func version() string {
	release := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok {
		release = cmp.Or(info.Main.Version, release)
	}
	return fmt.Sprintf("magnalium %s %s %s/%s", release, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

// usageHint goes with a mistake in the arguments, so it must not pass for data.
func usageHint(o kong.HelpOptions, ctx *kong.Context) error {
	ctx.Stdout = ctx.Stderr
	return kong.DefaultShortHelpPrinter(o, ctx)
}
