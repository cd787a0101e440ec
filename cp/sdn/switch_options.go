package sdn

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/secret"
	"github.com/magnalium/magnalium/cp/internal/switchd"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/option"
	"github.com/magnalium/magnalium/internal/unixsock"
)

// SwitchOptions mirror the flags of "magnalium switch". Zero stands for the default.
type SwitchOptions struct {
	// Name is the router's. The default is the host name.
	Name string
	// Interfaces holds patterns, such as "eth*", for the links to other routers.
	Interfaces []string
	// Controller is dialled, and Listen is listened on. One of them may be left out.
	Controller, Listen netip.AddrPort
	// Address is the switch's own on the control channel. The default is derived from
	// Name. The controller's address makes this the root switch.
	Address   netip.Addr
	Bootstrap Bootstrap
	// Feed is the socket that takes the FIB: a path, or an abstract name after "@".
	Feed string
	// AttachFile has the prefixes that the router delivers, one a line.
	AttachFile string
	// Hello, the time between keep-alives, defaults to 100 ms.
	Hello time.Duration
	// Weights and Capacities, in bits a second, are each PATTERN=N. The first match counts.
	Weights, Capacities []string
	// TLSCert, TLSKey and TLSCA together put every connection under TLS.
	TLSCert, TLSKey, TLSCA string
	// KeyFile, or else KeyEnv, gives ConForm its key.
	KeyFile string
}

// Check says why a switch could not run with o. It reads no file.
func (o SwitchOptions) Check() error {
	_, err := o.config()
	return err
}

// Args returns the flags that give "magnalium switch" these options.
func (o SwitchOptions) Args() []string {
	args := option.Append(nil, "name", o.Name)
	args = option.Append(args, "interface", o.Interfaces...)
	args = option.Append(args, "controller", o.Controller)
	args = option.Append(args, "listen", o.Listen)
	args = option.Append(args, "address", o.Address)
	args = option.Append(args, "bootstrap", o.Bootstrap)
	args = option.Append(args, "feed", o.Feed)
	args = option.Append(args, "attach-file", o.AttachFile)
	args = option.Append(args, "hello", o.Hello)
	args = option.Append(args, "weight", o.Weights...)
	args = option.Append(args, "capacity", o.Capacities...)
	args = option.Append(args, "tls-cert", o.TLSCert)
	args = option.Append(args, "tls-key", o.TLSKey)
	args = option.Append(args, "tls-ca", o.TLSCA)
	return option.Append(args, "key-file", o.KeyFile)
}

func (o SwitchOptions) config() (switchd.Config, error) {
	c := switchd.Config{
		Interfaces: o.Interfaces, Listen: o.Listen, Feed: o.Feed, AttachFile: o.AttachFile, KeyFile: o.KeyFile,
		TLS: secret.TLSFiles{Cert: o.TLSCert, Key: o.TLSKey, CA: o.TLSCA},
	}
	c.Name, c.Controller, c.Hello = o.Name, o.Controller, cmp.Or(o.Hello, 100*time.Millisecond)
	if c.Name == "" {
		c.Name, _ = os.Hostname() // Its absence is refused below.
	}
	c.Address = cmp.Or(o.Address, inband.DefaultAddress(c.Name, o.Controller))

	var errs [3]error
	c.Bootstrap, errs[0] = inband.ParseBootstrap(string(o.Bootstrap))
	if !o.Controller.IsValid() {
		c.Bootstrap = inband.None
	}
	c.Weights, errs[1] = portSettings("--weight", o.Weights, 1, math.MaxUint32)
	c.Capacities, errs[2] = portSettings("--capacity", o.Capacities, 1000, 1000*math.MaxUint32)
	return c, cmp.Or(errs[0], errs[1], errs[2], c.TLS.Check(), checkSwitch(c))
}

func checkSwitch(c switchd.Config) error {
	if err := ident.Check(c.Name); err != nil {
		return fmt.Errorf("--name: %w", err)
	}
	for _, p := range c.Interfaces {
		if err := option.CheckPattern("--interface", p); err != nil {
			return err
		}
	}
	unicast := func(a netip.Addr) bool { return a.IsGlobalUnicast() || a.IsLinkLocalUnicast() || a.IsLoopback() }
	switch dials := c.Controller.IsValid(); {
	case len(c.Interfaces) == 0:
		return errors.New("name the links to other routers with --interface, such as --interface 'eth*'")
	case !dials && !c.Listen.IsValid():
		return errors.New("a switch needs --controller, --listen or both")
	case dials && (c.Controller.Port() == 0 || !unicast(c.Controller.Addr())):
		return fmt.Errorf("--controller %s needs a unicast address and a port, such as 10.255.0.1:6653", c.Controller)
	case c.Bootstrap != inband.None && !c.Controller.Addr().Is4():
		return fmt.Errorf("--controller %s must be IPv4, unless --bootstrap is none", c.Controller)
	case c.Listen.IsValid() && c.Listen.Port() == 0:
		return fmt.Errorf("--listen %s needs a port, such as 6654", c.Listen)
	case dials && c.Listen == c.Controller:
		return fmt.Errorf("--listen and --controller are both %s, so the switch would dial itself", c.Listen)
	case !c.Address.Is4() || !unicast(c.Address):
		return fmt.Errorf("--address %s is no IPv4 unicast address", c.Address)
	case c.Hello < inband.MinHello || c.Hello > inband.MaxHello:
		return fmt.Errorf("--hello is %v, and must be from %v to %v", c.Hello, inband.MinHello, inband.MaxHello)
	case len(c.Feed) > unixsock.MaxPath:
		return fmt.Errorf("--feed is longer than the %d bytes that a socket's path may have", unixsock.MaxPath)
	}
	return nil
}

func portSettings(flag string, given []string, least, most uint64) (settings []option.Setting[uint64], err error) {
	for _, text := range given {
		var s option.Setting[uint64]
		if s.Pattern, s.Value, err = option.ParseSetting(text); err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
		if err := option.CheckPattern(flag, s.Pattern); err != nil {
			return nil, err
		}
		if s.Value < least || s.Value > most {
			return nil, fmt.Errorf("%s %s: the value must be from %d to %d", flag, text, least, most)
		}
		settings = append(settings, s)
	}
	return settings, nil
}
