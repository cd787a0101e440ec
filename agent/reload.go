package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/agent/internal/report"
)

// reloadOn reads the file outside the loop, since a large one takes a while.
func (l *loop) reloadOn(ctx context.Context, o Options) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-o.Reload:
		}
		cfg, keys, err := load(o.ConfigFile)
		l.post(ctx, func() {
			if err == nil {
				err = l.reload(ctx, o.ConfigFile, cfg, keys)
			}
			if err != nil {
				l.reloadError = err.Error()
				l.failedReloads++
				l.note(report.Event{Kind: report.ProblemEvent, Text: "the reload was refused, and nothing has changed: " + l.reloadError})
				return
			}
			l.reloadError = ""
			l.reloads++
			l.note(report.Event{Kind: report.AgentEvent, Text: "the configuration was reloaded"})
			l.warn(cfg)
		})
	}
}

// reload does all that can fail before it changes anything.
func (l *loop) reload(ctx context.Context, file string, cfg *config.Config, keys [][]byte) error {
	if cfg.Name != l.cfg.Name {
		return fmt.Errorf("%s: name: a change from %s to %s needs a restart", file, l.cfg.Name, cfg.Name)
	}
	if err := l.port.SetFeed(cfg.QualityFeed); err != nil {
		return fmt.Errorf("%s: link_quality: %w", file, err)
	}
	if cfg.Listen != l.cfg.Listen {
		if err := l.site.move(l.cfg.Listen, cfg.Listen); err != nil {
			return errors.Join(fmt.Errorf("%s: %w", file, err), l.port.SetFeed(l.cfg.QualityFeed))
		}
	}
	l.cfg, l.keys = cfg, keys
	l.port.SetKeys(signing(keys))
	l.port.SetRadio(cfg.Radio)
	l.port.SetHello(cfg.Hello)
	l.router.Configure(time.Now(), settings(cfg))
	l.configureLinks()
	if err := l.handout.replace(cfg.Text); err != nil {
		l.note(report.Event{Kind: report.ProblemEvent, Text: "the controller keeps its old policy: " + err.Error()})
	}
	for _, p := range cfg.Planes {
		if p.OpenFlow != nil {
			l.hangUp(p.Name, controllerCommand)
		}
	}
	l.configurePlanes(ctx)
	return nil
}
