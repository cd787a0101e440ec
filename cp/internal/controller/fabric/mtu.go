package fabric

import (
	"encoding/binary"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

const (
	// A link is too narrow when it has lost this many full-size frames, one a heartbeat.
	measureTries = 5
	// After that it is sent one in this many heartbeats, in case it has been widened.
	measurePeriod = 10
)

// fit is what is known of whether a trunk carries a host's largest frame with its label.
// OpenFlow does not tell a port's MTU, and a switch drops a frame that is too long in silence.
type fit struct {
	proven bool
	beats  int
}

func (f fit) narrow() bool { return !f.proven && f.beats > measureTries }

// peer returns the far end of a port's usable link, or nil.
func (a *App) peer(p *port) *port {
	for _, l := range p.Links() {
		if far := l.Far(p.Port); l.Usable() && a.bySwitch[far.Switch] != nil {
			return a.bySwitch[far.Switch].port(far.No)
		}
	}
	return nil
}

// measure sends a full-size frame over a link that has yet to carry one.
func (a *App) measure(p *port) {
	far := a.peer(p)
	if p.fit.proven || far == nil || !far.node.synced || !far.Switch.Ready() {
		return
	}
	if p.fit.beats++; p.fit.beats <= measureTries || p.fit.beats%measurePeriod == 0 {
		const labelShift, bottomOfStack = 12, 1 << 8
		payload := make([]byte, labelLength+a.config.MTU)
		binary.BigEndian.PutUint32(payload, uint32(labelMeasure)<<labelShift|bottomOfStack|ttl)
		p.Switch.Emit(p.No, inband.Packet{Dst: far.MAC, Src: p.MAC, EtherType: openflow.EtherMPLS, Payload: payload}.Marshal())
	}
}

// measured takes the arrival of such a frame.
func (a *App) measured(at *port) {
	if from := a.peer(at); from != nil {
		from.fit.proven = true
	}
}
