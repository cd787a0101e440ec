package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy/internal/topology"
)

// fillStatic adds the static planes' missing routes through the ports that
// include accepts. It replaces nothing, so a route put there on purpose stays.
func (l *Lab) fillStatic(include func(port) bool) error {
	g := l.graph()
	for _, plane := range l.Planes {
		if !plane.isStatic() {
			continue
		}
		trees := make([]topology.Tree, len(l.Routers))
		for dst := range trees {
			trees[dst] = plane.filler().paths(g, dst)
		}
		for i, r := range l.Routers {
			ports := map[int]port{}
			for _, p := range l.ports(r.Name) {
				if include(p) {
					ports[p.link] = p
				}
			}
			if len(ports) == 0 {
				continue
			}
			err := l.Netlink(string(r.Name), func(h *netlink.Handle) error {
				for dst, tree := range trees {
					if p, ok := ports[tree[i]]; ok {
						if err := addRoutes(h, plane.Table, l.Routers[dst], p); err != nil {
							return err
						}
					}
				}
				return nil
			})
			if err != nil {
				return fmt.Errorf("filling the plane %s on %s: %w", plane.Name, r.Name, err)
			}
		}
	}
	return nil
}

func addRoutes(h *netlink.Handle, table int, dst Router, p port) error {
	for _, f := range families {
		if err := h.RouteAdd(routeVia(table, dst.Prefix(f), p)); err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("the route to %s: %w", dst.Addr(f), err)
		}
	}
	return nil
}

func routeVia(table int, dst netip.Prefix, p port) *netlink.Route {
	f := IPv4
	if dst.Addr().Is6() {
		f = IPv6
	}
	return &netlink.Route{
		Table: table, Dst: ipNet(dst), Protocol: unix.RTPROT_STATIC,
		LinkIndex: p.near.index, Gw: p.far.gateway(f).AsSlice(),
	}
}

// PutRoute makes a plane on a router send dst to a neighbour, over the first
// link to it. It replaces a static plane's route in one step, and overrides the controller's flows.
func (l *Lab) PutRoute(router, plane string, dst netip.Prefix, neighbor string) error {
	ports, err := l.between(router, neighbor, "")
	if err != nil {
		return err
	}
	if l.isSDN(plane) {
		return l.override(router, dst, ports[0].near.name)
	}
	return l.editTable(router, plane, dst, func(h *netlink.Handle, table int) error {
		return h.RouteReplace(routeVia(table, dst, ports[0]))
	})
}

// PutBlackHole makes a plane on a router discard dst, as PutRoute would send it.
func (l *Lab) PutBlackHole(router, plane string, dst netip.Prefix) error {
	if l.isSDN(plane) {
		return l.override(router, dst, "")
	}
	return l.editTable(router, plane, dst, func(h *netlink.Handle, table int) error {
		return h.RouteReplace(&netlink.Route{Table: table, Dst: ipNet(dst), Protocol: unix.RTPROT_STATIC, Type: unix.RTN_BLACKHOLE})
	})
}

// DeleteRoute removes a plane's route to dst from a router. In the plane sdn that is
// the override, so the controller's flows count again.
func (l *Lab) DeleteRoute(router, plane string, dst netip.Prefix) error {
	if l.isSDN(plane) {
		return l.tellSwitch(router, func(conn net.Conn) error { return sdn.Restore(conn, dst) })
	}
	return l.editTable(router, plane, dst, func(h *netlink.Handle, table int) error {
		return h.RouteDel(&netlink.Route{Table: table, Dst: ipNet(dst), Scope: unix.RT_SCOPE_NOWHERE})
	})
}

func (l *Lab) editTable(router, plane string, dst netip.Prefix, edit func(h *netlink.Handle, table int) error) error {
	table, err := l.Table(plane)
	if err != nil {
		return err
	}
	if err := l.Netlink(router, func(h *netlink.Handle) error { return edit(h, table) }); err != nil {
		return fmt.Errorf("the route of %s to %s on %s: %w", plane, dst, router, err)
	}
	return nil
}
