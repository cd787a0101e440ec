package lab

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/namespace"
)

// ipv6Settings give each link a known link-local address as soon as it is up.
var ipv6Settings = [][2]string{
	{"all/disable_ipv6", "0"},
	{"all/accept_dad", "0"},
	{"default/accept_dad", "0"},
	{"default/addr_gen_mode", "0"},
	{"default/router_solicitations", "0"},
}

func setIPv6(settings ...[2]string) error {
	for _, s := range settings {
		if err := os.WriteFile("/proc/sys/net/ipv6/conf/"+s[0], []byte(s[1]), 0); err != nil {
			return fmt.Errorf("a lab needs IPv6 and a writable /proc/sys: %w", err)
		}
	}
	return nil
}

func (l *Lab) addNamespace(name string) error {
	if namespace.Exists(name) {
		return fmt.Errorf("the network namespace %s exists already: choose another name for the lab", name)
	}
	return namespace.Create(name, l.owner)
}

// addRouter makes a router's namespace and gives it its addresses.
func (l *Lab) addRouter(r Router) error {
	if err := l.addNamespace(r.Netns); err != nil {
		return err
	}
	return l.Netlink(string(r.Name), func(h *netlink.Handle) error {
		if err := setIPv6(ipv6Settings...); err != nil {
			return err
		}
		const loopback = 1
		for _, f := range families {
			if err := h.AddrAdd(device(loopback), &netlink.Addr{IPNet: ipNet(r.Prefix(f)), Flags: unix.IFA_F_NODAD}); err != nil {
				return fmt.Errorf("adding %s to %s: %w", r.Addr(f), r.Name, err)
			}
		}
		return nil
	})
}

// addLinks joins the routers.
func (l *Lab) addLinks(ctx context.Context) error {
	if l.Medium != nil {
		return l.buildMedium()
	}
	for i := range l.Links {
		if err := cmp.Or(l.addLink(l.port(i)), context.Cause(ctx)); err != nil {
			return err
		}
	}
	return nil
}

func (l *Lab) addLink(p port) error {
	farNS, err := l.openNamespace(string(p.far.router))
	if err != nil {
		return err
	}
	defer farNS.Close()
	if err := l.addVeth(p.near, p.far, farNS); err != nil {
		return err
	}
	return l.atBothEnds(p, raise)
}

// addVeth makes a veth pair with each end already in its namespace. The request
// is built here because the library cannot choose the peer's index.
func (l *Lab) addVeth(near, far end, farNS *namespace.Net) error {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(nl.IFLA_INFO_KIND, nl.NonZeroTerminated("veth"))
	peer := info.AddRtAttr(nl.IFLA_INFO_DATA, nil).AddRtAttr(nl.VETH_INFO_PEER, nil)
	nl.NewIfInfomsgChild(peer, unix.AF_UNSPEC).Index = int32(far.index)
	peer.AddRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(far.name))
	peer.AddRtAttr(unix.IFLA_ADDRESS, far.mac())
	peer.AddRtAttr(unix.IFLA_NET_NS_FD, nl.Uint32Attr(uint32(farNS.FD())))

	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(near.index)
	req := nl.NewNetlinkRequest(unix.RTM_NEWLINK, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK)
	req.AddData(header)
	req.AddData(nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(near.name)))
	req.AddData(nl.NewRtAttr(unix.IFLA_ADDRESS, near.mac()))
	req.AddData(info)
	err := l.Do(string(near.router), func() error {
		_, err := req.Execute(unix.NETLINK_ROUTE, 0)
		return err
	})
	if err != nil {
		return fmt.Errorf("making the veth pair at %s of %s: %w", near.name, near.router, err)
	}
	return nil
}

// raise gives an end its address and sets it up. The address has link scope, so
// that the kernel never picks it as a source beyond the link, where no route
// leads back to it. The ends of a fabric have none.
func raise(h *netlink.Handle, e end) error {
	if !e.address.IsValid() {
		return h.LinkSetUp(device(e.index))
	}
	addr := &netlink.Addr{
		IPNet: ipNet(e.address), Scope: unix.RT_SCOPE_LINK,
		Broadcast: net.IPv4bcast.To4(), // BIRD warns of an address without one.
	}
	if err := h.AddrReplace(device(e.index), addr); err != nil {
		return err
	}
	return h.LinkSetUp(device(e.index))
}

func (l *Lab) at(e end, f func(*netlink.Handle, end) error) error {
	if err := l.Netlink(string(e.router), func(h *netlink.Handle) error { return f(h, e) }); err != nil {
		return fmt.Errorf("%s of %s: %w", e.name, e.router, err)
	}
	return nil
}

func (l *Lab) atBothEnds(p port, f func(*netlink.Handle, end) error) error {
	if err := l.at(p.near, f); err != nil {
		return err
	}
	return l.at(p.far, f)
}

func device(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}
