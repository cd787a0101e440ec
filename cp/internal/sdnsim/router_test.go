package sdnsim

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/datapath"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/ident"
)

const (
	redial    = 250 * time.Millisecond
	hostDelay = 20 * time.Microsecond
	portKbps  = 10_000
)

// A router runs a switch, and dials the controller for it.
type router struct {
	net      *network
	index    int
	name     ident.Router
	address  netip.Addr
	prefixes []netip.Prefix
	ports    []*port

	// sw is nil while the switch is not running.
	sw     *datapath.Switch
	fib    map[fib.Key]fib.Action
	alarm  *alarm
	socket *socket
	dials  uint16
}

func newRouter(n *network, i int) *router {
	r := &router{net: n, index: i, name: ident.Router(fmt.Sprint("r", i)), address: controllerAddress.Addr()}
	if i > 0 {
		r.address = inband.DefaultAddress(string(r.name), controllerAddress)
	}
	r.prefixes = []netip.Prefix{
		netip.MustParsePrefix(fmt.Sprintf("10.%d.%d.0/24", i/256, i%256)),
		netip.MustParsePrefix(fmt.Sprintf("fd00:%x::/64", i)),
	}
	return r
}

func (r *router) start() {
	n := r.net
	r.sw = datapath.New(datapath.Config{
		Name: string(r.name), Controller: controllerAddress, Address: r.address, Bootstrap: n.config.Bootstrap,
		Hello: n.hello, Rand: n.rand.Uint64, Counters: r.counters, Log: n.log(string(r.name)),
	}, n.now)
	r.fib, r.alarm = map[fib.Key]fib.Action{}, new(alarm)
	r.sw.SetPrefixes(r.prefixes)
	r.updatePorts()
	r.dial()
}

// stop kills the switch. Only the root's last word can reach the controller.
func (r *router) stop() {
	if r.sw = nil; r.index == 0 {
		r.socket.reset()
	}
	r.socket.closed = true
}

func (r *router) updatePorts() {
	if r.sw == nil {
		return
	}
	var ports []datapath.Port
	for _, p := range r.ports {
		ports = append(ports, datapath.Port{No: p.no, Name: p.name(), Carrier: !p.link.unplugged, Weight: p.weight, Speed: portKbps})
	}
	r.sw.SetPorts(r.net.now, ports)
	r.drain()
}

func (r *router) counters() map[string]openflow.PortStats {
	counters := map[string]openflow.PortStats{}
	for _, p := range r.ports {
		r.net.setLoad(p.link, p.link.load)
		counters[p.name()] = openflow.PortStats{RxBytes: uint64(p.link.bytes / 2), TxBytes: uint64(p.link.bytes / 2)}
	}
	return counters
}

// later runs an event of the switch's process, unless that has ended by then.
func (r *router) later(d time.Duration, do func()) {
	sw := r.sw
	r.net.after(d, func() {
		if sw != nil && r.sw == sw {
			do()
			r.drain()
		}
	})
}

func (r *router) dial() {
	n := r.net
	if r.socket != nil {
		r.socket.closed = true
	}
	r.dials++
	id := datapath.ConnID(r.dials)
	s := &socket{net: n, local: netip.AddrPortFrom(r.address, 1024+r.dials), remote: controllerAddress, transmit: r.transmit}
	s.onOpen = func() { r.sw.Connect(n.now, id, true) }
	s.onMessage = func(m []byte) { r.sw.Message(n.now, id, m) }
	s.onReset = func() {
		r.sw.Disconnect(n.now, id)
		r.dial()
	}
	r.socket = s
	s.greet(inband.SYN)
	r.later(redial, func() {
		if r.socket == s && !s.open {
			r.dial()
		}
	})
}

// transmit takes a packet from the router's stack.
func (r *router) transmit(p inband.Packet) {
	switch n := r.net; {
	case p.To.Addr() != r.address:
		frame := p.Marshal()
		r.later(hostDelay, func() { r.sw.Receive(n.now, openflow.PortLocal, frame) })
	case p.To == controllerAddress:
		n.after(hostDelay, func() { n.toController(p) })
	default:
		r.later(hostDelay, func() { r.deliver(p) })
	}
}

// deliver hands a packet to the router's stack.
func (r *router) deliver(p inband.Packet) {
	switch {
	case p.Proto != openflow.ProtoTCP:
	case p.To == controllerAddress:
		r.net.toController(p)
	case p.To == r.socket.local && !r.socket.closed:
		r.socket.receive(p)
	default:
		refuse(p, r.transmit)
	}
}

// drain carries out the switch's effects, and returns its messages to any but the controller.
func (r *router) drain() (others []openflow.Message) {
	n, out := r.net, r.sw.Drain()
	for _, c := range out.Changes {
		if r.fib[c.Key] = c.Action; c.Remove {
			delete(r.fib, c.Key)
		}
		n.fibChanges, n.fibChanged = n.fibChanges+1, n.now
	}
	for _, f := range out.Frames {
		r.emit(f)
	}
	var data []byte
	for _, sent := range out.Sent {
		for m := range sent.Messages {
			if sent.Conn == datapath.ConnID(r.dials) {
				data, _ = openflow.Append(data, sent.XID, m)
			} else {
				others = append(others, m)
			}
		}
	}
	if len(data) > 0 {
		r.socket.write(data)
	}
	if len(out.Close) > 0 {
		r.socket.reset()
	}
	if len(out.Close) > 0 || out.Redial && r.socket != nil && !r.socket.open {
		r.dial()
	}
	sw := r.sw
	r.alarm.set(n, sw.Deadline(), func() {
		if r.sw == sw {
			sw.Tick(n.now)
			r.drain()
		}
	})
	return others
}

func (r *router) emit(f datapath.Frame) {
	n := r.net
	if f.Port == openflow.PortLocal {
		p, _ := inband.ParsePacket(f.Data)
		r.later(hostDelay, func() { r.deliver(p) })
		return
	}
	p := r.ports[f.Port-1]
	if frame, ok := inband.ParseFrame(f.Data); !ok || frame.Kind != inband.KindKeepAlive {
		n.frames++
		if p.link.loss > 0 && n.rand.Float64() < p.link.loss {
			return
		}
	}
	if !p.link.works() {
		return
	}
	for _, far := range append(p.link.ends[:], p.link.others...) {
		if far != p {
			far.router.later(p.link.delay, func() { far.router.sw.Receive(n.now, far.no, f.Data) })
		}
	}
}
