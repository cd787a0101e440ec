package sim

import (
	"testing"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/router"
)

// FuzzRouter hands a running router two packets as if from a neighbour. Whatever
// they hold, nothing panics or spins, and all routes are fit for the kernel.
func FuzzRouter(f *testing.F) {
	seed := ring(1, 4, defaults())
	var last []byte
	seed.Tap = func(from *End, p router.Packet) {
		if from == seed.Media[0].Ends[0] && p.Source.Is4() {
			f.Add(last, p.Data)
			last = p.Data
		}
	}
	seed.Start()
	seed.Run(5 * time.Second)
	f.Fuzz(func(t *testing.T, first, second []byte) {
		n := ring(1, 3, defaults())
		for _, node := range n.Nodes {
			node.Originators = node.Originators[:1]
		}
		n.Start()
		n.Run(time.Second)
		from, to := n.Media[0].Ends[0], n.Media[0].Ends[1]
		for _, data := range [][]byte{first, second} {
			_ = to.Node.Deliver(router.Packet{Index: to.Index, Source: from.Addrs[0], Data: data})
			for dst, r := range to.Node.Router.Routes() {
				if dst != dst.Masked() || !message.IsNetwork(dst) || !message.IsUnicast(r.Addr) || r.Addr.Is4() != dst.Addr().Is4() {
					t.Fatalf("%s has the route %+v", dst, r)
				}
			}
			n.Run(time.Second)
		}
		if c := n.Nodes[2].Router.Counters(); c.Malformed > 0 {
			t.Fatalf("a malformed message was passed on: %+v", c)
		}
	})
}
