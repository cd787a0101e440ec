package daemon

import (
	"errors"

	"github.com/magnalium/magnalium/internal/sysctl"
)

// enableForwarding lets an interface carry other routers' packets over paths that
// may be asymmetric, and may leave by the way that they came.
func enableForwarding(name string, s Site) error {
	var err error
	if s.IPv4 {
		err = sysctl.Ensure("ipv4/ip_forward", "1")
		for _, conf := range [...]string{"ipv4/conf/all/", "ipv4/conf/" + name + "/"} {
			err = errors.Join(err, sysctl.Ensure(conf+"forwarding", "1"), sysctl.Ensure(conf+"rp_filter", "0"),
				sysctl.Ensure(conf+"send_redirects", "0"), sysctl.Ensure(conf+"accept_redirects", "0"))
		}
	}
	if s.IPv6 {
		err = errors.Join(err, sysctl.Ensure("ipv6/conf/all/forwarding", "1"), sysctl.Ensure("ipv6/conf/"+name+"/forwarding", "1"))
	}
	return err
}
