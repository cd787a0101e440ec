package main

import (
	"context"
	"time"

	"github.com/magnalium/magnalium/deploy"
)

type labCmd struct {
	Plan labPlanCmd `cmd:"" help:"Print the routers, addresses and links of a lab, and build nothing."`
	Up   labUpCmd   `cmd:"" help:"Build a lab, and wait until every router reaches every other that it can."`
	Exec labExecCmd `cmd:"" help:"Run a command on a router."`
	Page labPageCmd `cmd:"" help:"Serve a router's web page outside the lab."`
	Cut  labCutCmd  `cmd:"" help:"Cut the links between two routers."`
	Fade labFadeCmd `cmd:"" help:"Let the links between two routers fade, and then die silently."`
	Mend labMendCmd `cmd:"" help:"Mend the links between two routers."`
	Down labDownCmd `cmd:"" help:"Remove a lab, and end every process in it."`

	Containerlab labContainerlabCmd `cmd:"" help:"Write a containerlab topology, and each router's files."`
}

type labNameFlag struct {
	Name string `required:"" placeholder:"NAME" help:"The lab's name."`
}

type labShapeFlags struct {
	Topology  string         `arg:"" help:"paper, line:N, ring:N, grid:RxC, fat-tree:K, random:N[:SEED[:LINKS]], or a file: an edge list, GraphML, GML, NetJSON or containerlab YAML."`
	Planes    []string       `placeholder:"sdn,olsr" help:"Control planes, most preferred first: sdn, olsr, static, backup, bird (or ospf), babeld (or babel). Default: sdn,olsr, or olsr on a medium."`
	Bootstrap string         `placeholder:"reactive" help:"How the switches reach the controller in band: reactive (the default), proactive or conform."`
	CTIB      string         `name:"ctib" placeholder:"u|dc|un" help:"Move control paths off loaded links, by this algorithm."`
	Hello     time.Duration  `placeholder:"DURATION" help:"Liveness interval (default: 50ms, or 300ms above 20 routers)."`
	Grace     *time.Duration `placeholder:"DURATION" help:"How long a route outlives its last verified path (default: the agent's)."`
	NoRepair  bool           `help:"Use only next hops that a plane proposes."`
	Policy    string         `placeholder:"FILE" help:"Give every router the policy list in this file, written as in an agent's configuration."`
}

func (f labShapeFlags) options(name string) deploy.LabOptions {
	return deploy.LabOptions{Topology: f.Topology, Name: name, Planes: f.Planes, Hello: f.Hello, Grace: f.Grace, NoRepair: f.NoRepair, Policy: f.Policy, Bootstrap: f.Bootstrap, CTIB: f.CTIB}
}

type labMediumFlags struct {
	Medium bool    `help:"Put all routers on one shared channel. The topology's links then say who is in range."`
	Loss   float64 `placeholder:"SHARE" help:"Lose this share of the medium's frames, such as 0.3. Implies --medium."`
	Rate   string  `placeholder:"RATE" help:"Limit all of the medium's senders together, such as 64kbit. Implies --medium."`
}

// labFlags are those of a lab in namespaces.
type labFlags struct {
	labShapeFlags
	labMediumFlags
	Fabric    bool   `help:"Make each router an Open vSwitch bridge with one host, under the controller's layer-2 fabric. Needs openvswitch-switch."`
	Broadcast string `placeholder:"both|proxy|trees" help:"Give the fabric proxy ARP, multicast trees or both (the default). Implies --fabric."`
}

func (f labFlags) options(name string) deploy.LabOptions {
	o := f.labShapeFlags.options(name)
	o.Medium, o.Loss, o.Rate = f.Medium, f.Loss, f.Rate
	o.Fabric, o.Broadcast = f.Fabric, f.Broadcast
	return o
}

type labLinkFlags struct {
	labNameFlag
	A         string `arg:"" help:"One router."`
	B         string `arg:"" help:"Its neighbour."`
	Interface string `placeholder:"ethN" help:"The first router's end of one link (default: all parallel links)."`
}

func (f labLinkFlags) options() deploy.LinkOptions {
	return deploy.LinkOptions{Lab: f.Name, A: f.A, B: f.B, Interface: f.Interface}
}

type labPlanCmd struct {
	Name string `default:"lab" help:"The lab's name."`
	labFlags
	jsonFlag
}

func (c *labPlanCmd) Run() error {
	return deploy.LabPlan(c.options(c.Name), c.output())
}

type labUpCmd struct {
	labNameFlag
	labFlags
	Timeout time.Duration `default:"5m" help:"Give up, and clean up, after this long."`
	jsonFlag
}

func (c *labUpCmd) Run(ctx context.Context) error {
	options := c.options(c.Name)
	options.Timeout = c.Timeout
	return deploy.LabUp(ctx, options, c.output())
}

type labExecCmd struct {
	labNameFlag
	Host    bool     `help:"In a fabric, run it on the router's host and not on its switch."`
	Router  string   `arg:"" help:"The router."`
	Command []string `arg:"" passthrough:"partial" help:"The command and its arguments."`
}

func (c *labExecCmd) Run() error {
	command := c.Command
	if len(command) > 0 && command[0] == "--" {
		command = command[1:]
	}
	if c.Host {
		return deploy.LabExecHost(c.Name, c.Router, command)
	}
	return deploy.LabExec(c.Name, c.Router, command)
}

type labPageCmd struct {
	labNameFlag
	Router string `arg:"" help:"The router."`
	Listen string `default:"127.0.0.1:7181" help:"Where to serve it."`
	jsonFlag
}

func (c *labPageCmd) Run(ctx context.Context) error {
	return deploy.LabPage(ctx, c.Name, c.Router, c.Listen, c.output())
}

type labCutCmd struct {
	labLinkFlags
	Silent bool `help:"Keep carrier, and lose every frame."`
	jsonFlag
}

func (c *labCutCmd) Run() error {
	return deploy.LabCut(c.options(), c.Silent, c.output())
}

type labFadeCmd struct {
	labLinkFlags
	Over time.Duration `default:"5s" help:"How long the quality takes to fall."`
	To   float64       `placeholder:"QUALITY" help:"Where it stops, from 0 to 1 (default: 0). The links die at 0.3."`
	jsonFlag
}

func (c *labFadeCmd) Run(ctx context.Context) error {
	return deploy.LabFade(ctx, c.options(), c.To, c.Over, c.output())
}

type labMendCmd struct {
	labLinkFlags
	jsonFlag
}

func (c *labMendCmd) Run() error {
	return deploy.LabMend(c.options(), c.output())
}

type labDownCmd struct {
	labNameFlag
	jsonFlag
}

func (c *labDownCmd) Run() error {
	return deploy.LabDown(c.Name, c.output())
}
