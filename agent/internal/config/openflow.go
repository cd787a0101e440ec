package config

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/sdn"
)

// OpenFlow is the settings of the bundled switch. The rest of its options come from
// the agent's own.
type OpenFlow struct {
	sdn.SwitchOptions
	// Hosted is set on the one router that runs the controller too.
	Hosted *sdn.ControllerOptions

	at value
}

func openFlowPlane(v value) (*OpenFlow, error) {
	o := &OpenFlow{at: v.place()}
	err := v.fields(map[string]reader{
		"controller":     into(&o.Controller, parser(endpoint)),
		"bootstrap":      into(&o.Bootstrap, word[sdn.Bootstrap]),
		"listen":         into(&o.Listen, parser(endpoint)),
		"hello":          into(&o.Hello, duration(5*time.Millisecond, time.Minute)),
		"address":        into(&o.Address, parser(address)),
		"weight":         listInto(&o.Weights, maxInterfaces, text),
		"capacity":       listInto(&o.Capacities, maxInterfaces, text),
		"tls_cert":       into(&o.TLSCert, filePath),
		"tls_key":        into(&o.TLSKey, filePath),
		"tls_ca":         into(&o.TLSCA, filePath),
		"run_controller": into(&o.Hosted, hostedController),
	})
	if err != nil {
		return nil, err
	}
	if c := o.Hosted; c != nil {
		if !o.Controller.IsValid() {
			return nil, v.errorf("run_controller needs controller, the address to listen on")
		}
		if o.Address.IsValid() && o.Address != o.Controller.Addr() {
			return nil, v.errorf("the router that runs the controller has its address, so leave address out")
		}
		if o.Controller.Addr().Is4() {
			o.Address = o.Controller.Addr()
		}
		c.Listen, c.Bootstrap = o.Controller, o.Bootstrap
		c.TLSCert, c.TLSKey, c.TLSCA = o.TLSCert, o.TLSKey, o.TLSCA
		if err := c.Check(); err != nil {
			return nil, v.errorf("run_controller: %w", err)
		}
	}
	whole := o.SwitchOptions
	whole.Name, whole.Interfaces = "any", []string{"*"}
	if err := whole.Check(); err != nil {
		return nil, v.errorf("%w", err)
	}
	return o, nil
}

// hostedController reads true, false or the controller's own settings.
func hostedController(v value) (*sdn.ControllerOptions, error) {
	c := new(sdn.ControllerOptions)
	if _, err := text(v); err == nil {
		if run, err := boolean(v); !run {
			return nil, err
		}
		return c, nil
	}
	if v.isNull() {
		return c, nil
	}
	interval := duration(time.Millisecond, time.Hour)
	return c, v.fields(map[string]reader{
		"http":          into(&c.HTTP, text),
		"catalogue":     into(&c.Catalogue, filePath),
		"interval":      into(&c.Interval, interval),
		"ctib":          into(&c.CTIB, text),
		"ctib_cycle":    into(&c.CTIBCycle, interval),
		"ctib_capacity": into(&c.CTIBCapacity, text),
	})
}

// checkOpenFlow holds the bundled switches against each other and the rest.
func (c *Config) checkOpenFlow() error {
	var earlier []*OpenFlow
	for _, p := range c.Planes {
		o := p.OpenFlow
		if o == nil {
			continue
		}
		shares := func(same func(q *OpenFlow) bool) bool { return slices.ContainsFunc(earlier, same) }
		switch {
		case len(c.Interfaces) == 0:
			return o.at.errorf("a switch needs the agent's interfaces")
		case len(c.Prefixes) > maxBundledPrefixes:
			return o.at.errorf("a switch announces at most %d prefixes", maxBundledPrefixes)
		case o.Bootstrap == sdn.ConForm && c.KeyFile == "":
			return o.at.errorf("conform proves the network key, so it needs key_file")
		case o.Controller.IsValid() && shares(func(q *OpenFlow) bool { return q.Controller.Addr() == o.Controller.Addr() && o.Bootstrap != sdn.None }):
			return o.at.errorf("another plane already has a controller at %v", o.Controller.Addr())
		case o.Listen.IsValid() && shares(func(q *OpenFlow) bool { return q.Listen == o.Listen }):
			return o.at.errorf("another plane already listens on %v", o.Listen)
		case o.Address.IsValid() && shares(func(q *OpenFlow) bool { return q.Address == o.Address }):
			return o.at.errorf("another plane already has the address %v", o.Address)
		case o.Hosted != nil && o.Hosted.HTTP != "off" && shares(func(q *OpenFlow) bool { return q.Hosted != nil && q.Hosted.HTTP == o.Hosted.HTTP }):
			return o.at.errorf("two controllers on one router need different values of http")
		}
		earlier = append(earlier, o)
	}
	return nil
}

// Controllers returns what the bundled switches dial.
func (c *Config) Controllers() (all []netip.AddrPort) {
	for _, p := range c.Planes {
		if p.OpenFlow != nil && p.OpenFlow.Controller.IsValid() {
			all = append(all, p.OpenFlow.Controller)
		}
	}
	return all
}

func endpoint(s string) (netip.AddrPort, error) {
	a, err := netip.ParseAddrPort(s)
	if err != nil || a.Port() == 0 {
		return a, fmt.Errorf("%q is not an IP address and a port, such as 10.255.0.1:6653", s)
	}
	return a, nil
}

func address(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(s)
	if err != nil {
		return a, fmt.Errorf("%q is not an IP address", s)
	}
	return a, nil
}
