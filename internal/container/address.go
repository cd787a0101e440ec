package container

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// AddAddresses puts host addresses on loopback, where they may be already.
func AddAddresses(addresses []netip.Addr) error {
	loopback := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}}
	for _, a := range addresses {
		if !a.IsGlobalUnicast() || a.Zone() != "" {
			return fmt.Errorf("%s is no address that other routers could reach", a)
		}
		a = a.Unmap()
		host := &net.IPNet{IP: a.AsSlice(), Mask: net.CIDRMask(a.BitLen(), a.BitLen())}
		if err := netlink.AddrReplace(loopback, &netlink.Addr{IPNet: host, Flags: unix.IFA_F_NODAD}); err != nil {
			return fmt.Errorf("putting %s on loopback, which needs NET_ADMIN and its family enabled: %w", a, err)
		}
	}
	return nil
}
