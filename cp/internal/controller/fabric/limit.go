package fabric

import (
	"errors"

	"golang.org/x/time/rate"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// A meterKind is one of the two meters of a host port.
type meterKind uint32

const (
	meterPacketIns meterKind = iota
	meterBroadcasts
	meterKinds
)

const (
	// broadcastRate, in frames a second from one port, ends a storm whatever its cause.
	broadcastRate = 1000
	// A meter lets this many seconds' worth pass at once. The controller allows twice as
	// many, because what a meter has passed may arrive in bunches.
	burstSeconds = 2
	// muteTime is how long a switch drops the packet-ins of a port that is over its rate.
	muteTime openflow.Seconds = 1
)

func (p *port) meter(kind meterKind) openflow.MeterID {
	return openflow.MeterID(uint32(p.No)*uint32(meterKinds) + uint32(kind))
}

// addMeters asks for a port's meters. Its flows use those that the switch grants.
func (a *App) addMeters(p *port) {
	p.meters = map[meterKind]bool{}
	for i, limit := range [meterKinds]int{a.config.Rate, broadcastRate} {
		kind := meterKind(i)
		m := openflow.MeterMod{
			Command: openflow.Add, Meter: p.meter(kind), Flags: openflow.MeterPacketsPerSecond | openflow.MeterBurst,
			Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: uint32(limit), Burst: uint32(burstSeconds * limit)}},
		}
		p.Switch.Try(m, func(refusal error) {
			if errors.Is(refusal, openflow.MeterExists) {
				m.Command, refusal = openflow.Modify, nil
				p.Switch.Send(m)
			}
			p.meters[kind], p.node.stale = refusal == nil, true
		})
	}
}

func (p *port) dropMeters() {
	for kind := range meterKinds {
		if p.meters[kind] {
			p.Switch.Send(openflow.MeterMod{Command: openflow.Delete, Meter: p.meter(kind)})
		}
	}
}

// metered puts a flow under one of the port's meters, if it has that.
func (p *port) metered(kind meterKind, f openflow.FlowMod) openflow.FlowMod {
	if p.meters[kind] {
		f.Instructions = append([]openflow.Instruction{openflow.Meter{Meter: p.meter(kind)}}, f.Instructions...)
	}
	return f
}

func (a *App) newLimiter() *rate.Limiter {
	return rate.NewLimiter(rate.Limit(a.config.Rate), 2*burstSeconds*a.config.Rate)
}

// allow reports whether a port is within its rate. If not, no meter is holding it back,
// and the switch is told to spare the control channel for a while.
func (a *App) allow(p *port) bool {
	now := a.c.Now()
	if p.limiter.AllowN(now, 1) {
		return true
	}
	a.counts.limited++
	if now.Sub(p.mutedAt) >= muteTime.Duration() {
		p.mutedAt = now
		mute := flow(tableAsk, 2, openflow.InPort(p.No))
		mute.Cookie, mute.HardTimeout = controller.CookieFabric, muteTime
		p.Switch.Send(mute)
	}
	return false
}
