package sdn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/internal/controller/fabric"
	"github.com/magnalium/magnalium/cp/internal/controllerd"
	"github.com/magnalium/magnalium/cp/internal/ctib"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/secret"
	"github.com/magnalium/magnalium/internal/option"
	"github.com/magnalium/magnalium/internal/policy"
)

// The bounds of a controller's Interval and CTIBCycle.
const minControllerTimer, maxControllerTimer = 100 * time.Millisecond, 10 * time.Minute

// ControllerOptions mirror the flags of "magnalium controller". Zero stands for the default.
type ControllerOptions struct {
	// Listen is the address that the switches dial.
	Listen netip.AddrPort
	// HTTP is where the views are served, or "off". The default is 127.0.0.1:7182.
	HTTP      string
	Bootstrap Bootstrap
	// Catalogue, which Proactive needs, and PolicyFile name files.
	Catalogue, PolicyFile string
	// Interval, of which the other timers are multiples, defaults to 1 s, or 250 ms for a fabric.
	Interval time.Duration
	// CTIB is "u", "dc" or "un", or empty for none. CTIBCycle defaults to 3 s.
	CTIB      string
	CTIBCycle time.Duration
	// CTIBCapacity, such as "10M", is taken for each port that claims more bits a second.
	CTIBCapacity string
	// TLSCert, TLSKey and TLSCA together put every connection under TLS.
	TLSCert, TLSKey, TLSCA string
	// KeyFile, or else KeyEnv, gives ConForm its key.
	KeyFile string
	// Fabric runs a layer-2 fabric on Open vSwitch in place of IP routing.
	Fabric bool
	// FabricBroadcast is "proxy", "trees" or, by default, "both".
	FabricBroadcast string
	// FabricRate, the packet-ins a second from one host port, defaults to 100.
	FabricRate int
	// FabricAge, for which a silent host is remembered, defaults to 5 minutes.
	FabricAge time.Duration
	// FabricMTU, the hosts', defaults to 1500.
	FabricMTU int
}

// Check says why a controller could not run with o. It reads no file.
func (o ControllerOptions) Check() error {
	_, err := o.config()
	return err
}

// Args returns the flags that give "magnalium controller" these options.
func (o ControllerOptions) Args() []string {
	args := option.Append(nil, "listen", o.Listen)
	args = option.Append(args, "http", o.HTTP)
	args = option.Append(args, "bootstrap", o.Bootstrap)
	args = option.Append(args, "catalogue", o.Catalogue)
	args = option.Append(args, "policy", o.PolicyFile)
	args = option.Append(args, "interval", o.Interval)
	args = option.Append(args, "ctib", o.CTIB)
	args = option.Append(args, "ctib-cycle", o.CTIBCycle)
	args = option.Append(args, "ctib-capacity", o.CTIBCapacity)
	args = option.Append(args, "tls-cert", o.TLSCert)
	args = option.Append(args, "tls-key", o.TLSKey)
	args = option.Append(args, "tls-ca", o.TLSCA)
	if o.Fabric {
		args = append(args, "--fabric")
	}
	args = option.Append(args, "fabric-broadcast", o.FabricBroadcast)
	args = option.Append(args, "fabric-rate", o.FabricRate)
	args = option.Append(args, "fabric-age", o.FabricAge)
	args = option.Append(args, "fabric-mtu", o.FabricMTU)
	return option.Append(args, "key-file", o.KeyFile)
}

func (o ControllerOptions) config() (c controllerd.Config, err error) {
	c = controllerd.Config{
		Listen: o.Listen, HTTP: cmp.Or(o.HTTP, "127.0.0.1:7182"), Interval: cmp.Or(o.Interval, controller.DefaultInterval),
		Channel:   channel.Config{CTIB: ctib.Algorithm(o.CTIB), Cycle: cmp.Or(o.CTIBCycle, channel.DefaultCycle)},
		Catalogue: o.Catalogue, TLS: secret.TLSFiles{Cert: o.TLSCert, Key: o.TLSKey, CA: o.TLSCA}, KeyFile: o.KeyFile,
	}
	if c.Channel.Bootstrap, err = inband.ParseBootstrap(string(o.Bootstrap)); err != nil {
		return c, err
	}
	if c.HTTP == "off" {
		c.HTTP = ""
	} else if _, _, err := net.SplitHostPort(c.HTTP); err != nil {
		return c, fmt.Errorf("--http %q is neither off nor an address and a port, such as 127.0.0.1:7182", c.HTTP)
	}
	if o.CTIBCapacity != "" {
		if c.Channel.Capacity, err = catalogue.ParseRate(o.CTIBCapacity); err != nil {
			return c, fmt.Errorf("--ctib-capacity: %w", err)
		}
	}
	if c.Fabric, err = o.fabric(); err != nil {
		return c, err
	}
	if o.Fabric {
		c.Interval = cmp.Or(o.Interval, fabric.DefaultInterval)
	}
	return c, cmp.Or(o.checkAddress(), o.checkCTIB(), checkTimer("--interval", c.Interval), checkTimer("--ctib-cycle", c.Channel.Cycle), c.TLS.Check())
}

func (o ControllerOptions) checkAddress() error {
	switch address := o.Listen.Addr(); {
	case o.Listen.Port() == 0:
		return errors.New("a controller needs --listen, with the address and port that its switches dial, such as 10.255.0.1:6653")
	case o.Bootstrap != None && (!address.Is4() || address.IsUnspecified() || address.IsMulticast()):
		return fmt.Errorf("--listen %s must be one IPv4 unicast address, unless --bootstrap is none", o.Listen)
	case o.Bootstrap == Proactive && o.Catalogue == "":
		return errors.New("--bootstrap proactive needs --catalogue")
	}
	return nil
}

func (o ControllerOptions) checkCTIB() error {
	switch {
	case o.CTIB == "" && (o.CTIBCycle != 0 || o.CTIBCapacity != ""):
		return errors.New("--ctib-cycle and --ctib-capacity need --ctib")
	case o.CTIB == "":
		return nil
	case o.Bootstrap == None:
		return errors.New("--ctib moves in-band paths, and with --bootstrap none there are none")
	}
	return ctib.Algorithm(o.CTIB).Check()
}

// fabric returns nil for IP routing.
func (o ControllerOptions) fabric() (*fabric.Config, error) {
	f := fabric.Config{Broadcast: fabric.Broadcast(o.FabricBroadcast), Rate: o.FabricRate, Age: o.FabricAge, MTU: o.FabricMTU}
	switch {
	case !o.Fabric && f != fabric.Config{}:
		return nil, errors.New("--fabric-broadcast, --fabric-rate, --fabric-age and --fabric-mtu need --fabric")
	case !o.Fabric:
		return nil, nil
	case o.PolicyFile != "":
		return nil, errors.New("--policy applies to IP routing, which --fabric replaces")
	case o.Bootstrap == ConForm:
		return nil, errors.New("--fabric runs on Open vSwitch, which has no ConForm: choose another --bootstrap")
	}
	return &f, f.Check()
}

func checkTimer(flag string, d time.Duration) error {
	if d < minControllerTimer || d > maxControllerTimer {
		return fmt.Errorf("%s is %v, and must be from %v to %v", flag, d, minControllerTimer, maxControllerTimer)
	}
	return nil
}

// RunController runs a controller until ctx ends. It reads the catalogue, and has
// loadPolicy read PolicyFile if there is one, at the start and at each signal from
// reloads. The switches keep their flows when it stops.
func RunController(ctx context.Context, o ControllerOptions, loadPolicy func(file string) ([]policy.Requirement, error), reloads <-chan os.Signal, log *slog.Logger) error {
	config, err := o.config()
	if err != nil {
		return err
	}
	if o.PolicyFile != "" {
		config.Policy = func() ([]policy.Requirement, error) { return loadPolicy(o.PolicyFile) }
	}
	return controllerd.Run(ctx, config, reloads, log)
}

// PermanentFlows returns the flows, for "ovs-ofctl add-flows", with which a switch that
// is not ours finds the controller from its own control address. The root needs none.
func PermanentFlows(controller, address netip.Addr) (string, error) {
	if !controller.Is4() || !address.Is4() || controller == address {
		return "", fmt.Errorf("the controller's address, %s, and the switch's, %s, must be IPv4 and differ", controller, address)
	}
	return channel.PermanentFlows(controller, address), nil
}
