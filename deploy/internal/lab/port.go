package lab

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/internal/ident"
)

// firstIfIndex leaves room for the devices that a new namespace may come with.
const firstIfIndex = 100

// An end is one interface of a link. Its index is unique in the whole lab,
// because the kernel is slow to report carrier on a veth whose ends share one.
type end struct {
	router  ident.Router
	name    string
	index   int
	address netip.Prefix
	weight  float64
}

func (e end) mac() net.HardwareAddr {
	return net.HardwareAddr{2, 0, 0, 0, byte(e.index >> 8), byte(e.index)}
}

// gateway is the address by which the other end reaches this one. For IPv6 it
// is what the kernel derives from the MAC address whenever the link comes up.
func (e end) gateway(f Family) netip.Addr {
	if f == IPv4 {
		return e.address.Addr()
	}
	m := e.mac()
	return netip.AddrFrom16([16]byte{0xfe, 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]})
}

// A port is a link as one of its routers sees it.
type port struct {
	link      int
	near, far end
}

func (p port) reverse() port { return port{p.link, p.far, p.near} }

// port returns a link as seen from its router A.
func (p *Plan) port(link int) port {
	l := p.Links[link]
	a, b, bits := firstIfIndex+2*link, firstIfIndex+2*link+1, 31
	if p.Medium != nil {
		a, b, bits = radioIndex(l.AAddress), radioIndex(l.BAddress), linkNet.Bits()
	}
	return port{
		link: link,
		near: end{l.A, l.AIf, a, netip.PrefixFrom(l.AAddress, bits), l.AWeight},
		far:  end{l.B, l.BIf, b, netip.PrefixFrom(l.BAddress, bits), l.BWeight},
	}
}

// ports returns a router's links in the order of its interfaces.
func (p *Plan) ports(router ident.Router) []port {
	var ports []port
	for i, l := range p.Links {
		switch router {
		case l.A:
			ports = append(ports, p.port(i))
		case l.B:
			ports = append(ports, p.port(i).reverse())
		}
	}
	return ports
}

// portOf returns the port by which a route of some router leaves.
func (p *Plan) portOf(r netlink.Route) (port, bool) {
	if p.Medium != nil {
		if via, ok := r.Via.(*netlink.Via); ok {
			r.Gw = via.Addr
		}
		gateway, _ := netip.AddrFromSlice(r.Gw)
		for i := range p.Links {
			for _, way := range []port{p.port(i), p.port(i).reverse()} {
				if way.near.index == r.LinkIndex && (way.far.gateway(IPv4) == gateway.Unmap() || way.far.gateway(IPv6) == gateway) {
					return way, true
				}
			}
		}
		return port{}, false
	}
	n := r.LinkIndex - firstIfIndex
	switch {
	case n < 0 || n >= 2*len(p.Links):
		return port{}, false
	case n%2 == 1:
		return p.port(n / 2).reverse(), true
	}
	return p.port(n / 2), true
}

// between returns a's ports towards b, or the one of them that iface names.
func (p *Plan) between(a, b, iface string) ([]port, error) {
	from, to, err := p.Pair(a, b)
	if err != nil {
		return nil, err
	}
	ports := slices.DeleteFunc(p.ports(from.Name), func(p port) bool {
		return p.far.router != to.Name || iface != "" && p.near.name != iface
	})
	switch {
	case len(ports) > 0:
		return ports, nil
	case iface != "":
		return nil, fmt.Errorf("%s has no interface %q that leads to %s", from.Name, iface, to.Name)
	}
	return nil, fmt.Errorf("no link joins %s and %s", from.Name, to.Name)
}
