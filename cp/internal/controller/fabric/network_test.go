package fabric

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

var everyone = openflow.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// otherType is an EtherType that goes under no label.
const otherType openflow.EtherType = 0x88b5

// A network is the real controller with models of switches, which it reaches out of band.
// A frame crosses the switches at once, and they act on their messages in a random order.
type network struct {
	t      testing.TB
	rand   *rand.Rand
	now    time.Time
	config Config
	meters bool

	c        *controller.Controller
	app      *App
	lastConn controller.ConnID
	bridges  []*bridge
	// links has one end of each.
	links    []*socket
	stations []*station

	// between, unless nil, is called after each message that a switch acts on.
	between   func()
	packetIns map[openflow.TableID]int
	flowMods  int
	// hops counts the hosts' frames that have crossed a link since the last was sent.
	hops   int
	serial uint64
}

// A station is a host that only listens.
type station struct {
	mac     openflow.MAC
	address netip.Addr
	socket  *socket
	heard   [][]byte
}

// newNetwork returns switches with one station each, and links between pairs of them.
func newNetwork(t testing.TB, seed uint64, config Config, size int, links ...[2]int) *network {
	n := &network{
		t: t, rand: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0), config: config,
		meters: seed%2 == 0, packetIns: map[openflow.TableID]int{},
	}
	for i := range size {
		b := &bridge{net: n, id: openflow.DatapathID(i + 1), flows: map[controller.FlowKey]*entry{}, meters: map[openflow.MeterID]bool{}}
		n.bridges = append(n.bridges, b)
		n.addStation(b.addSocket())
	}
	for _, l := range links {
		n.join(n.bridges[l[0]].addSocket(), n.bridges[l[1]].addSocket())
	}
	n.restart()
	return n
}

// ring returns a running ring whose stations are known.
func ring(t testing.TB, config Config, size int) *network {
	var links [][2]int
	for i := range size {
		links = append(links, [2]int{i, (i + 1) % size})
	}
	return newNetwork(t, 0, config, size, links...).start()
}

func (n *network) start() *network {
	n.connect(n.bridges...)
	n.pass(3 * time.Second)
	for _, s := range n.stations {
		n.send(s, s.arp(inband.ARPRequest, everyone, s.address))
	}
	return n
}

func (b *bridge) addSocket() *socket {
	no := len(b.ports) + 1
	s := &socket{bridge: b, mtu: 1504, Port: openflow.Port{No: openflow.PortNo(no), Name: fmt.Sprint("eth", no), MAC: openflow.MAC{6, 0, 0, 0, byte(b.id), byte(no)}}}
	b.ports = append(b.ports, s)
	b.reply(0, openflow.PortStatus{Port: s.Port})
	return s
}

func (n *network) join(a, b *socket) { a.peer, b.peer, n.links = b, a, append(n.links, a) }

func (n *network) addStation(at *socket) *station {
	hi, lo := byte((len(n.stations)+1)>>8), byte(len(n.stations)+1)
	s := &station{mac: openflow.MAC{2, 0, 0, 0, hi, lo}, address: netip.AddrFrom4([4]byte{10, 0, hi, lo}), socket: at}
	n.stations = append(n.stations, s)
	return s
}

// restart puts a new controller in the place of the old.
func (n *network) restart() {
	n.c = controller.New(controller.Config{Address: netip.MustParseAddrPort("10.255.0.1:6653"), Log: slog.New(slog.DiscardHandler)}, n.now)
	n.app = New(n.c, n.config)
	n.c.Add(n.app)
	for _, b := range n.bridges {
		b.conn, b.inbox = 0, nil
	}
}

func (n *network) connect(bridges ...*bridge) {
	for _, b := range bridges {
		n.lastConn++
		b.conn, b.dead = n.lastConn, false
		n.c.Open(n.now, b.conn, netip.AddrFrom4([4]byte{10, 255, 1, byte(b.id)}), false)
	}
}

// kill ends a switch and its flows. Its ports keep their carrier.
func (n *network) kill(b *bridge) {
	n.c.Close(n.now, b.conn, errors.New("killed"))
	b.conn, b.inbox, b.dead = 0, nil, true
	clear(b.flows)
	clear(b.meters)
}

func (s *socket) setCarrier(up bool) {
	for _, end := range []*socket{s, s.peer} {
		if end != nil {
			if end.State = openflow.LinkDown; up {
				end.State = 0
			}
			end.bridge.reply(0, openflow.PortStatus{Reason: openflow.PortModified, Port: end.Port})
		}
	}
}

func (s *socket) setSilent(silent bool) { s.silent, s.peer.silent = silent, silent }

func (s *socket) works() bool { return s.Up() && !s.silent && !s.bridge.dead }

func (n *network) transmit(s *socket, frame []byte) {
	if !s.works() || s.peer != nil && !s.peer.works() || len(frame)-14 > s.mtu {
		return
	}
	if s.peer == nil {
		for _, st := range n.stations {
			if st.socket == s && etherType(frame) != inband.EtherType {
				st.heard = append(st.heard, frame)
			}
		}
		return
	}
	if openflow.MAC(frame[6:]) != s.MAC {
		if etherType(frame) == openflow.EtherMPLS {
			s.labelled++
		}
		if n.hops++; n.hops > 1000 {
			n.t.Fatalf("a storm of % x", frame)
		}
	}
	s.peer.bridge.receive(frame, s.peer.No)
}

// rest runs until no message is on its way.
func (n *network) rest() {
	for {
		outputs, _ := n.c.Step(n.now)
		for _, out := range outputs {
			i := slices.IndexFunc(n.bridges, func(b *bridge) bool { return b.conn == out.Conn })
			for data := out.Data; i >= 0 && len(data) > 0; {
				length := binary.BigEndian.Uint16(data[2:])
				n.bridges[i].inbox, data = append(n.bridges[i].inbox, data[:length]), data[length:]
			}
		}
		busy := slices.DeleteFunc(slices.Clone(n.bridges), func(b *bridge) bool { return len(b.inbox) == 0 })
		if len(busy) == 0 {
			return
		}
		if busy[n.rand.IntN(len(busy))].act(); n.between != nil {
			n.between()
		}
	}
}

func (n *network) pass(d time.Duration) {
	for end := n.now.Add(d); n.now.Before(end); n.now = n.now.Add(time.Second / 2) {
		for _, b := range n.bridges {
			b.expire()
		}
		n.rest()
	}
	n.rest()
}

// frame returns one that is like no other.
func (n *network) frame(from *station, to openflow.MAC, t openflow.EtherType) []byte {
	n.serial++
	p := inband.Packet{Dst: to, Src: from.mac, EtherType: t, Payload: binary.BigEndian.AppendUint64(nil, n.serial)}
	p.From, p.To = netip.AddrPortFrom(from.address, 0), netip.MustParseAddrPort("10.9.9.9:0")
	if t == openflow.EtherARP {
		return append(from.arp(inband.ARPReply, to, p.To.Addr()), p.Payload...)
	}
	return p.Marshal()
}

func (s *station) arp(op uint16, to openflow.MAC, target netip.Addr) []byte {
	return inband.Packet{
		Dst: to, Src: s.mac, EtherType: openflow.EtherARP, ARPOp: op, SenderMAC: s.mac,
		From: netip.AddrPortFrom(s.address, 0), To: netip.AddrPortFrom(target, 0),
	}.Marshal()
}

// inject sends a frame, and leaves the controller's part undone.
func (n *network) inject(from *station, frame []byte) {
	if n.hops = 0; from.socket.works() {
		from.socket.bridge.receive(frame, from.socket.No)
	}
}

// send returns how many copies of a frame each station gets.
func (n *network) send(from *station, frame []byte) []int {
	n.forgetHeard()
	n.inject(from, frame)
	n.rest()
	return n.copies(frame)
}

func (n *network) forgetHeard() {
	for _, s := range n.stations {
		s.heard = nil
	}
}

func (n *network) copies(frame []byte) []int {
	copies := make([]int, len(n.stations))
	for i, s := range n.stations {
		for _, heard := range s.heard {
			if bytes.Equal(heard, frame) {
				copies[i]++
			}
		}
	}
	return copies
}

// expect sends a frame, and fails unless the stations get so many copies.
func (n *network) expect(from *station, frame []byte, want ...int) {
	n.t.Helper()
	if got := n.send(from, frame); !slices.Equal(got, want) {
		n.t.Fatalf("the stations got %v copies, and should get %v, of % x", got, want, frame)
	}
}

func (n *network) problems() string { return strings.Join(n.c.Report(n.now).Problems, "\n") }
