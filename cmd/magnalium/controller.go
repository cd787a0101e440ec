package main

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/agent"
	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/policy"
)

type controllerCmd struct {
	Controller controllerRunCmd   `cmd:"" name:"run" default:"withargs" help:"Run the OpenFlow 1.3 controller; the word run may be left out. SIGHUP reloads --catalogue and --policy."`
	Flows      controllerFlowsCmd `cmd:"" help:"Print the flows with which Open vSwitch finds the controller, for ovs-ofctl add-flows."`
}

// controllerOptions is sdn.ControllerOptions with its flags.
type controllerOptions struct {
	Listen     netip.AddrPort `placeholder:"ADDRESS:PORT" help:"What the switches dial, such as 10.255.0.1:6653. The address need not exist yet. Required."`
	HTTP       string         `name:"http" placeholder:"ADDRESS:PORT|off" help:"Where to serve /topology, /paths, /switches, /metrics and /healthz (default: 127.0.0.1:7182)."`
	Bootstrap  sdn.Bootstrap  `placeholder:"NAME" help:"reactive, proactive, conform or none, as on the switches (default: reactive)."`
	Catalogue  string         `placeholder:"FILE" help:"The switches and links, which proactive needs. It also gives weights, capacities and prefixes."`
	PolicyFile string         `name:"policy" placeholder:"FILE" help:"A policy, or an agent's configuration with one, for the data flows to honour."`
	Interval   time.Duration  `placeholder:"TIME" help:"Between heartbeats; the other timers are multiples of it (default: 1s, or 250ms with --fabric)."`

	CTIB         string        `name:"ctib" placeholder:"u|dc|un" help:"Move control paths to the least loaded links, by this algorithm (default: do not)."`
	CTIBCycle    time.Duration `name:"ctib-cycle" placeholder:"TIME" help:"Between readings of the ports' counters (default: 3s)."`
	CTIBCapacity string        `name:"ctib-capacity" placeholder:"RATE" help:"Bits a second, such as 10M, for ports that claim more and have no capacity in the catalogue."`

	TLSCert string `name:"tls-cert" placeholder:"FILE" help:"The controller's certificate, in PEM. With --tls-key and --tls-ca, every switch must show one too."`
	TLSKey  string `name:"tls-key" placeholder:"FILE" help:"The key of that certificate."`
	TLSCA   string `name:"tls-ca" placeholder:"FILE" help:"The authorities that sign the switches' certificates."`
	KeyFile string `placeholder:"FILE" help:"The network key, for conform. MAGNALIUM_SDN_KEY may hold keys in hex instead."`

	Fabric          bool          `help:"Run a layer-2 fabric on Open vSwitch in place of IP routing, and serve /hosts and /fabric."`
	FabricBroadcast string        `placeholder:"both|proxy|trees" help:"Proxy ARP, multicast trees or both (default: both)."`
	FabricRate      int           `placeholder:"N" help:"Packet-ins a second from one host port (default: 100)."`
	FabricAge       time.Duration `placeholder:"TIME" help:"How long a silent host is remembered (default: 5m)."`
	FabricMTU       int           `name:"fabric-mtu" placeholder:"BYTES" help:"The hosts' MTU. Links between switches are tested for 4 more (default: 1500)."`
}

type controllerRunCmd struct {
	controllerOptions
	planeFlags
}

func (c *controllerRunCmd) Run(ctx context.Context) error {
	hangUps, log := c.becomeDaemon()
	load := func(file string) ([]policy.Requirement, error) {
		return agent.LoadPolicy(file, func(name string) (ident.Router, error) { return ident.Router(name), nil })
	}
	return sdn.RunController(ctx, sdn.ControllerOptions(c.controllerOptions), load, hangUps, log)
}

type controllerFlowsCmd struct {
	Controller netip.Addr `arg:"" help:"The controller's address."`
	Switch     netip.Addr `arg:"" help:"The address on the switch's bridge."`
}

func (c *controllerFlowsCmd) Run() error {
	flows, err := sdn.PermanentFlows(c.Controller, c.Switch)
	fmt.Print(flows)
	return err
}
