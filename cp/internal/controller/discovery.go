package controller

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

const (
	// Our switches watch their own links, so they get a heartbeat only once in this many intervals.
	nativePeriod = 5
	// eagerBeats is how many come at every interval while a port that has come up has no link.
	eagerBeats = 3
	// A link is silent after this many missed frames, or twice as many if its far end is silent too.
	maxMissed = 3

	// A discovery frame holds its sender's datapath id and port, and then a tag.
	senderLength = 12
	tagLength    = 16
)

// pulse is the state of a switch's heartbeats (Fongen VIII-B). Each is a discovery
// frame for every port, and then an echo.
type pulse struct {
	last    time.Time
	waiting bool
	eager   int
	// answered is when the latest echo that has been answered was sent.
	answered time.Time
	rtt      time.Duration
}

// Period returns the longest time between two heartbeats of a switch that answers them.
func (sw *Switch) Period() time.Duration {
	if sw.Native {
		return nativePeriod * sw.c.Interval
	}
	return sw.c.Interval
}

// RTT returns the round-trip time of the latest echo, or zero.
func (sw *Switch) RTT() time.Duration { return sw.pulse.rtt }

// Ping sends an echo, unless the switch already owes an answer.
func (sw *Switch) Ping() {
	if sw.Owed().IsZero() {
		sw.echo(func() {})
	}
}

func (sw *Switch) echo(answered func()) {
	sent := sw.c.now
	sw.Request(openflow.EchoRequest{}, func(openflow.Message) {
		sw.pulse.answered, sw.pulse.rtt = sent, sw.c.now.Sub(sent)
		answered()
	})
}

func (sw *Switch) startDiscovery() {
	match := openflow.Match{openflow.Address(openflow.FieldEthDst, inband.KindDiscovery.Group()), openflow.EthType(inband.EtherType)}
	trap := openflow.NewFlowMod(openflow.FlowAdd, priorityDiscovery, match, ToController)
	trap.Cookie, trap.Flags = CookieDiscovery, openflow.SendFlowRemoved
	sw.Send(trap)
	sw.pulse.eager = eagerBeats
}

// ToController is the action that sends a whole packet to the controller.
var ToController = openflow.Output{Port: openflow.PortController, MaxLength: openflow.WholePacket}

// explore looks for the far end of a port that is up and has none.
func (sw *Switch) explore(p *Port) {
	if p.Unexplored() {
		p.probe()
		sw.pulse.eager = eagerBeats
	}
}

// Unexplored reports whether the port is up and has no link that is.
func (p *Port) Unexplored() bool { return p.Up() && p.peers() == 0 }

// beat sends a heartbeat if one is due. None is sent while the last is unanswered, so
// that a slow switch or path is given no more to do.
func (sw *Switch) beat() {
	pulse, now := &sw.pulse, sw.c.now
	if !sw.Ready() || pulse.waiting {
		return
	}
	period := sw.Period()
	if pulse.eager > 0 && slices.ContainsFunc(sw.ports, (*Port).Unexplored) {
		period = sw.c.Interval
	}
	if !sw.c.Due(pulse.last.Add(period)) {
		return
	}
	pulse.last, pulse.waiting, pulse.eager = now, true, max(pulse.eager-1, 0)
	for _, p := range sw.ports {
		p.probe()
	}
	sw.c.emit(Beat{sw})
	sw.echo(func() {
		pulse.waiting = false
		sw.judgeLinks(now)
	})
}

// judgeLinks follows the answer to the heartbeat of that time. A frame counts as missed
// only when its sender has confirmed it, and a link as silent only when the far end has
// answered since. So a busy controller or a broken control path takes no link down.
func (sw *Switch) judgeLinks(beat time.Time) {
	for _, p := range sw.ports {
		for _, l := range p.links {
			out, in := &l.from[l.side(p)], &l.from[1-l.side(p)]
			if out.heard.Before(beat) {
				if out.missed++; out.missed == 1 {
					out.missedAt = sw.c.now
				}
			}
			if l.Up && (out.silent(l.Far(p).Switch) || in.silent(sw)) {
				sw.c.lose(l, "it is silent")
			}
		}
	}
}

func (d *direction) silent(receiver *Switch) bool {
	return d.missed >= 2*maxMissed || d.missed >= maxMissed && receiver.pulse.answered.After(d.missedAt)
}

func (p *Port) probe() {
	if !p.Up() {
		return
	}
	c := p.Switch.c
	sender := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, uint64(p.Switch.ID)), uint32(p.No))
	frame := inband.Frame{Src: p.MAC, Kind: inband.KindDiscovery, Controller: c.plane(), Payload: append(sender, c.tag(sender)...)}
	p.Switch.Emit(p.No, frame.Marshal())
}

// plane is how frames name this controller. They have room only for IPv4.
func (c *Controller) plane() netip.AddrPort {
	var address netip.Addr
	if c.Address.Addr().Is4() {
		address = c.Address.Addr()
	}
	return netip.AddrPortFrom(cmp.Or(address, netip.IPv4Unspecified()), c.Address.Port())
}

// tag keeps a host from making up a link.
func (c *Controller) tag(sender []byte) []byte {
	mac := hmac.New(sha256.New, c.Secret[:])
	mac.Write(sender)
	return mac.Sum(nil)[:tagLength]
}

// discover takes a packet-in if it is a discovery frame, and reports whether it was.
func (sw *Switch) discover(m openflow.PacketIn) bool {
	frame, ok := inband.ParseFrame(m.Data)
	if !ok || frame.Kind != inband.KindDiscovery {
		return false
	}
	b := frame.Payload
	if len(b) != senderLength+tagLength || !hmac.Equal(b[senderLength:], sw.c.tag(b[:senderLength])) {
		return true
	}
	sender, to := sw.c.Switch(openflow.DatapathID(binary.BigEndian.Uint64(b))), sw.Port(m.Match.InPort())
	switch {
	case sender == nil || to == nil || !to.Up():
	case sender == sw:
		to.Looped = sw.c.now
	default:
		if from := sender.Port(openflow.PortNo(binary.BigEndian.Uint32(b[8:]))); from != nil && from.Up() {
			sw.c.hear(from, to)
		}
	}
	return true
}
