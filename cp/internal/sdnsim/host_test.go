package sdnsim

import (
	"io"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/internal/controller/routing"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// A host is one run of the controller, with its sockets.
type host struct {
	net     *network
	core    *controller.Controller
	channel *channel.App
	routing *routing.App
	sockets map[netip.AddrPort]*socket
	conns   []*socket
	alarm   alarm
	// Until frozen the process gets no turn, though its kernel does.
	frozen  time.Time
	waiting []func()
	// pathMessages counts the bootstrap's flow-mods and the packets that it has trapped.
	pathMessages int
}

func (n *network) startController() {
	config := controller.Config{Address: controllerAddress, Log: n.log("controller"), Secret: [32]byte{byte(n.rand.Uint32())}}
	h := &host{net: n, core: controller.New(config, n.now), sockets: map[netip.AddrPort]*socket{}}
	n.config.ConForm.Rand = n.rand.Uint64
	h.channel, h.routing = channel.New(h.core, n.config), routing.New(h.core, n.config.Bootstrap)
	h.core.Add(h.channel)
	h.core.Add(h.routing)
	n.host = h
	h.post(func() {
		h.core.SetCatalogue(n.now, n.catalogue())
		h.routing.SetPolicy(n.policy)
	})
}

func (n *network) stopController() {
	for _, remote := range slices.SortedFunc(maps.Keys(n.host.sockets), netip.AddrPort.Compare) {
		n.host.sockets[remote].reset()
	}
	n.host = nil
}

// post gives the controller an event, in its next batch.
func (h *host) post(event func()) {
	h.waiting = append(h.waiting, event)
	h.wake(h.net.now)
}

func (h *host) wake(at time.Time) {
	n := h.net
	h.alarm.set(n, at, func() {
		if n.host != h {
			return
		}
		if n.now.Before(h.frozen) {
			h.wake(h.frozen)
			return
		}
		for _, event := range h.waiting {
			event()
		}
		h.waiting = nil
		outputs, deadline := h.core.Step(n.now)
		for _, out := range outputs {
			h.count(out.Data)
			if h.conns[out.Conn].write(out.Data); out.Close {
				h.conns[out.Conn].reset()
			}
		}
		h.wake(deadline)
	})
}

func (h *host) count(stream []byte) {
	for len(stream) > 0 {
		length, raw, _ := openflow.Split(stream, true)
		stream = stream[length:]
		switch _, m, _ := openflow.Decode(raw); m := m.(type) {
		case openflow.FlowMod:
			if m.Priority > controller.MaxDataPriority && m.Cookie != controller.CookieDiscovery {
				h.pathMessages++
			}
		case openflow.PacketIn:
			if m.Cookie == controller.CookieChannel {
				h.pathMessages++
			}
		}
	}
}

func (n *network) toController(p inband.Packet) {
	h, transmit := n.host, n.routers[0].transmit
	if h != nil && p.Flags == inband.SYN && h.sockets[p.From] == nil {
		id, s := controller.ConnID(len(h.conns)), &socket{net: n, local: p.To, remote: p.From, transmit: transmit}
		s.onOpen = func() { h.post(func() { h.core.Open(n.now, id, p.From.Addr(), p.From.Addr() == p.To.Addr()) }) }
		s.onMessage = func(m []byte) {
			h.count(m)
			h.post(func() { h.core.Receive(n.now, id, m) })
		}
		s.onReset = func() { h.post(func() { h.core.Close(n.now, id, io.EOF) }) }
		h.sockets[p.From], h.conns = s, append(h.conns, s)
	}
	if h == nil || h.sockets[p.From] == nil || h.sockets[p.From].closed {
		refuse(p, transmit)
		return
	}
	h.sockets[p.From].receive(p)
}
