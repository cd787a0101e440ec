package switchd

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp/internal/datapath"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	// protocol marks the switch's rules and routes, and rulePriority is ahead of the agent's.
	protocol     = 183
	rulePriority = 5900
	// tapMTU fits any link that can carry IPv6.
	tapMTU = 1280
	// minRTO, in milliseconds, has TCP try again soon after a path is mended.
	minRTO = 50
)

// A tap is the LOCAL port, and what steers the control channel into it. The device
// lasts as long as the file is open, and so keeps a second switch out of the plane.
type tap struct {
	file *os.File
	self datapath.Config
	// bare is whether the router has the control address already.
	bare bool
}

// table is the routing table of the plane that has this controller.
func table(controller netip.AddrPort) int {
	return 0x4d000000 | int(crc32.ChecksumIEEE([]byte(controller.String()))>>8)
}

func openTAP(self datapath.Config, bare bool) (*tap, error) {
	name := inband.Device(self.Controller)
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("an in-band control channel needs /dev/net/tun: %w", err)
	}
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		_ = unix.Close(fd)
		if errors.Is(err, unix.EBUSY) {
			return nil, fmt.Errorf("another switch is running here for the controller %s", self.Controller)
		}
		return nil, fmt.Errorf("cannot make the device %s, which needs CAP_NET_ADMIN: %w", name, err)
	}
	t := &tap{file: os.NewFile(uintptr(fd), name), self: self, bare: bare}
	// A switch that was killed may have had another address.
	if _, err = Flush(self.Controller); err == nil {
		err = t.configure()
	}
	if err != nil {
		t.close()
		return nil, fmt.Errorf("cannot set up the device %s: %w", name, err)
	}
	return t, nil
}

func host(a netip.Addr) *net.IPNet { return &net.IPNet{IP: a.AsSlice(), Mask: net.CIDRMask(32, 32)} }

// configure may be repeated.
func (t *tap) configure() error {
	link, err := netlink.LinkByName(t.file.Name())
	if err != nil {
		return err
	}
	const noLinkLocal = 1
	_ = netlink.LinkSetIP6AddrGenMode(link, noLinkLocal) // There may be no IPv6.
	mac := inband.MAC(t.self.Address)
	err = errors.Join(netlink.LinkSetHardwareAddr(link, mac[:]), netlink.LinkSetMTU(link, tapMTU), netlink.LinkSetARPOff(link), netlink.LinkSetUp(link))
	if !t.bare {
		// With this scope the kernel never picks the address for other traffic.
		err = errors.Join(err, netlink.AddrReplace(link, &netlink.Addr{IPNet: host(t.self.Address), Scope: unix.RT_SCOPE_LINK, Broadcast: net.IPv4zero}))
	}
	route := netlink.Route{Dst: &net.IPNet{IP: net.IPv4zero, Mask: net.CIDRMask(0, 32)}, Table: table(t.self.Controller), Protocol: protocol}
	// If the switch is killed the device goes, and this keeps the channel from other routes.
	stop := route
	stop.Type, stop.Priority = unix.RTN_UNREACHABLE, 1
	route.LinkIndex, route.Scope, route.RtoMin, route.RtoMinLock = link.Attrs().Index, netlink.SCOPE_LINK, minRTO, true
	err = errors.Join(err, netlink.RouteReplace(&route), netlink.RouteReplace(&stop))
	for _, rule := range t.rules() {
		if failed := netlink.RuleAdd(rule); !errors.Is(failed, unix.EEXIST) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// rules take no more than they must, since the address may have other uses.
func (t *tap) rules() []*netlink.Rule {
	rule := func() *netlink.Rule {
		r := netlink.NewRule()
		r.Family, r.Priority, r.Table, r.Protocol, r.Src = unix.AF_INET, rulePriority, table(t.self.Controller), protocol, host(t.self.Address)
		return r
	}
	port := netlink.NewRulePortRange(t.self.Controller.Port(), t.self.Controller.Port())
	if !t.self.Root() {
		own := rule()
		if own.Dst = host(t.self.Controller.Addr()); t.bare {
			own.IPProto, own.Dport = unix.IPPROTO_TCP, port
		}
		return []*netlink.Rule{own}
	}
	if !t.bare {
		return []*netlink.Rule{rule()}
	}
	// Naming the loopback as their interface would hide the ports from rp_filter.
	tcp, udp := rule(), rule()
	tcp.IPProto, tcp.Sport = unix.IPPROTO_TCP, port
	udp.IPProto, udp.Dport = unix.IPPROTO_UDP, netlink.NewRulePortRange(inband.PortDiscoveryPort, inband.PortDiscoveryPort)
	return []*netlink.Rule{tcp, udp}
}

// mend sets the device up again if someone has taken it down, or taken its address.
func (t *tap) mend(interfaces []netif.Interface) error {
	if slices.ContainsFunc(interfaces, func(i netif.Interface) bool {
		return i.Name == t.file.Name() && i.Up && (t.bare || hasAddress(i, t.self.Address))
	}) {
		return nil
	}
	if err := t.configure(); err != nil {
		return fmt.Errorf("cannot mend the device %s: %w", t.file.Name(), err)
	}
	return nil
}

func (t *tap) close() {
	_, _ = Flush(t.self.Controller) // The next start tries again.
	_ = t.file.Close()
}

func (d *daemon) readTAP(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _ = d.tap.file.SetReadDeadline(time.Now()) })()
	buf := make([]byte, 2*tapMTU)
	for {
		n, err := d.tap.file.Read(buf)
		if err != nil {
			return err
		}
		d.do(func(now time.Time) { d.dp.Receive(now, openflow.PortLocal, buf[:n]) })
	}
}

// Flush removes the rules and routes of the plane that has this controller.
func Flush(controller netip.AddrPort) (removed int, err error) {
	rules, err := netlink.RuleListFiltered(unix.AF_INET, &netlink.Rule{Table: table(controller)}, netlink.RT_FILTER_TABLE)
	if err != nil {
		return 0, err
	}
	for _, r := range rules {
		if r.Protocol != protocol {
			continue
		}
		if err := netlink.RuleDel(&r); err != nil {
			return removed, err
		}
		removed++
	}
	// Deleting until there is none needs no dump of what may be a large FIB.
	route := netlink.Route{Dst: &net.IPNet{IP: net.IPv4zero, Mask: net.CIDRMask(0, 32)}, Table: table(controller), Protocol: protocol, Scope: netlink.SCOPE_NOWHERE}
	for err = netlink.RouteDel(&route); err == nil; err = netlink.RouteDel(&route) {
		removed++
	}
	if errors.Is(err, unix.ESRCH) {
		err = nil
	}
	return removed, err
}
