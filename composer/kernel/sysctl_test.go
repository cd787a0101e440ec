package kernel

import (
	"fmt"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
	"github.com/magnalium/magnalium/internal/sysctl"
)

// rightValues holds the sysctls that matter to an interface named e.1.
var rightValues = map[string]string{
	"ipv4/ip_forward": "1", "ipv4/conf/all/rp_filter": "0", "ipv4/conf/all/send_redirects": "0",
	"ipv4/conf/e.1/forwarding": "1", "ipv4/conf/e.1/rp_filter": "0", "ipv4/conf/e.1/send_redirects": "0",
	"ipv4/conf/e.1/accept_redirects": "0", "ipv4/conf/e.1/ignore_routes_with_linkdown": "1",
	"ipv6/conf/all/forwarding": "1", "ipv6/conf/e.1/forwarding": "1",
	"ipv6/conf/e.1/accept_redirects": "0", "ipv6/conf/e.1/ignore_routes_with_linkdown": "1",
}

func spoilSysctls(t *testing.T) rtnltest.Wire {
	rtnltest.Sysctl(t, "ipv4/conf/default/rp_filter", "1")
	w := rtnltest.NewWire(t, "e.1")
	for path, value := range rightValues {
		rtnltest.Sysctl(t, path, map[string]string{"0": "1", "1": "0"}[value])
	}
	rtnltest.Sysctl(t, "ipv4/conf/all/accept_redirects", "1")
	return w
}

func checkSysctls() error {
	for path, want := range rightValues {
		if got, err := sysctl.Read(path); got != want {
			return fmt.Errorf("%s is %q (%w), want %s", path, got, err, want)
		}
	}
	return nil
}

func TestSysctlsAreSetAndKept(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		w := spoilSysctls(t)
		var r rig
		r.open(t)
		r.Configure(Setup{Interfaces: []string{"e.1", "absent", "../conf/e.1-far"}})
		must(t, checkSysctls())
		if got, _ := sysctl.Read("ipv4/conf/e.1-far/rp_filter"); got != "1" || !healthy(r.Status()) {
			t.Errorf("another interface has rp_filter %s; %+v", got, r.Status())
		}
		r.rest(t)
		rtnltest.Sysctl(t, "ipv4/conf/all/rp_filter", "1")
		nettest.Eventually(t, rtnltest.Patience, checkSysctls)
		must(t, netlink.LinkDel(w.Near))
		rtnltest.NewWire(t, "e.1")
		nettest.Eventually(t, rtnltest.Patience, checkSysctls)
	})
}

func TestWrongSysctlsAreNamedWhenReadOnly(t *testing.T) {
	for name, want := range map[string]int{"IPv6 enabled": len(rightValues) - 1, "IPv6 disabled": len(rightValues) - 5} {
		t.Run(name, func(t *testing.T) {
			nettest.Isolate(t, func(t *testing.T) {
				spoilSysctls(t)
				rtnltest.Sysctl(t, "ipv4/conf/all/ignore_routes_with_linkdown", "1") // does for e.1 too
				if name == "IPv6 disabled" {
					rtnltest.Sysctl(t, "ipv6/conf/all/disable_ipv6", "1")
				}
				must(t, unix.Mount("/proc/sys", "/proc/sys", "", unix.MS_BIND, ""))
				must(t, unix.Mount("", "/proc/sys", "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""))
				var r rig
				r.open(t)
				r.Configure(Setup{Interfaces: []string{"e.1"}})
				s := r.Status()
				if len(s.Problems) != want || !mentions("sysctl net.ipv4.conf.e/1.rp_filter is 1 and must be 0: read-only file system")(s) {
					t.Errorf("want %d problems, got %q", want, s.Problems)
				}
			})
		})
	}
}
