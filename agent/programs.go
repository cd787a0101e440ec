package agent

import (
	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/cp"
)

// programs returns the commands that the agent keeps running for a plane. The first
// is the one that fills the plane's source. A reload restarts only those that differ
// from the one that was in their place.
func (l *loop) programs(p config.Plane) []cp.Command {
	switch {
	case p.OLSR != nil:
		return []cp.Command{olsrCommand(l.cfg, p.OLSR, l.keys)}
	case p.OpenFlow != nil:
		return openFlowCommands(l.cfg, p, l.keys, l.handout.path)
	case len(p.Command) > 0:
		return []cp.Command{{Argv: p.Command}}
	}
	return nil
}

// standardInput is the file in which a bundled plane finds prefixLines.
const standardInput = "/proc/self/fd/0"

func prefixLines(cfg *config.Config) []byte {
	lines := []byte{}
	for _, p := range cfg.Prefixes {
		lines = append(p.AppendTo(lines), '\n')
	}
	return lines
}

// source returns what follows a plane's rules.
func (l *loop) source(p config.Plane) cp.Source {
	if p.Feed != "" {
		return cp.Feed{Path: p.Feed}
	}
	return cp.Table{ID: p.Table}
}
