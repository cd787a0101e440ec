package agent

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/resource"
)

const (
	// A spare plane's source rests for restFactor times as long as its last update
	// took, up to maxRest.
	restFactor = 3
	maxRest    = 500 * time.Millisecond
)

// shares is what the loop knows of the planes' resources.
type shares struct {
	// governor is nil until some plane has a program to confine.
	governor *resource.Governor
	needed   int
}

// A standing is what a plane is granted.
type standing struct {
	// share is nil if the plane has no program, or if resources are not controlled.
	share *resource.Share
	// spare is nil unless the plane is, and is closed when that ends. The plane's
	// source reads it too.
	spare  atomic.Pointer[chan struct{}]
	method resource.Method
	why    error
}

// confine gives a plane that has programs its share, before they start.
func (l *loop) confine(ctx context.Context, p *plane) {
	if len(p.programs) == 0 || l.cfg.Resources.Off {
		p.share, p.method, p.why = nil, "", nil
		return
	}
	if l.shares.governor == nil {
		governor := resource.NewGovernor()
		l.shares.governor = governor
		l.workers.Go(func() {
			<-ctx.Done()
			governor.Close()
		})
	}
	p.share = l.shares.governor.Share(string(p.cfg.Name))
}

// hasten has the agent go before the planes, unless resources are not controlled.
func (l *loop) hasten() {
	if l.haste != nil || l.cfg.Resources.Off {
		return
	}
	l.haste = resource.NewHaste()
	if err := l.haste.Refused(); err != nil {
		l.log.Info("failures are handled at ordinary priority", "reason", err)
	}
}

// adaptShares shrinks the shares of the planes that have become spare, and restores
// those of the planes that are needed again.
func (l *loop) adaptShares() {
	if l.router.Needed() == l.shares.needed {
		return
	}
	l.shares.needed = l.router.Needed()
	for rank, cfg := range l.cfg.Planes {
		if p := l.planes[cfg.Name]; p != nil {
			l.grant(p, rank)
		}
	}
}

func (l *loop) grant(p *plane, rank int) {
	spare := rank >= l.router.Needed()
	if !spare {
		if ends := p.spare.Swap(nil); ends != nil {
			close(*ends)
		}
	} else {
		p.spare.CompareAndSwap(nil, new(make(chan struct{})))
	}
	if p.share != nil {
		need := resource.Needed
		switch {
		case spare && l.cfg.Repair:
			need = resource.Idle
		case spare:
			need = resource.Spare
		}
		p.share.Set(l.cfg.Resources.Limits(p.cfg.Limits), need)
	}
	l.reportLimits(p)
}

// rest holds back the source of a spare plane until a time, or until it is needed.
func (s *standing) rest(ctx context.Context, until time.Time) {
	if ends := s.spare.Load(); ends != nil && time.Now().Before(until) {
		select {
		case <-ctx.Done():
		case <-*ends:
		case <-time.After(time.Until(until)):
		}
	}
}

// confined records how a program that has started is confined, and says so if that is new.
func (l *loop) confined(p *plane, method resource.Method, why error) {
	if method != p.method {
		text := fmt.Sprintf("it is limited by %s", method)
		if why != nil {
			text = fmt.Sprintf("it runs at a lower priority, without cgroups: %v", why)
		}
		l.notePlane(report.PlaneEvent, p.cfg.Name, text)
	}
	p.method, p.why = method, why
	l.reportLimits(p)
}

func (l *loop) reportLimits(p *plane) {
	switch {
	case len(p.programs) > 0 && p.share == nil:
		p.status.Limits = &report.Limits{By: "off"}
	case p.method == "":
		p.status.Limits = nil
	default:
		limits := l.cfg.Resources.Limits(p.cfg.Limits).InForce(p.spare.Load() != nil)
		p.status.Limits = &report.Limits{By: string(p.method), CPU: limits.CPU, Memory: limits.Memory}
		if p.why != nil {
			p.status.Limits.Why, p.status.Limits.CPU = p.why.Error(), 0
		}
	}
}
