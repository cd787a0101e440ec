package lab

import (
	"context"
	"errors"
	"fmt"
	"syscall"
)

// ErrRefused says that an agent has kept its old configuration.
var ErrRefused = errors.New("the reload was refused")

// Reload has the agents of some routers read their configurations, all at once, and waits
// until each has taken its own. No earlier reload of theirs may still be under way.
func (l *Lab) Reload(ctx context.Context, routers ...Router) error {
	before := make([]reloads, len(routers))
	for i, r := range routers {
		var err error
		if before[i], err = l.countReloads(ctx, r); err != nil {
			return err
		}
	}
	if err := each(ctx, routers, func(r Router) error { return l.SignalAgent(string(r.Name), syscall.SIGHUP) }); err != nil {
		return err
	}
	for i, r := range routers {
		var now reloads
		err := Await(ctx, func() (err error) {
			if now, err = l.countReloads(ctx, r); err == nil && now == before[i] {
				return fmt.Errorf("%s has counted no reload", r.Name)
			}
			return err
		})
		if err != nil {
			return l.explain(ctx, r, err)
		}
		if now.refused > before[i].refused {
			return fmt.Errorf("%w by %s%s", ErrRefused, r.Name, l.logTail(r))
		}
	}
	return nil
}

// reloads counts those of one agent by their results.
type reloads struct{ ok, refused float64 }

func (l *Lab) countReloads(ctx context.Context, r Router) (reloads, error) {
	metrics, err := l.Get(ctx, string(r.Name), "/metrics")
	if err != nil {
		return reloads{}, err
	}
	ok, errOK := Figure(metrics, `magnalium_reloads_total{result="ok"}`)
	refused, errRefused := Figure(metrics, `magnalium_reloads_total{result="refused"}`)
	return reloads{ok, refused}, errors.Join(errOK, errRefused)
}
