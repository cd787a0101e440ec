package fabric

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// answerPatience is how long a host has to answer an ARP request.
const answerPatience = 1500 * time.Millisecond

// proxy answers an ARP request from the table (Fongen VIII-A), and reports whether that
// is all that the packet needs.
func (a *App) proxy(from *host, request inband.Packet) bool {
	sender, target := request.From.Addr(), request.To.Addr()
	// An announcement, and a probe for a conflict, are meant for the hosts themselves.
	if request.ARPOp != inband.ARPRequest || sender == target || sender.IsUnspecified() {
		return false
	}
	b := a.lookUp(target)
	switch {
	case !isGroup(request.Dst):
		// It asks whether a neighbour is still there, which we should like to know too.
		if b != nil && b.host.mac == request.Dst && b.host.port != from.port && b.asked.IsZero() {
			b.asked = a.c.Now()
		}
		return false
	case b == nil || b.host == from:
		a.counts.misses++
		return false
	}
	a.counts.hits++
	// A host on the same port has heard the request itself, and its address as the source
	// of our reply would mislead the bridge between them.
	if b.host.port != from.port {
		reply := inband.Packet{
			Dst: from.mac, Src: b.host.mac, EtherType: openflow.EtherARP, ARPOp: inband.ARPReply,
			SenderMAC: b.host.mac, From: request.To, TargetMAC: from.mac, To: request.From,
		}
		from.port.Switch.Emit(from.port.No, reply.Marshal())
	}
	return true
}

// lookUp returns an address's binding, unless there is reason to doubt it. A host that
// has left a request unanswered is forgotten, so that frames for it are flooded and find
// it if it has moved in silence.
func (a *App) lookUp(address netip.Addr) *binding {
	b, now := a.bindings[address], a.c.Now()
	switch {
	case b == nil:
	case !b.asked.IsZero() && now.Sub(b.asked) > answerPatience:
		a.forget(b.host)
	case now.Sub(b.seen) > a.config.Age:
		a.unbind(address)
	default:
		return b
	}
	return nil
}
