package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// A peer is a host that sends and sees UDP through a raw socket, which can use any port.
type peer struct {
	addr netip.Addr
	conn *net.IPConn
}

func rawUDP(addr netip.Addr) (*net.IPConn, error) {
	network := "ip6:17"
	if addr.Is4() {
		network = "ip4:17"
	}
	return net.ListenIP(network, &net.IPAddr{IP: addr.AsSlice()})
}

// self returns the router as a peer.
func (r *rig) self(t *testing.T) peer {
	addr := netip.MustParsePrefix(r.own).Addr()
	awaitLocal(t, &netlink.Handle{}, addr)
	conn, err := rawUDP(addr)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return peer{addr, conn}
}

// newPeer moves the far end of w to a namespace of its own, where it has addr and is
// the rig's gateway. Neighbours are fixed, so that no packet waits for one.
func (r *rig) newPeer(t *testing.T, w rtnltest.Wire, addr netip.Addr) peer {
	neighbor := func(on, to netlink.Link) *netlink.Neigh {
		return &netlink.Neigh{LinkIndex: on.Attrs().Index, IP: net.ParseIP(r.gateway), HardwareAddr: to.Attrs().HardwareAddr, State: netlink.NUD_PERMANENT}
	}
	home, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	must(t, err)
	defer home.Close()
	var there *netlink.Handle
	p, done := peer{addr: addr}, make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		origin, errOrigin := netns.Get()
		away, err := netns.New()
		if err = errors.Join(err, errOrigin); err != nil {
			done <- err
			return
		}
		everywhere := &netlink.Route{Dst: rtnltest.Net(netip.PrefixFrom(addr, 0).Masked().String()), LinkIndex: w.Far.Attrs().Index, Flags: unix.RTNH_F_ONLINK}
		if gateway := netip.MustParseAddr(r.gateway); gateway.Is4() == addr.Is4() {
			everywhere.Gw = gateway.AsSlice()
		} else {
			everywhere.Via = &netlink.Via{AddrFamily: unix.AF_INET6, Addr: gateway.AsSlice()}
		}
		err = errors.Join(home.LinkSetNsFd(w.Far, int(away)), netlink.LinkSetUp(w.Far),
			netlink.AddrAdd(w.Far, rtnltest.Addr(netip.PrefixFrom(addr, addr.BitLen()).String())), netlink.RouteAdd(everywhere))
		var errListen, errHandle error
		p.conn, errListen = rawUDP(addr)
		there, errHandle = netlink.NewHandle(unix.NETLINK_ROUTE)
		done <- errors.Join(err, errListen, errHandle, netns.Set(origin), origin.Close(), away.Close())
	}()
	must(t, <-done)
	defer there.Close()
	t.Cleanup(func() { p.conn.Close() })
	awaitReady(t, home, w.Near)
	awaitReady(t, there, w.Far)
	awaitLocal(t, there, addr)
	must(t, errors.Join(home.NeighSet(neighbor(w.Near, w.Far)), there.NeighSet(neighbor(w.Far, w.Near))))
	return p
}

// awaitReady waits until the kernel has acted on a link's carrier. IPv6 shows that
// by its multicast route.
func awaitReady(t *testing.T, h *netlink.Handle, l netlink.Link) {
	awaitRoute(t, h, &netlink.Route{Dst: rtnltest.Net("ff00::/8"), LinkIndex: l.Attrs().Index}, netlink.RT_FILTER_OIF)
	nettest.Eventually(t, rtnltest.Patience, func() error {
		now, err := h.LinkByIndex(l.Attrs().Index)
		if err == nil && now.Attrs().OperState != netlink.OperUp {
			err = errors.New("the link is not up")
		}
		return err
	})
}

// awaitLocal waits until packets to addr are delivered, which in IPv6 comes later
// than the address.
func awaitLocal(t *testing.T, h *netlink.Handle, addr netip.Addr) {
	awaitRoute(t, h, &netlink.Route{Dst: rtnltest.Net(netip.PrefixFrom(addr, addr.BitLen()).String())}, 0)
}

func awaitRoute(t *testing.T, h *netlink.Handle, want *netlink.Route, filter uint64) {
	want.Table = unix.RT_TABLE_LOCAL
	nettest.Eventually(t, rtnltest.Patience, func() error {
		found, err := h.RouteListFiltered(netlink.FAMILY_ALL, want, filter|netlink.RT_FILTER_TABLE|netlink.RT_FILTER_DST)
		if err == nil && len(found) == 0 {
			err = fmt.Errorf("no local route to %v", want.Dst)
		}
		return err
	})
}

func (p peer) send(to netip.Addr, sport, dport uint16, size int) error {
	datagram := make([]byte, size)
	for i, v := range []uint16{sport, dport, uint16(size)} {
		binary.BigEndian.PutUint16(datagram[2*i:], v)
	}
	_, err := p.conn.WriteToIP(datagram, &net.IPAddr{IP: to.AsSlice()})
	return err
}

// receive returns the source, destination port and size of the next datagram.
func (p peer) receive(t *testing.T) (netip.Addr, uint16, int) {
	t.Helper()
	must(t, p.conn.SetReadDeadline(time.Now().Add(rtnltest.Patience)))
	datagram := make([]byte, 1<<16)
	n, from, err := p.conn.ReadFromIP(datagram)
	must(t, err)
	addr, _ := netip.AddrFromSlice(from.IP)
	return addr.Unmap(), binary.BigEndian.Uint16(datagram[2:]), n
}

// reaches sends a datagram to each of the stopped ports and then to the open one, and
// expects only the last to arrive.
func (p peer) reaches(t *testing.T, to peer, size int, open uint16, stopped ...uint16) {
	t.Helper()
	for _, port := range stopped {
		_ = p.send(to.addr, 999, port, size) // a router's own denial refuses it
	}
	must(t, p.send(to.addr, 999, open, size))
	if _, port, n := to.receive(t); port != open || n != size {
		t.Fatalf("%d bytes reached port %d of %v, want %d at port %d", n, port, to.addr, size, open)
	}
}

func (r *rig) target() netip.Addr { return match(r.dst).Dst.Addr().Next() }

// stranger returns an address that is neither the router's nor a destination.
func (r *rig) stranger() netip.Addr { return netip.MustParsePrefix(r.own).Addr().Next() }
