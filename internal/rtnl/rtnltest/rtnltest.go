// Package rtnltest builds and inspects networks for tests that run inside
// nettest.Isolate. It goes through the netlink library, so that it checks
// package rtnl instead of sharing its mistakes.
package rtnltest

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest"
)

// Patience is how long a test waits for a condition on a busy machine.
const Patience = 30 * time.Second

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Sysctl sets a file under /proc/sys/net.
func Sysctl(t testing.TB, path, value string) {
	t.Helper()
	Must(t, os.WriteFile("/proc/sys/net/"+path, []byte(value), 0))
}

// A Wire is a veth pair. The test uses the near end, and takes its carrier away
// by setting the far end down.
type Wire struct {
	Near, Far netlink.Link
	Index     ident.IfIndex
}

// NewWire returns a wire with carrier, whose far end is named name+"-far".
func NewWire(t testing.TB, name string) Wire {
	t.Helper()
	Must(t, netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: name, TxQLen: -1}, PeerName: name + "-far"}))
	near, err := netlink.LinkByName(name)
	Must(t, err)
	far, err := netlink.LinkByName(name + "-far")
	Must(t, err)
	// Link-local addresses would arrive at odd moments, and their events could do
	// the work of an event that a test is about.
	const noAddress = "1"
	Sysctl(t, "ipv6/conf/"+name+"/addr_gen_mode", noAddress)
	Sysctl(t, "ipv6/conf/"+name+"-far/addr_gen_mode", noAddress)
	w := Wire{near, far, ident.IfIndex(near.Attrs().Index)}
	Must(t, netlink.LinkSetUp(near))
	w.SetCarrier(t, true)
	return w
}

// SetCarrier returns once the kernel has acted on the change.
func (w Wire) SetCarrier(t testing.TB, on bool) {
	t.Helper()
	if on {
		Must(t, netlink.LinkSetUp(w.Far))
	} else {
		Must(t, netlink.LinkSetDown(w.Far))
	}
	nettest.Eventually(t, Patience, func() error {
		l, err := netlink.LinkByIndex(int(w.Index))
		if err == nil && (l.Attrs().OperState == netlink.OperUp) != on {
			err = fmt.Errorf("%s is %v", l.Attrs().Name, l.Attrs().OperState)
		}
		return err
	})
	// Asking for a link makes the kernel act on its carrier, and announce that, now.
	_, err := netlink.LinkByIndex(w.Far.Attrs().Index)
	Must(t, err)
}

// Net parses a prefix, keeping its host bits.
func Net(prefix string) *net.IPNet {
	p := netip.MustParsePrefix(prefix)
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// Addr returns an address that is usable as soon as it is added.
func Addr(prefix string) *netlink.Addr {
	return &netlink.Addr{IPNet: Net(prefix), Flags: unix.IFA_F_NODAD}
}

// Host returns the nth of some millions of IPv4 host prefixes.
func Host(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{11, byte(n >> 16), byte(n >> 8), byte(n)}), 32)
}

// Host6 is Host for IPv6.
func Host6(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, 11, 13: byte(n >> 16), byte(n >> 8), byte(n)}), 128)
}

// Lookup asks the kernel where a packet to the first address of m goes. It gives
// an interface's name, "drop" for an unreachable route, or else the error's text.
func Lookup(m headerspace.Match) string { return LookupArriving(m, 0) }

// LookupArriving is Lookup for a packet that arrives over a link, unless that is zero.
func LookupArriving(m headerspace.Match, over ident.IfIndex) string {
	dst := m.Dst.Addr()
	req := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: uint8(nl.GetIPFamily(dst.AsSlice())), Dst_len: uint8(dst.BitLen())}}
	req.AddData(header)
	req.AddData(nl.NewRtAttr(unix.RTA_DST, dst.AsSlice()))
	if m.Src.IsValid() {
		header.Src_len = header.Dst_len
		req.AddData(nl.NewRtAttr(unix.RTA_SRC, m.Src.Addr().AsSlice()))
	}
	if over != 0 {
		req.AddData(nl.NewRtAttr(unix.RTA_IIF, nl.Uint32Attr(uint32(over))))
	}
	if m.Proto != 0 {
		req.AddData(nl.NewRtAttr(unix.RTA_IP_PROTO, []byte{byte(m.Proto)}))
		req.AddData(nl.NewRtAttr(unix.RTA_SPORT, nl.BEUint16Attr(m.SPort.First)))
		req.AddData(nl.NewRtAttr(unix.RTA_DPORT, nl.BEUint16Attr(m.DPort.First)))
	}
	answers, err := req.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if errors.Is(err, unix.EHOSTUNREACH) {
		return "drop"
	} else if err != nil {
		return err.Error()
	}
	attrs, err := nl.ParseRouteAttrAsMap(answers[0][unix.SizeofRtMsg:])
	if err != nil {
		return err.Error()
	}
	l, err := netlink.LinkByIndex(int(nl.NativeEndian().Uint32(attrs[unix.RTA_OIF].Value)))
	if err != nil {
		return err.Error()
	}
	return l.Attrs().Name
}

type objectHeader [8]byte

func (h objectHeader) Len() int          { return len(h) }
func (h objectHeader) Serialize() []byte { return h[:] }

func object(t testing.TB, kind, flags int, header objectHeader, id uint32, attrs ...*nl.RtAttr) {
	t.Helper()
	req := nl.NewNetlinkRequest(kind, flags|unix.NLM_F_ACK)
	req.AddData(header)
	req.AddData(nl.NewRtAttr(unix.NHA_ID, nl.Uint32Attr(id)))
	for _, a := range attrs {
		req.AddData(a)
	}
	_, err := req.Execute(unix.NETLINK_ROUTE, 0)
	Must(t, err)
}

const upsert = unix.NLM_F_CREATE | unix.NLM_F_REPLACE

// SetObject creates or replaces a nexthop object with an onlink gateway.
func SetObject(t testing.TB, id uint32, w Wire, gateway string) {
	t.Helper()
	ip := netip.MustParseAddr(gateway).AsSlice()
	header := objectHeader{byte(nl.GetIPFamily(ip))}
	nl.NativeEndian().PutUint32(header[4:], unix.RTNH_F_ONLINK)
	object(t, unix.RTM_NEWNEXTHOP, upsert, header, id,
		nl.NewRtAttr(unix.NHA_OIF, nl.Uint32Attr(uint32(w.Index))), nl.NewRtAttr(unix.NHA_GATEWAY, ip))
}

// SetBlackhole creates or replaces an IPv4 nexthop object that drops.
func SetBlackhole(t testing.TB, id uint32) {
	t.Helper()
	object(t, unix.RTM_NEWNEXTHOP, upsert, objectHeader{unix.AF_INET}, id, nl.NewRtAttr(unix.NHA_BLACKHOLE, nil))
}

// SetGroup creates or replaces a group of nexthop objects.
func SetGroup(t testing.TB, id uint32, members ...uint32) {
	t.Helper()
	var group []byte
	for _, m := range members {
		group = append(append(group, nl.Uint32Attr(m)...), 0, 0, 0, 0)
	}
	object(t, unix.RTM_NEWNEXTHOP, upsert, objectHeader{}, id, nl.NewRtAttr(unix.NHA_GROUP, group))
}

// DeleteObject deletes a nexthop object or group.
func DeleteObject(t testing.TB, id uint32) {
	t.Helper()
	object(t, unix.RTM_DELNEXTHOP, 0, objectHeader{}, id)
}

// Repeat calls step over and over in the background, until stop is called or the
// test ends. An error fails the test.
func Repeat(t testing.TB, step func(n int) error) (stop func()) {
	var stopping atomic.Bool
	done := make(chan struct{})
	go func() {
		defer close(done)
		for n := 0; !stopping.Load(); n++ {
			if err := step(n); err != nil {
				t.Error(err)
				return
			}
		}
	}()
	stop = func() {
		stopping.Store(true)
		<-done
	}
	t.Cleanup(stop)
	return stop
}
