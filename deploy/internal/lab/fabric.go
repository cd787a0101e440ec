package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy/internal/namespace"
	"github.com/magnalium/magnalium/internal/ovs"
)

const (
	// HostPort is the switch's end of the link to its host, and HostInterface the host's.
	HostPort, HostInterface = "host", "eth0"

	// hostSuffix makes a name that no router's namespace can have.
	hostSuffix = ":host"
	// trunkMTU has room for a label on top of the hosts' 1500 bytes.
	trunkMTU = 1504
	// maxSwitches keeps every path within the labels' TTL.
	maxSwitches = 128
	// Discovery passes through the controller, so it is slower than a hello by this factor.
	hellosPerInterval = 5
)

// A Fabric makes each router an Open vSwitch bridge with one host, and no agent.
type Fabric struct {
	// Broadcast is the controller's --fabric-broadcast.
	Broadcast string `json:"broadcast"`
}

// planFabric turns the plan's routers into switches.
func (p *Plan) planFabric(s Settings) error {
	parts := p.graph().Parts()
	apart := slices.IndexFunc(parts, func(part int) bool { return part != parts[0] })
	switch {
	case len(p.Routers) > maxSwitches:
		return fmt.Errorf("a lab's fabric has at most %d switches, and this has %d", maxSwitches, len(p.Routers))
	case apart >= 0:
		return fmt.Errorf("a fabric must be connected, but %s has no path to the controller on %s", p.Routers[apart].Name, p.Controller.Router)
	}
	p.Fabric, p.Planes = &Fabric{cmp.Or(s.Fabric.Broadcast, "both")}, []Plane{}
	for i, r := range p.Routers {
		p.Routers[i].HostNetns = r.Netns + hostSuffix
	}
	for i := range p.Links {
		p.Links[i].AAddress, p.Links[i].BAddress = netip.Addr{}, netip.Addr{}
	}
	return p.fabricController(CatalogueFile).Check()
}

// Interval returns the time between a fabric's heartbeats.
func (p *Plan) Interval() time.Duration {
	return max(hellosPerInterval*time.Duration(p.Hello), 100*time.Millisecond)
}

func (p *Plan) fabricController(catalogue string) sdn.ControllerOptions {
	return sdn.ControllerOptions{
		Listen: p.Controller.Address, Bootstrap: p.Controller.Bootstrap, CTIB: p.Controller.CTIB, Catalogue: catalogue,
		Interval: p.Interval(), Fabric: true, FabricBroadcast: p.Fabric.Broadcast,
	}
}

// Hosts returns a view of a fabric in which each router stands for its host. It serves to
// run commands and to open sockets.
func (l *Lab) Hosts() *Lab {
	view := *l.Plan
	view.Routers, view.Fabric = slices.Clone(l.Routers), nil
	for i, r := range view.Routers {
		view.Routers[i].Netns = r.HostNetns
	}
	return &Lab{Plan: &view, owner: l.owner}
}

// Switch returns a router's Open vSwitch.
func (l *Lab) Switch(r Router) ovs.Switch {
	place := l.place(r.Name)
	s := ovs.Switch{
		Name: string(r.Name), Datapath: uint16(place + 1), Dir: l.file(r, "ovs"), Controller: l.Controller.Address,
		Address: netip.PrefixFrom(nth(controlNet, place+1), controlNet.Bits()),
		Enter:   func(f func() error) error { return l.Do(string(r.Name), f) },
	}
	for _, p := range l.ports(r.Name) {
		s.Ports = append(s.Ports, p.near.name)
	}
	s.Ports = append(s.Ports, HostPort)
	return s
}

// controllerArgs returns the arguments with which r runs the controller.
func (l *Lab) controllerArgs(r Router) []string {
	var catalogue string
	if l.Catalogue() != "" {
		catalogue = l.file(r, CatalogueFile)
	}
	return l.fabricController(catalogue).Args()
}

// bridges is the crew of a fabric: Open vSwitch on each router, and one controller.
type bridges struct{}

func (bridges) start(_ context.Context, l *Lab, ended func(error)) error {
	return l.spawn(l.Routers[l.place(l.Controller.Router)], ended)
}

func (bridges) build(ctx context.Context, l *Lab, o Options) error {
	if err := l.makeFolders(ctx, o.Binary); err != nil {
		return err
	}
	if err := each(ctx, l.Routers, l.addSwitch); err != nil {
		return err
	}
	if err := l.addLinks(ctx); err != nil {
		return err
	}
	for i := range l.Links {
		if err := l.atBothEnds(l.port(i), func(h *netlink.Handle, e end) error { return h.LinkSetMTU(device(e.index), trunkMTU) }); err != nil {
			return err
		}
	}
	return each(ctx, l.Routers, func(r Router) (err error) {
		s := l.Switch(r)
		if r.Name != l.Controller.Router {
			if s.Flows, err = sdn.PermanentFlows(s.Controller.Addr(), s.Address.Addr()); err != nil {
				return err
			}
		}
		if err := s.Start(ctx); err != nil {
			return err
		}
		return s.Enter(hastenChannel)
	})
}

// addSwitch makes the namespaces of a switch and its host, and joins them.
func (l *Lab) addSwitch(r Router) error {
	for _, name := range []string{r.Netns, r.HostNetns} {
		if err := l.addNamespace(name); err != nil {
			return err
		}
	}
	// The switch's kernel must say nothing on its ports.
	if err := l.Do(string(r.Name), func() error { return setIPv6([2]string{"all/disable_ipv6", "1"}) }); err != nil {
		return err
	}
	ns, err := namespace.Open(r.HostNetns)
	if err != nil {
		return err
	}
	defer ns.Close()
	index := firstIfIndex + 2*len(l.Links) + 2*l.place(r.Name)
	host := end{name: HostInterface, index: index + 1}
	if err := l.addVeth(end{router: r.Name, name: HostPort, index: index}, host, ns); err != nil {
		return err
	}
	return l.Hosts().Netlink(string(r.Name), func(h *netlink.Handle) error {
		return errors.Join(
			setIPv6(ipv6Settings...), setIPv6([2]string{HostInterface + "/accept_dad", "0"}, [2]string{HostInterface + "/router_solicitations", "0"}),
			ovs.FinishChecksums(HostInterface), h.LinkSetUp(device(host.index)),
			h.AddrAdd(device(host.index), &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(r.Address, routerNet4.Bits()))}),
			h.AddrAdd(device(host.index), &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(r.Address6, routerNet6.Bits())), Flags: unix.IFA_F_NODAD}),
		)
	})
}

// hastenChannel has a switch's kernel retransmit soon after a control path is mended.
func hastenChannel() error {
	return os.WriteFile("/proc/sys/net/ipv4/tcp_thin_linear_timeouts", []byte("1"), 0)
}
