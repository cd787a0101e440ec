package main

import (
	"context"
	"os"

	"github.com/magnalium/magnalium/agent"
)

type askFlags struct {
	Addr   string `placeholder:"HOST:PORT" xor:"agent" help:"Where the agent listens (default: 127.0.0.1:7181)."`
	Config string `placeholder:"FILE" xor:"agent" help:"Take that address from the agent's configuration."`
	jsonFlag
}

func (f askFlags) client() agent.Client {
	return agent.Client{Address: f.Addr, ConfigFile: f.Config, JSON: f.JSON, Out: os.Stdout}
}

type filterFlags struct {
	Dst   string `placeholder:"PREFIX" help:"Only these destinations."`
	Plane string `placeholder:"NAME" help:"Only this plane."`
	All   bool   `help:"List every packet set of a row."`
}

type showCmd struct {
	askFlags
	Planes      showPlanesCmd      `cmd:"" help:"What is wrong, if anything, and each plane's health."`
	Neighbors   showNeighborsCmd   `cmd:"" aliases:"neighbours" help:"The routers that are heard on each link."`
	LEC         showLECCmd         `cmd:"" name:"lec" help:"Where each plane takes each packet set."`
	Assignments showAssignmentsCmd `cmd:"" help:"Where each packet set really goes."`
}

type showPlanesCmd struct{}

func (showPlanesCmd) Run(ctx context.Context, c *showCmd) error { return c.client().ShowPlanes(ctx) }

type showNeighborsCmd struct{}

func (showNeighborsCmd) Run(ctx context.Context, c *showCmd) error {
	return c.client().ShowNeighbors(ctx)
}

type showLECCmd struct{ filterFlags }

func (f *showLECCmd) Run(ctx context.Context, c *showCmd) error {
	return c.client().ShowLEC(ctx, agent.Filter(f.filterFlags))
}

type showAssignmentsCmd struct{ filterFlags }

func (f *showAssignmentsCmd) Run(ctx context.Context, c *showCmd) error {
	return c.client().ShowAssignments(ctx, agent.Filter(f.filterFlags))
}

type traceCmd struct {
	Dst   string `arg:"" help:"The destination address."`
	Src   string `placeholder:"ADDRESS" help:"The source address."`
	Proto string `placeholder:"PROTOCOL" help:"tcp, udp, sctp, icmp, icmpv6 or a number."`
	DPort string `name:"dport" placeholder:"PORT" help:"The destination port."`
	SPort string `name:"sport" placeholder:"PORT" help:"The source port."`
	askFlags
}

func (c *traceCmd) Run(ctx context.Context) error {
	return c.client().Trace(ctx, agent.Packet{Dst: c.Dst, Src: c.Src, Proto: c.Proto, DPort: c.DPort, SPort: c.SPort})
}

type monitorCmd struct{ askFlags }

func (c *monitorCmd) Run(ctx context.Context) error { return c.client().Monitor(ctx) }
