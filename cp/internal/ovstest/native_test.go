package ovstest

import (
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/nettest"
)

var bootstraps = []sdn.Bootstrap{sdn.Reactive, sdn.Proactive, sdn.ConForm}

// The shaped link's rate, and the most that a packet waits in its queue.
const (
	shapedBits  = 2_000_000
	shapedQueue = "30ms"
)

func (n *network) startSwitch(r *router, bootstrap sdn.Bootstrap, hello time.Duration) {
	o := sdn.SwitchOptions{
		Name: string(r.name), Interfaces: []string{"eth*"}, Controller: controllerAddress,
		Bootstrap: bootstrap, Hello: hello, AttachFile: n.attach(r),
	}
	if r.id == 0 {
		o.Address = controllerAddress.Addr()
	}
	r.process = n.spawn(r, role{Switch: &o})
}

// start runs our switches and the controller.
func (n *network) start(o sdn.ControllerOptions, hello time.Duration) sdn.ControllerOptions {
	if o.Bootstrap == sdn.Proactive {
		o.Catalogue = n.catalogue("")
	}
	for _, r := range n.routers {
		n.startSwitch(r, o.Bootstrap, hello)
	}
	n.startController(o)
	n.operating(nil)
	n.roundTrip()
	return o
}

// attach writes a router's file of prefixes, with one more than it had.
func (n *network) attach(r *router) string {
	var text strings.Builder
	r.prefixes++
	for i := range r.prefixes {
		fmt.Fprintf(&text, "fd00:%x:%x::/48\n", r.id, i)
	}
	return n.write(string(r.name), text.String())
}

// roundTrip gives every switch a new prefix, and waits until the controller knows them.
// For that each channel has to carry a notice, a request and its reply.
func (n *network) roundTrip() {
	n.t.Helper()
	for _, r := range n.routers {
		n.attach(r)
		must(n.t, r.process.Process.Signal(syscall.SIGHUP))
	}
	n.known()
}

func (n *network) known() {
	n.t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		view, err := get[controller.Topology](n, "/topology")
		known := 0
		for _, sw := range view.Switches {
			if sw.Connected && sw.Prefixes == n.routers[sw.Name[1]-'0'].prefixes {
				known++
			}
		}
		if known == len(n.routers) {
			return
		}
		if time.Now().After(deadline) {
			n.t.Fatalf("the controller has not heard from every switch: %+v, %v", view, err)
		}
	}
}

func TestOurSwitchesInBand(t *testing.T) {
	for _, bootstrap := range bootstraps {
		t.Run(string(bootstrap), func(t *testing.T) {
			t.Parallel()
			nettest.Isolate(t, func(t *testing.T) {
				const hello = 200 * time.Millisecond
				n, started := newNetwork(t), time.Now()
				options := n.start(sdn.ControllerOptions{Bootstrap: bootstrap}, hello)
				root, first := n.routers[0], n.firstHop()

				cut(root, first)
				n.roundTrip()
				n.operating(avoiding(first))
				mend(root, first)

				for _, r := range []*router{n.firstHop(), root} {
					kill(r.process)
					n.startSwitch(r, bootstrap, hello)
					n.known()
					n.roundTrip()
				}
				kill(n.controller)
				n.startController(options)
				n.roundTrip()
				n.operating(nil)
				n.calm(started)
			})
		})
	}
}

// load shapes the link from the root to a neighbour, and sends it a tenth more than it
// carries until the test ends.
func (n *network) load(far *router) {
	root := n.routers[0]
	ends(root, far, func(r *router, port string) {
		r.run(fmt.Sprintf("ip address add 192.0.2.%d/24 dev %s", 1+r.id, port))
		r.run(fmt.Sprintf("tc qdisc add dev %s root tbf rate %dbit burst 3000 latency %s", port, shapedBits, shapedQueue))
	})
	var socket *net.UDPConn
	must(n.t, root.enter(func() (err error) { socket, err = net.ListenUDP("udp4", nil); return err }))
	go func() {
		defer socket.Close()
		packet, sink := make([]byte, 1000), &net.UDPAddr{IP: net.IPv4(192, 0, 2, byte(1+far.id)), Port: 9}
		for start, sent := time.Now(), 0.0; n.t.Context().Err() == nil; time.Sleep(time.Millisecond) {
			for ; sent < 1.1*shapedBits*time.Since(start).Seconds(); sent += 8 * float64(len(packet)) {
				_, _ = socket.WriteToUDP(packet, sink) // The queue is meant to overflow.
			}
		}
	}()
}

func withCTIB(bootstrap sdn.Bootstrap) sdn.ControllerOptions {
	return sdn.ControllerOptions{Bootstrap: bootstrap, CTIB: "un", CTIBCycle: 500 * time.Millisecond, CTIBCapacity: strconv.Itoa(shapedBits)}
}

func TestLoadMovesTheControlPath(t *testing.T) {
	for _, bootstrap := range bootstraps {
		t.Run(string(bootstrap), func(t *testing.T) {
			t.Parallel()
			nettest.Isolate(t, func(t *testing.T) {
				n := newNetwork(t)
				// With slow hellos, only CTIB can move a path.
				n.start(withCTIB(bootstrap), 2*time.Second)
				loaded := n.routers[1]
				n.operating(func(paths []channel.Path) error {
					if p := paths[loaded.id]; !p.CTIB || len(p.Path) != 2 {
						return fmt.Errorf("before the load: %+v", p)
					}
					return nil
				})
				before := n.connections()
				n.load(loaded)
				if p := n.operating(avoiding(loaded))[loaded.id]; !p.CTIB {
					t.Errorf("CTIB did not make the move: %+v", p)
				}
				// The channels work even if that link now carries nothing, which no
				// keep-alive has yet noticed.
				n.roundTrip()
				cut(n.routers[0], loaded)
				n.roundTrip()
				if after := n.connections(); after != before {
					t.Errorf("the connections were\n%sand are\n%s", before, after)
				}
			})
		})
	}
}

// connections lists the switches' ends of the controller's connections.
func (n *network) connections() (list string) {
	for _, r := range n.routers {
		for line := range strings.Lines(r.run("ss -Htn state established dst " + controllerAddress.String())) {
			list += strings.Fields(line)[2] + "\n"
		}
	}
	return list
}
