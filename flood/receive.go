package flood

import (
	"errors"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
)

// Receive takes a whole Ethernet frame, which it does not retain. A frame that
// is not authentic and fresh is counted, and has no effect on any session.
func (n *Node) Receive(now time.Time, link ident.IfIndex, frame []byte) {
	n.counters.Received++
	n.counters.ReceivedBytes += uint64(len(frame))
	p := n.port(link)
	if p == nil || !p.up {
		n.counters.Misdirected++
		return
	}
	f, err := n.codec.Decode(frame)
	switch {
	case err != nil:
		n.refuse(now, p, &f, err)
	case f.Type == wire.Bundle && !f.Unbundle(p.id):
		n.overhear(now, p, &f)
	case f.Beacon.Incarnation == n.incarnation, f.To != 0 && f.To != p.id && f.Dst != p.mac:
		n.counters.Misdirected++
	case f.To != 0 && f.To != p.id:
		n.counters.Replayed++
	default:
		n.receiveAuthentic(now, p, &f)
	}
}

// overhear takes a bundle that is for others as a sign of its sender's life.
func (n *Node) overhear(now time.Time, p *port, f *wire.Frame) {
	switch a := findSender(p.live, f); {
	case a == nil:
		n.counters.Misdirected++
	case a.window.accept(f.Counter):
		a.heard, a.doubted = now, time.Time{}
	default:
		n.counters.Replayed++
	}
}

func (n *Node) refuse(now time.Time, p *port, f *wire.Frame, err error) {
	switch {
	case errors.Is(err, wire.ErrTruncated):
		n.counters.Truncated++
	case errors.Is(err, wire.ErrVersion):
		n.counters.UnknownVersion++
		p.noteStranger(now, f, StateUnknownVersion)
	case errors.Is(err, wire.ErrTag):
		n.counters.Unauthenticated++
		p.noteStranger(now, f, StateWrongKey)
	case errors.Is(err, wire.ErrType):
		n.counters.UnknownType++
	default:
		n.counters.Malformed++
	}
}

func (n *Node) receiveAuthentic(now time.Time, p *port, f *wire.Frame) {
	a := findSender(p.live, f)
	if a == nil {
		if a = n.screen(now, p, f); a == nil {
			return
		}
	} else if !a.window.accept(f.Counter) || f.Type == wire.Data && a.peer != nil && a.peer.superseded(f.Epochs) {
		n.counters.Replayed++
		return
	}
	if a.peer == nil {
		n.join(now, a)
	}
	n.hear(now, a, f)
	if f.Type != wire.Data {
		n.assess(now, a)
	}
	n.settle(now)
	if a.usable() && f.Type != wire.Hello {
		n.receiveSession(now, a, f)
	}
}

// findSender returns the adjacency that f claims to come from, or nil.
func findSender(among []*adjacency, f *wire.Frame) *adjacency {
	if i := slices.IndexFunc(among, func(a *adjacency) bool { return a.sent(f) }); i >= 0 {
		return among[i]
	}
	return nil
}
