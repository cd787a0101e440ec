package lab

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/ident"
)

// Await calls check until it returns nil. If ctx ends first, it returns the
// cause together with what check last said.
func Await(ctx context.Context, check func() error) error {
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		start := time.Now()
		err := check()
		if err == nil {
			return nil
		}
		// A costly check must leave the processors to what it is waiting for.
		select {
		case <-time.After(max(pause, min(3*time.Since(start), 2*time.Second))):
		case <-ctx.Done():
			return fmt.Errorf("%w\nstill waiting because %w", context.Cause(ctx), err)
		}
	}
}

// A shortfall says that some paths do not arrive, and gives one of them.
type shortfall struct {
	arrive, total int
	// stuck is the router where that path is dropped or found to loop.
	src, stuck Router
	dst        netip.Addr
}

func (s *shortfall) Error() string {
	return fmt.Sprintf("%d of %d paths arrive; the one from %s to %s fails at %s", s.arrive, s.total, s.src.Name, s.dst, s.stuck.Name)
}

// Reachable returns nil if the kernels' routes lead, in both families, from every
// router to every other in its part of the topology. It leaves out the destinations
// that the policy governs, since their routes depend on more than the address.
func (l *Lab) Reachable() error {
	return l.survey(l.governs, l.kernelHops)
}

func (l *Lab) kernelHops(h *netlink.Handle, r Router, f Family) (hops, error) {
	next := hops{}
	for _, dst := range l.Routers {
		if p, err := l.lookUp(h, r.Addr(f), dst.Addr(f), 0); err == nil {
			next[dst.Addr(f)] = p.link
		}
	}
	return next, nil
}

// Converged is Reachable for the routes that one plane proposes.
func (l *Lab) Converged(ctx context.Context, plane string) error {
	if l.isSDN(plane) {
		return l.verified(ctx, ident.Plane(plane))
	}
	table, err := l.Table(plane)
	if err != nil {
		return err
	}
	none := func(Router, Family) bool { return false }
	return l.survey(none, func(h *netlink.Handle, _ Router, f Family) (hops, error) {
		family := [...]int{IPv4: unix.AF_INET, IPv6: unix.AF_INET6}[f]
		routes, err := h.RouteListFiltered(family, &netlink.Route{Table: table}, netlink.RT_FILTER_TABLE)
		next := hops{}
		for _, r := range routes {
			if p, ok := l.portOf(r); ok && r.Dst != nil {
				dst, _ := netip.AddrFromSlice(r.Dst.IP)
				next[dst.Unmap()] = p.link
			}
		}
		return next, err
	})
}

// hops gives the link on which one router sends each address.
type hops map[netip.Addr]int

// survey reads every router's hops once, and follows all paths through them.
func (l *Lab) survey(skip func(Router, Family) bool, read func(*netlink.Handle, Router, Family) (hops, error)) error {
	g := l.graph()
	parts := g.Parts()
	var result shortfall
	for _, f := range families {
		all := make([]hops, len(l.Routers))
		for i, r := range l.Routers {
			err := l.Netlink(string(r.Name), func(h *netlink.Handle) (err error) {
				all[i], err = read(h, r, f)
				return err
			})
			if err != nil {
				return fmt.Errorf("reading the routes of %s: %w", r.Name, err)
			}
		}
		for dst, to := range l.Routers {
			if skip(to, f) {
				continue
			}
			for src, from := range l.Routers {
				if src == dst || parts[src] != parts[dst] || !l.served(parts, src) {
					continue
				}
				result.total++
				if last := follow(g, all, src, dst, to.Addr(f)); last == dst {
					result.arrive++
				} else {
					result.src, result.stuck, result.dst = from, l.Routers[last], to.Addr(f)
				}
			}
		}
	}
	if result.arrive < result.total {
		return &result
	}
	return nil
}

// served reports whether some plane works at a router. The controller cannot reach
// the other parts of a topology.
func (p *Plan) served(parts []int, router int) bool {
	return len(p.Planes) > 1 || !p.Planes[0].isSDN() || parts[router] == parts[p.place(p.Controller.Router)]
}

// follow returns the router where a path ends, or one on its loop.
func follow(g *topology.Graph, all []hops, here, dst int, addr netip.Addr) int {
	for range all {
		link, ok := all[here][addr]
		if !ok || here == dst {
			break
		}
		here = g.Links[link].A + g.Links[link].B - here
	}
	return here
}
