package adjacency

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/route"
)

var addr = netip.MustParseAddr

func addrs(list string) (all []netip.Addr) {
	for s := range strings.FieldsSeq(list) {
		all = append(all, addr(s))
	}
	return all
}

func device(index ident.IfIndex, up bool, list string) netif.Interface {
	ifc := netif.Interface{Index: index, Name: fmt.Sprint("eth", index), Up: up}
	for _, a := range addrs(list) {
		ifc.Addrs = append(ifc.Addrs, netip.PrefixFrom(a, 24))
	}
	return ifc
}

func TestGateway(t *testing.T) {
	for name, c := range map[string]struct{ ours, theirs, elsewhere, want4, want6 string }{
		"both families":          {"10.1.0.1 fe80::1", "10.1.0.2 fd01::2 fe80::2", "10.0.0.2", "10.1.0.2", "fe80::2"},
		"no IPv4 on the link":    {"fe80::1", "fe80::2", "10.0.0.2", "fe80::2", "fe80::2"},
		"no link-local address":  {"fd01::1", "fd01::2", "", "", "fd01::2"},
		"IPv6 is off here":       {"", "fe80::2", "10.0.0.2", "10.0.0.2", ""},
		"an address we have too": {"172.17.0.1", "172.17.0.1", "127.0.0.1 172.17.0.1 10.0.0.2", "10.0.0.2", ""},
		"nothing":                {"fe80::1", "", "fd00::2", "", ""},
	} {
		table := New([]netif.Interface{device(1, true, c.ours)}, []Peer{{Neighbor: "b", IfIndex: 1, Addrs: addrs(c.theirs), Other: addrs(c.elsewhere), Heard: true}})
		for f, want := range map[headerspace.Family]string{headerspace.IPv4: c.want4, headerspace.IPv6: c.want6} {
			var got string
			for _, l := range table.Links(f) {
				got += l.Gateway.String()
			}
			if got != want {
				t.Errorf("%s, family %v: got %q, want %q", name, f, got, want)
			}
		}
	}
}

func TestWeaknessIsThatOfOneLink(t *testing.T) {
	near := addrs("fe80::2")
	interfaces := []netif.Interface{device(1, true, "fe80::1"), device(2, true, "fe80::1")}
	table := New(interfaces, []Peer{
		{Neighbor: "b", IfIndex: 1, Addrs: near, Heard: true, Weak: true},
		{Neighbor: "b", IfIndex: 2, Addrs: near, Heard: true},
		{Neighbor: "c", IfIndex: 1, Addrs: addrs("fe80::3"), Heard: true, Unsteady: true, Moving: true},
	})
	var got []string
	for _, l := range table.Links(headerspace.IPv6) {
		got = append(got, fmt.Sprint(table.Weakness(l, false), table.Weakness(l, true)))
	}
	if want := "12 12, 0 0, 1 3"; strings.Join(got, ", ") != want || table.IsSound() {
		t.Errorf("to and through each neighbour: got %q, want %s", got, want)
	}
	if !New(interfaces, []Peer{{Neighbor: "b", IfIndex: 1, Addrs: near, Weak: true}}).IsSound() {
		t.Error("a link that is lost still counts as weak")
	}
}

// In example b has two links, the second shared with c; d is silent, e is beyond a
// link without carrier, and f's interface is gone.
func example() *Table {
	return New(
		[]netif.Interface{device(1, true, "fe80::1"), device(2, true, "fe80::1"), device(3, true, "fe80::1"), device(4, false, ""), device(6, true, "")},
		[]Peer{
			{Neighbor: "c", IfIndex: 2, Addrs: addrs("fe80::c"), Heard: true}, {Neighbor: "b", IfIndex: 2, Addrs: addrs("fe80::b"), Other: addrs("10.0.0.2"), Heard: true}, {Neighbor: "b", IfIndex: 1, Addrs: addrs("fe80::c"), Other: addrs("10.0.0.2"), Heard: true},
			{Neighbor: "d", IfIndex: 3, Addrs: addrs("fe80::d")}, {Neighbor: "e", IfIndex: 4, Addrs: addrs("fe80::e"), Heard: true}, {Neighbor: "f", IfIndex: 5, Addrs: addrs("fe80::f")},
		},
	)
}

func TestResolve(t *testing.T) {
	type hops = []fib.NextHop
	for name, c := range map[string]struct {
		hops  hops
		state State
		want  string
	}{
		"a name gives all its links":     {hops{{Neighbor: "b"}}, Live, "b1 b2"},
		"an address elsewhere":           {hops{{Gateway: addr("10.0.0.2"), IfIndex: 2}}, Live, "b2"},
		"an interface's only router":     {hops{{IfName: "eth1"}}, Live, "b1"},
		"a shared interface":             {hops{{IfIndex: 2}}, Unknown, ""},
		"an address on two links":        {hops{{Gateway: addr("fe80::c")}}, Unknown, ""},
		"that address on one":            {hops{{Gateway: addr("fe80::c"), IfIndex: 2}}, Live, "c2"},
		"fields that disagree":           {hops{{Neighbor: "c", IfIndex: 1}}, Unknown, ""},
		"a host that runs no agent":      {hops{{Gateway: addr("fe80::99"), IfIndex: 1}}, Unknown, ""},
		"nobody on the interface":        {hops{{IfIndex: 6}}, Unknown, ""},
		"silent":                         {hops{{Neighbor: "d"}}, Silent, "d"},
		"no carrier":                     {hops{{IfIndex: 4}}, Down, "e"},
		"gone":                           {hops{{Neighbor: "f"}}, Down, "f"},
		"gone, and never heard":          {hops{{IfIndex: 9}}, Down, ""},
		"silence outranks no carrier":    {hops{{Neighbor: "d"}, {Neighbor: "e"}}, Silent, "d"},
		"order is kept, repeats are not": {hops{{Neighbor: "e"}, {Neighbor: "c"}, {IfIndex: 1}, {Neighbor: "b"}}, Live, "c2 b1 b2"},
	} {
		r := example().Resolve(c.hops, headerspace.IPv4)
		got := string(r.Lost)
		for _, l := range r.Links {
			got += fmt.Sprintf(" %s%d", l.Neighbor, l.IfIndex)
		}
		if got = strings.TrimSpace(got); r.State != c.state || got != c.want {
			t.Errorf("%s: got %v %q, want %v %q", name, r.State, got, c.state, c.want)
		}
	}
}

func TestLookup(t *testing.T) {
	for _, c := range []struct {
		index   ident.IfIndex
		gateway string
		name    ident.Router
		state   State
	}{
		{1, "fe80::c", "b", Live}, {2, "fe80::c", "c", Live}, {1, "10.0.0.2", "b", Live}, {3, "fe80::d", "d", Silent},
		{4, "fe80::e", "e", Down}, {5, "fe80::f", "f", Down}, {1, "fe80::99", "", Silent}, {9, "fe80::b", "", Down},
	} {
		if name, state := example().Lookup(route.Hop{IfIndex: c.index, Gateway: addr(c.gateway)}); name != c.name || state != c.state {
			t.Errorf("%+v: got %q, %v", c, name, state)
		}
	}
}
