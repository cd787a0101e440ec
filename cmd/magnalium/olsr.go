package main

import (
	"context"
	"net/netip"
	"os"
	"time"

	"github.com/magnalium/magnalium/olsr"
)

type olsrCmd struct {
	Router olsrRunCmd  `cmd:"" name:"run" default:"withargs" help:"Run an OLSRv2 router; the word run may be left out. SIGHUP reloads --attach-file."`
	Show   olsrShowCmd `cmd:"" help:"Ask a running OLSRv2 router."`
}

// olsrOptions is olsr.Options with its flags.
type olsrOptions struct {
	Interfaces  []string       `name:"interface" short:"i" sep:"none" placeholder:"PATTERN" help:"Links to other routers, such as 'eth*'. They may appear later. Repeatable, and required."`
	Family      string         `placeholder:"ipv4|ipv6" help:"Route only this family (default: both)."`
	Originators []netip.Addr   `name:"originator" placeholder:"ADDRESS" help:"The router's identity in one family (default: its most stable address)."`
	Attach      []netip.Prefix `placeholder:"PREFIX" help:"Announce a network that this router delivers. Repeatable."`
	AttachFile  string         `placeholder:"FILE" help:"Announce the networks in a file, one a line."`

	Costs            []olsr.Setting `name:"cost" sep:"none" placeholder:"PATTERN=N" help:"Fix the metric of what these interfaces receive (default: DAT). Repeatable; the first match counts."`
	Bitrates         []olsr.Setting `name:"bitrate" sep:"none" placeholder:"PATTERN=N" help:"Bits a second on these interfaces, for DAT (default: 1000, as in olsrd2). Repeatable."`
	WillFlooding     *uint8         `placeholder:"0-15" help:"Willingness to relay messages: 0 never, 15 always (default: 7)."`
	WillRouting      *uint8         `placeholder:"0-15" help:"Willingness to relay traffic (default: 7)."`
	HysteresisAccept float64        `placeholder:"QUALITY" help:"Use a link only once this share of its packets arrives, such as 0.7."`
	HysteresisReject float64        `placeholder:"QUALITY" help:"Stop using a link below this share, such as 0.3."`
	AdvertiseAll     bool           `help:"Advertise every neighbour, not only MPR selectors: larger TCs, quicker repair."`
	NoLinkRoutes     bool           `help:"Route only to originators and attached networks, not to other interface addresses."`

	Hello    time.Duration `placeholder:"TIME" help:"Between HELLOs; three missed lose a link (default: 2s)."`
	HelloMin time.Duration `placeholder:"TIME" help:"The least between HELLOs (default: a quarter of --hello)."`
	TC       time.Duration `name:"tc" placeholder:"TIME" help:"Between TCs (default: 5s)."`
	TCMin    time.Duration `name:"tc-min" placeholder:"TIME" help:"The least between TCs (default: a quarter of --tc)."`

	KeyFile   string        `placeholder:"FILE" help:"Sign and check messages with the text in this file. MAGNALIUM_OLSR_KEY may hold a key in hex instead."`
	ClockSkew time.Duration `placeholder:"TIME" help:"With a key, how far a timestamp may be from this router's clock (default: 10s)."`

	Table      uint32 `placeholder:"N" help:"The kernel table to fill (default: 254, main)."`
	Metric     uint32 `placeholder:"N" help:"The kernel metric of the routes (default: 1182)."`
	Protocol   uint8  `placeholder:"N" help:"The protocol number that marks the routes as this router's (default: 182)."`
	KeepRoutes bool   `help:"Leave the routes in place on exit."`
	NoSysctls  bool   `help:"Leave forwarding, rp_filter and redirects as they are."`
	Socket     string `placeholder:"PATH" help:"Where the router is asked (default: the abstract socket @magnalium/olsr/TABLE)."`
}

type olsrRunCmd struct {
	olsrOptions
	planeFlags
}

func (c *olsrRunCmd) Run(ctx context.Context) error {
	hangUps, log := c.becomeSmallDaemon()
	return olsr.Run(ctx, olsr.Options(c.olsrOptions), hangUps, log)
}

type olsrShowCmd struct {
	Topic   string `arg:"" optional:"" default:"status" enum:"status,neighbors,neighbours,topology,routes" help:"status, neighbors, topology or routes."`
	Table   uint32 `xor:"router" placeholder:"N" help:"Ask the router that fills this table (default: the only router)."`
	Socket  string `xor:"router" placeholder:"PATH" help:"Ask the router that was given this socket."`
	JSON    bool   `xor:"format" help:"Report as JSON."`
	NetJSON bool   `xor:"format" name:"netjson" help:"Report as a NetJSON NetworkGraph or NetworkRoutes."`
}

func (c *olsrShowCmd) Run(ctx context.Context) error {
	q := olsr.Query{Topic: c.Topic, Socket: c.Socket, Table: c.Table}
	if q.Topic == "neighbours" {
		q.Topic = "neighbors"
	}
	if c.JSON {
		q.Format = olsr.JSON
	} else if c.NetJSON {
		q.Format = olsr.NetJSON
	}
	return olsr.Show(ctx, q, os.Stdout)
}
