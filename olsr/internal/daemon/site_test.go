package daemon

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

// interfaces reads "NAME ADDRESS..." for each, of which the first is loopback.
func interfaces(lines ...string) []netif.Interface {
	var list []netif.Interface
	for n, line := range lines {
		words := strings.Fields(line)
		i := netif.Interface{Index: ident.IfIndex(n + 1), Name: words[0], Up: true}
		for _, w := range words[1:] {
			a := netip.MustParseAddr(w)
			i.Addrs = append(i.Addrs, netip.PrefixFrom(a, a.BitLen()))
		}
		list = append(list, i)
	}
	return list
}

func TestTheOriginatorIsTheMostStableAddress(t *testing.T) {
	site := Site{Patterns: []string{"eth*", "lo"}, IPv4: true, IPv6: true}
	networks := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("192.168.0.0/16")}
	var v survey
	for _, step := range []struct {
		list []netif.Interface
		want string
	}{
		{interfaces("lo 127.0.0.1 ::1", "docker0 172.17.0.1 fe80::1"), "[]"},
		{interfaces("lo", netif.ControlPrefix+"0 192.168.0.1"), "[]"},
		{interfaces("lo", "eth0 10.0.0.5 10.0.0.6 fe80::2"), "[10.0.0.5 fe80::2]"},
		{interfaces("lo", "eth0 10.0.0.5 fe80::2", "eth1 10.0.0.1 fd00::9"), "[10.0.0.5 fd00::9]"},
		{interfaces("lo", "eth0 10.0.0.5", "lan 192.168.1.1"), "[192.168.1.1]"},
		{interfaces("lo 192.168.9.9", "lan 192.168.1.1"), "[192.168.9.9]"},
		{interfaces("lo 192.168.9.9 203.0.113.1"), "[203.0.113.1]"},
	} {
		if v = site.survey(step.list, networks, v.host.Originators); fmt.Sprint(v.host.Originators) != step.want {
			t.Errorf("%v, not %s", v.host.Originators, step.want)
		}
	}
	// An attached address may be anycast, and two neighbours cannot both own it.
	if fmt.Sprint(v.host.Others, len(v.host.Interfaces)) != "[203.0.113.1] 0" {
		t.Errorf("%+v", v.host)
	}
}

func TestOnlyAnAddressOfTheHostIsPreferredAsSource(t *testing.T) {
	site := Site{IPv4: true, IPv6: true, Originators: []netip.Addr{netip.MustParseAddr("10.0.0.9")}}
	v := site.survey(interfaces("lo 10.0.0.1 fd00::1"), nil, nil)
	if got := fmt.Sprint(v.host.Originators, v.sources); got != "[10.0.0.9 fd00::1] [fd00::1]" {
		t.Error(got)
	}
}
