package olsr

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

// envOlsrd2 names the program of the OLSR.org Network Framework.
const envOlsrd2 = "OLSRD2"

// startOlsrd2 runs olsrd2 on every link of a host, with an attached network in each
// family. Zero intervals leave it its defaults.
func (h *host) startOlsrd2(hello, tc time.Duration) {
	config := fmt.Sprintf("[global]\nlockfile -\n[olsrv2_lan=v4]\nprefix 10.100.%d.0/24\n[olsrv2_lan=v6]\nprefix fd00:100:%[1]d::/64\n", h.id)
	if tc > 0 {
		config += fmt.Sprintf("[olsrv2]\ntc_interval %g\ntc_validity %g\n", tc.Seconds(), 60*tc.Seconds())
	}
	links, err := h.nl.LinkList()
	must(h.t, err)
	for _, l := range links {
		if l.Type() != "veth" && l.Attrs().Name != "lo" {
			continue
		}
		config += "[interface=" + l.Attrs().Name + "]\n"
		if hello > 0 {
			config += fmt.Sprintf("hello_interval %g\nhello_validity %g\n", hello.Seconds(), 10*hello.Seconds())
		}
	}
	file := filepath.Join(h.t.TempDir(), "olsrd2.conf")
	must(h.t, os.WriteFile(file, []byte(config), 0o600))
	h.sysctl("ipv4/ip_forward", "1")
	h.sysctl("ipv6/conf/all/forwarding", "1")
	h.spawn(exec.Command(os.Getenv(envOlsrd2), "--load", file))
}

// awaitNetworks waits until a host has routes, of any protocol, to the networks with a number.
func (h *host) awaitNetworks(number int) {
	h.t.Helper()
	for _, p := range networksOf(number) {
		eventually(h.t, func() error {
			routes, err := h.nl.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Dst: rtnltest.Net(p.String())}, netlink.RT_FILTER_DST)
			if err == nil && len(routes) == 0 {
				return fmt.Errorf("host %d has no route to %s", h.id, p)
			}
			return err
		})
	}
}

func networksOf(number int) []netip.Prefix {
	return []netip.Prefix{
		netip.MustParsePrefix(fmt.Sprintf("10.100.%d.0/24", number)), netip.MustParsePrefix(fmt.Sprintf("fd00:100:%d::/64", number)),
	}
}

func TestARingThatAlternatesWithOlsrd2(t *testing.T) {
	if os.Getenv(envOlsrd2) == "" {
		t.Skipf("set %s to an olsrd2 program, which Debian does not package", envOlsrd2)
	}
	isolate(t, func(t *testing.T) {
		hosts, split := newRing(t, 6), newHost(t, 7)
		wire(split, hosts[0], true)
		o := quick()
		var last process
		for i, h := range hosts {
			if o.Attach = networksOf(h.id); i%2 == 0 {
				h.startOlsrd2(200*time.Millisecond, 500*time.Millisecond)
			} else {
				last = h.start(o)
			}
		}
		allReach(t, hosts...)
		for _, from := range hosts {
			for _, to := range hosts {
				if from != to {
					from.awaitNetworks(to.id)
				}
			}
		}

		// The ring is now a line, along which every TC must pass through both kinds.
		must(t, hosts[0].nl.LinkSetDown(hosts[0].to(hosts[5])))
		hosts[5].awaitRoute("10.255.0.1/32", "10.5.6.5")
		allReach(t, hosts...)

		_ = last.stop(syscall.SIGKILL)
		o.Attach = networksOf(99)
		hosts[5].start(o)
		hosts[0].awaitNetworks(99)

		// olsrd2 reads only the first part of a split TC, and must keep routing with it.
		o.Attach = networksOf(7)
		// Addresses that do not compress need few routes, of which olsrd2 loses some
		// when the kernel is slow.
		for n := range byte(100) {
			o.Attach = append(o.Attach, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, 1 + n, 15: 1 + n}), 128))
		}
		split.start(o)
		hosts[0].awaitNetworks(7)
		allReach(t, split, hosts[0], hosts[5])
		for _, h := range []*host{hosts[1], hosts[3]} {
			if s := h.ask().Status; s.Counters.Malformed+s.Counters.Invalid > 0 {
				t.Errorf("host %d: %+v", h.id, s)
			}
		}
	})
}
