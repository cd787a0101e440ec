package ovstest

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/ovs"
)

func TestOpenVSwitchInBand(t *testing.T) {
	if err := ovs.Check(); err != nil {
		nettest.Skipf(t, "%v", err)
	}
	for _, bootstrap := range []sdn.Bootstrap{sdn.Reactive, sdn.Proactive} {
		t.Run(string(bootstrap), func(t *testing.T) {
			t.Parallel()
			nettest.Isolate(t, func(t *testing.T) { openVSwitchInBand(t, bootstrap) })
		})
	}
}

func openVSwitchInBand(t *testing.T, bootstrap sdn.Bootstrap) {
	n, started := newNetwork(t), time.Now()
	var switches []ovs.Switch
	var declarations string
	for _, r := range n.routers {
		address := netip.AddrFrom4([4]byte{10, 255, 0, byte(1 + r.id)})
		s := ovs.Switch{
			Name: string(r.name), Dir: filepath.Join(n.dir, string(r.name)), Enter: r.enter,
			Ports: r.ports, Address: netip.PrefixFrom(address, 24), Controller: controllerAddress,
		}
		if r.id > 0 {
			var err error
			s.Flows, err = sdn.PermanentFlows(controllerAddress.Addr(), address)
			must(t, err)
		}
		must(t, s.Start(t.Context()))
		switches, declarations = append(switches, s), declarations+fmt.Sprintln("switch", r.name, "address", address)
	}
	// The reactive bootstrap is told of no link and no address.
	catalogue := func(lines string) string {
		if bootstrap == sdn.Reactive {
			return n.write("catalogue", lines)
		}
		return n.catalogue(declarations + lines)
	}
	// A prefix that reaches every switch's table shows that every channel works.
	programs := func(prefix string, want map[int]string) {
		t.Helper()
		catalogue("prefix r0 " + prefix + "\n")
		must(t, n.controller.Process.Signal(syscall.SIGHUP))
		for i, s := range switches {
			nettest.Eventually(t, patience, func() error {
				flows, err := s.Run(t.Context(), "ovs-ofctl", "-O", "OpenFlow13", "--names", "--no-stats", "dump-flows", ovs.Bridge)
				if err == nil && !strings.Contains(flows, "_dst="+prefix+" actions="+want[i]) {
					err = fmt.Errorf("%s lacks a flow for %s with %q:\n%s", s.Name, prefix, want[i], flows)
				}
				return err
			})
		}
	}

	options := sdn.ControllerOptions{Bootstrap: bootstrap, Catalogue: catalogue("prefix r0 192.0.2.0/24\n"), Interval: 300 * time.Millisecond}
	n.startController(options)
	first := n.firstHop()
	programs("fd00::/64", map[int]string{0: "LOCAL", 1: "output:eth0", 2: "output:", 3: "output:eth0"})

	cut(n.routers[0], first)
	n.operating(avoiding(first))
	detour := map[int]string{0: "LOCAL", first.id: fmt.Sprint("output:eth", 4-first.id)}
	programs("198.51.100.0/24", detour)

	kill(n.controller)
	n.startController(options)
	n.operating(avoiding(first))
	programs("203.0.113.0/24", detour)
	n.calm(started)
}
