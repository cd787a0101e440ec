package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/ident"
)

// The ways in which a path fails to arrive.
var (
	ErrLoop    = errors.New("the path loops")
	ErrDropped = errors.New("the packet is dropped")
)

// A Path lists routers in the order in which a packet meets them.
type Path []ident.Router

// String separates the routers with spaces.
func (p Path) String() string {
	names := make([]string, len(p))
	for i, r := range p {
		names[i] = string(r)
	}
	return strings.Join(names, " ")
}

// Path asks each kernel in turn where it sends a packet from one router's
// address to another's. With ErrLoop or ErrDropped it returns the path so far.
// A silent cut is invisible to it, as it is to the kernels.
func (l *Lab) Path(from, to string, f Family) (Path, error) {
	src, dst, err := l.Pair(from, to)
	if err != nil {
		return nil, err
	}
	path, arrivedBy := Path{src.Name}, 0
	for here := src.Name; here != dst.Name; {
		var out port
		err := l.Netlink(string(here), func(h *netlink.Handle) (err error) {
			if out, err = l.lookUp(h, src.Addr(f), dst.Addr(f), arrivedBy); err != nil {
				return err
			}
			return checkCarrier(h, out.near)
		})
		if err != nil {
			return path, fmt.Errorf("%s to %s, at %s: %w", src.Name, dst.Addr(f), here, err)
		}
		here, arrivedBy = out.far.router, out.far.index
		if path = append(path, here); slices.Index(path, here) < len(path)-1 {
			return path, fmt.Errorf("%s to %s: %w: %s", src.Name, dst.Addr(f), ErrLoop, path)
		}
	}
	return path, nil
}

// lookUp returns the port by which a kernel sends a packet that arrived by an
// interface, or that starts there if the index is 0.
func (l *Lab) lookUp(h *netlink.Handle, src, dst netip.Addr, arrivedBy int) (port, error) {
	routes, err := h.RouteGetWithOptions(dst.AsSlice(), &netlink.RouteGetOptions{SrcAddr: src.AsSlice(), IifIndex: arrivedBy})
	if err != nil {
		return port{}, fmt.Errorf("%w: %w", ErrDropped, err)
	}
	for _, r := range routes {
		if p, ok := l.portOf(r); ok && r.Type == unix.RTN_UNICAST {
			return p, nil
		}
	}
	return port{}, fmt.Errorf("%w: the route leads to no neighbour", ErrDropped)
}

func checkCarrier(h *netlink.Handle, e end) error {
	link, err := h.LinkByIndex(e.index)
	if err == nil && link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
		return fmt.Errorf("%w: %s has no carrier", ErrDropped, e.name)
	}
	return err
}
