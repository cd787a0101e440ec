package sim

import (
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/textfile"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/router"
	"github.com/magnalium/magnalium/olsr/internal/routing"
)

func addrs(texts ...string) []netip.Addr {
	var all []netip.Addr
	for _, s := range texts {
		all = append(all, netip.MustParseAddr(s))
	}
	return all
}

// recordedInterfaces are those of r1, by name.
var recordedInterfaces = map[string]router.Interface{
	"to2": {Index: 2, MTU: 1500, Addrs: addrs("10.0.1.1", "fe80::ff:fe00:102")},
	"to5": {Index: 5, MTU: 1500, Addrs: addrs("10.0.5.1", "fe80::ff:fe00:105")},
}

func installedByOlsrd2(t *testing.T, dir string) map[netip.Prefix]routing.NextHop {
	text, err := textfile.Read(filepath.Join(dir, "r1.routes.txt"), 1<<20)
	if err != nil {
		t.Fatal(err)
	}
	hops := map[netip.Prefix]routing.NextHop{}
	for _, words := range textfile.Fields(text) {
		dst, err := netip.ParsePrefix(words[0])
		if err != nil {
			dst = message.Host(netip.MustParseAddr(words[0]))
		}
		hops[dst] = routing.NextHop{Index: recordedInterfaces[words[4]].Index, Addr: netip.MustParseAddr(words[2])}
	}
	return hops
}

func TestReplayingOlsrd2GivesItsNextHops(t *testing.T) {
	// olsrd2 routes to interface addresses only with nhdp_routable.
	for name, linkRoutes := range map[string]bool{"ring5-ipv4": false, "ring5-dual": false, "ring5-dual-table200-will": true} {
		t.Run(name, func(t *testing.T) {
			dir := nettest.Data(t, "olsrd2/"+name)
			type heard struct {
				datagram
				index ident.IfIndex
			}
			var all []heard
			host := router.Host{Originators: addrs("10.255.0.1", "fd00:ff::1")}
			for _, link := range slices.Sorted(maps.Keys(recordedInterfaces)) {
				host.Interfaces = append(host.Interfaces, recordedInterfaces[link])
				for _, d := range readPcap(t, filepath.Join(dir, "r1-"+link+".pcap")) {
					if sender := d.mac[4]; sender != 1 {
						all = append(all, heard{d, recordedInterfaces[link].Index})
					}
				}
			}
			slices.SortStableFunc(all, func(a, b heard) int { return a.at.Compare(b.at) })
			c := defaults()
			c.NoLinkRoutes = !linkRoutes
			r := router.New(all[0].at, c)
			r.SetHost(all[0].at, host)
			for _, h := range all {
				for r.Deadline().Before(h.at) {
					r.Advance(r.Deadline(), func(router.Packet) {})
				}
				if err := r.Receive(h.at, router.Packet{Index: h.index, Source: h.source, Data: h.payload}); err != nil {
					t.Errorf("from %s at %v: %v", h.source, h.at, err)
				}
			}
			got := map[netip.Prefix]routing.NextHop{}
			for dst, route := range r.Routes() {
				got[dst] = route.NextHop
			}
			if want := installedByOlsrd2(t, dir); !maps.Equal(got, want) {
				t.Errorf("next hops are\n%v, and olsrd2's\n%v", got, want)
			}
			// It would draw all traffic, or none, on another scale than olsrd2's.
			if in := r.Views()[0].Neighborhood.Neighbors()[0].In; in != 2_105_088 {
				t.Errorf("a lossless link costs %d", in)
			}
		})
	}
}
