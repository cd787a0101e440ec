package acceptance

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// wire joins two routers by a link with no IPv4 address. Its ends take the
// indexes from index on.
func (n network) wire(a, aDevice, b, bDevice string, index int) {
	n.t.Helper()
	n.ip(a, "link add %s index %d type veth peer name %s index %d netns %s", aDevice, index, bDevice, index+1, n.router(b).Netns)
	n.ip(a, "link set %s up", aDevice)
	n.ip(b, "link set %s up", bDevice)
}

// propose makes a router's feed send both of dst's addresses to a next hop.
func (n network) propose(router, dst, next string) {
	n.t.Helper()
	n.feed(router, "+ %v %s\n+ %v %[2]s", n.router(dst).Address, next, n.router(dst).Address6)
}

func TestInterfacesComeAndGo(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\nc d\n", lab.Settings{})
		n.preferFeed()
		n.propose("a", "c", "b")
		n.propose("b", "c", "c")
		rename := func(from, to string) {
			t.Helper()
			n.ip("b", "link set %s down", from)
			n.ip("b", "link set %s name %s up", from, to)
		}

		// As under containerlab, the link arrives under a name that does not match.
		n.wire("b", "late0", "c", "eth7", 900)
		n.awaitNeighbors("b", "a@eth1")
		rename("late0", "eth7")
		n.awaitNeighbors("b", "a@eth1", "c@eth7")
		n.reaches("a", "c", "eth7")

		rename("eth7", "eth8")
		n.awaitNeighbors("b", "a@eth1", "c@eth8")
		n.reaches("a", "c", "eth7")
		rename("eth8", "wan0")
		n.awaitNeighbors("b", "a@eth1")
		n.reload("b", func(c *lab.Config) { c.Interfaces = append(c.Interfaces, "wan0") })
		n.awaitNeighbors("b", "a@eth1", "c@wan0")
		n.reaches("a", "c", "eth7")

		for _, index := range []int{900, 910} {
			n.ip("b", "link del wan0")
			n.awaitTrace("a", "dst="+n.router("c").Address.String(), "dropped")
			n.wire("b", "wan0", "c", "eth7", index)
			n.reaches("a", "c", "eth7")
		}
		n.awaitText("b", "/healthz", `"status":"ok"`)
	})
}

func TestLinkLosesItsIPv4Addresses(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{})
		n.preferFeed()
		n.propose("a", "b", "b")
		n.settle("a", "b", "delivered by feed")
		n.ip("b", "-4 address flush dev eth1")
		n.ip("a", "-4 address flush dev eth1")
		n.eventually(func() error {
			return contains(n.tryIP("a", "route get %v", n.router("b").Address).stdout, "via inet6 fe80:")
		})
		n.reaches("a", "b", "eth1")
		n.propose("b", "a", "a")
		n.reaches("b", "a", "eth1")
	})
}

func TestLinkWithNoAddressAtAll(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{})
		n.preferFeed()
		n.propose("a", "b", "b")
		n.ip("a", "address flush dev eth1")
		n.ip("b", "address flush dev eth1")
		dst := n.router("b").Address
		n.eventually(func() error { return contains(n.tryIP("a", "route get %v", dst).stdout, fmt.Sprint("via ", dst)) })
		n.arrives("a", "b", netip.AddrPortFrom(dst, 9), "eth1")
		n.awaitTrace("a", "dst="+n.router("b").Address6.String(), "dropped")
	})
}

func TestParallelLinks(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\na b\n", lab.Settings{Planes: []string{"static"}})
		n.awaitNeighbors("a", "b@eth1", "b@eth2")
		for _, c := range []struct{ cut, left string }{{"eth1", "eth2"}, {"eth2", "eth1"}} {
			span := lab.Span{A: "b", B: "a", Interface: c.cut}
			_, err := n.Cut(span)
			must(t, err)
			n.reaches("a", "b", c.left)
			// Until the agent has left the link too, the kernel would return to it with the carrier.
			n.awaitNeighbors("a", "b@"+c.left)
			for _, f := range families {
				n.awaitText("a", fmt.Sprint("/trace?dst=", n.router("b").Addr(f)), fmt.Sprintf(`"via":{"neighbor":"b","interface":%q`, c.left))
			}
			tr := n.traffic("a", "b")
			_, err = n.Mend(span)
			must(t, err)
			n.awaitNeighbors("a", "b@eth1", "b@eth2")
			n.settle("a", "b", "delivered by static")
			tr.lostNothing()
		}
		_, err := n.CutSilently(lab.Span{A: "a", B: "b", Interface: "eth1"})
		must(t, err)
		n.reaches("a", "b", "eth2")
	})
}

func TestReturningLinkNeedsNoSecondQuestion(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a b\n", lab.Settings{Planes: []string{"static"}, Hello: quickHello})
		gateway := n.gateway("a", "b", lab.IPv6)
		_, err := n.CutSilently(lab.Span{A: "a", B: "b"})
		must(t, err)
		n.awaitNeighbors("a")
		// The kernel's question is lost, and it will not ask again while this test lasts.
		n.ip("a", "ntable change name ndisc_cache dev eth1 retrans 600000")
		n.ip("a", "neigh flush dev eth1")
		n.ip("a", "neigh replace %v dev eth1 use", gateway)
		must(t, contains(n.ip("a", "neigh show %v", gateway), "INCOMPLETE"))
		n.mend("a", "b")
		n.reaches("a", "b", "")
	})
}

func TestRoutersShareABridge(t *testing.T) {
	isolate(t, func(t *testing.T) {
		n := up(t, "a x\nb y\nc z\n", lab.Settings{})
		n.preferFeed()
		n.ip("z", "link add bridge0 up type bridge")
		for i, r := range []string{"a", "b", "c"} {
			n.wire(r, "eth9", "z", "port"+r, 900+2*i)
			n.ip("z", "link set port%s master bridge0", r)
		}
		n.awaitNeighbors("a", "b@eth9", "c@eth9", "x@eth1")

		// The packets leave b by the interface that they came in by.
		n.propose("a", "c", "b")
		n.propose("b", "c", "c")
		n.awaitTraces("a", "c", "delivered by feed: a b c; feed ok;")
		n.awaitRest()
		n.reaches("a", "c", "eth9")
		tr := n.traffic("a", "c")
		for _, f := range families {
			trace := decode[struct{ Via struct{ Gateway string } }](n, n.get("a", fmt.Sprint("/trace?dst=", n.router("c").Addr(f))))
			must(t, contains(n.ip("a", "route get %v", n.router("c").Addr(f)), " "+trace.Via.Gateway+" dev eth9"))
		}
		n.propose("a", "c", "c")
		n.awaitTraces("a", "c", "delivered by feed: a c; feed ok;")
		// An interface alone does not say which of its routers is meant.
		n.propose("a", "c", "dev eth9")
		n.awaitTraces("a", "c", "feed black-hole;")
		tr.lostNothing()
	})
}
