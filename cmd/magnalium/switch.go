package main

import (
	"context"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/sdn"
)

// switchOptions is sdn.SwitchOptions with its flags.
type switchOptions struct {
	Name       string         `placeholder:"NAME" help:"The router's name (default: the host name)."`
	Interfaces []string       `name:"interface" short:"i" sep:"none" placeholder:"PATTERN" help:"Links to other routers, such as 'eth*'. They may appear later. Repeatable, and required."`
	Controller netip.AddrPort `placeholder:"IP:PORT" help:"The controller to dial. It may be left out when there is a --listen."`
	Listen     netip.AddrPort `placeholder:"IP:PORT" help:"Take OpenFlow connections here too, such as those of ovs-ofctl."`
	Address    netip.Addr     `placeholder:"IP" help:"The switch's address on the control channel (default: from its name). On the controller's router, give the controller's unless that is already local."`
	Bootstrap  sdn.Bootstrap  `placeholder:"KIND" help:"reactive (the default), proactive, conform, or none for plain TCP."`
	Feed       string         `placeholder:"PATH" help:"The agent's feed socket, which gets the IP flows."`
	AttachFile string         `placeholder:"FILE" help:"Tell the controller of the prefixes in a file, one a line. SIGHUP reads it again."`
	Hello      time.Duration  `placeholder:"TIME" help:"Between keep-alives; three missed take a port down (default: 100ms)."`
	Weights    []string       `name:"weight" sep:"none" placeholder:"PATTERN=N" help:"The cost of sending by these interfaces (default: 1). Repeatable; the first match counts."`
	Capacities []string       `name:"capacity" sep:"none" placeholder:"PATTERN=N" help:"Bits a second on these interfaces (default: what the driver reports). Repeatable."`
	TLSCert    string         `name:"tls-cert" placeholder:"FILE" help:"The switch's certificate, in PEM. With --tls-key and --tls-ca, every connection uses TLS."`
	TLSKey     string         `name:"tls-key" placeholder:"FILE" help:"The private key of --tls-cert."`
	TLSCA      string         `name:"tls-ca" placeholder:"FILE" help:"The authorities that sign controllers' certificates."`
	KeyFile    string         `placeholder:"FILE" help:"The network key, for ConForm. MAGNALIUM_SDN_KEY may hold keys in hex instead."`
}

type switchCmd struct {
	switchOptions
	planeFlags
}

func (c *switchCmd) Run(ctx context.Context) error {
	hangUps, log := c.becomeSmallDaemon()
	return sdn.RunSwitch(ctx, sdn.SwitchOptions(c.switchOptions), hangUps, log)
}
