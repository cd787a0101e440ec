package daemon

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// enableForwarding lets an interface carry other routers' packets over paths that
// may be asymmetric, and may leave by the way that they came.
func enableForwarding(name string, s Site) error {
	var err error
	if s.IPv4 {
		err = setSysctl("ipv4/ip_forward", '1')
		for _, conf := range [...]string{"ipv4/conf/all/", "ipv4/conf/" + name + "/"} {
			err = errors.Join(err, setSysctl(conf+"forwarding", '1'), setSysctl(conf+"rp_filter", '0'),
				setSysctl(conf+"send_redirects", '0'), setSysctl(conf+"accept_redirects", '0'))
		}
	}
	if s.IPv6 {
		err = errors.Join(err, setSysctl("ipv6/conf/all/forwarding", '1'), setSysctl("ipv6/conf/"+name+"/forwarding", '1'))
	}
	return err
}

// setSysctl writes only what is wrong, since /proc/sys may be read-only. A missing
// file belongs to an interface or a family that has gone.
func setSysctl(name string, digit byte) error {
	file := "/proc/sys/net/" + name
	value, err := os.ReadFile(file)
	if err == nil && !bytes.Equal(value, []byte{digit, '\n'}) {
		err = os.WriteFile(file, []byte{digit}, 0)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("sysctl net/%s must be %c: %w", name, digit, err)
	}
	return nil
}
