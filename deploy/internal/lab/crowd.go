package lab

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/ident"
)

// crowdSlack is how late the timers of a crowded lab may be. Packets and carrier
// events wake a process as promptly as ever.
const crowdSlack = time.Millisecond

// crowdHello is the liveness interval of a crowded lab's agents until it is up.
const crowdHello = 3 * time.Second

// crowded reports whether the lab has so many agents that they could starve each other.
// Missed hellos would then end sessions, whose whole tables make more work still.
func (p *Plan) crowded() bool { return len(p.Routers) > smallLab && p.Fabric == nil }

// startThriftily starts a command so that it wakes less often, if the lab is crowded. An
// idle Go program spends most of its time on its second processor and its monitor thread.
// The caller's thread must be a spare one.
func (p *Plan) startThriftily(cmd *exec.Cmd) error {
	if p.crowded() {
		cmd.Env = append([]string{"GOMAXPROCS=1"}, os.Environ()...)
		if err := unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(crowdSlack), 0, 0, 0); err != nil {
			return err
		}
	}
	return cmd.Start()
}

// heldBack holds the configurations that a crowded lab will have once it is up.
type heldBack map[ident.Router]Config

// holdBack starts a crowded lab with no planes, so that they can converge one at a time.
func (l *Lab) holdBack(ctx context.Context) (heldBack, error) {
	if !l.crowded() {
		return nil, nil
	}
	held := heldBack{}
	return held, each(ctx, l.Routers, func(r Router) error {
		return l.Configure(string(r.Name), func(c *Config) { held[r.Name], *c = *c, starting(*c, 0) })
	})
}

// starting returns a configuration with only its first planes, and an agent that is
// patient with its neighbours. A switch has its final pace, or it would be restarted.
func starting(c Config, planes int) Config {
	c.Planes = slices.Clone(c.Planes[:min(planes, len(c.Planes))])
	for i, p := range c.Planes {
		if p.OpenFlow != nil {
			c.Planes[i].OpenFlow = new(*p.OpenFlow)
			c.Planes[i].OpenFlow.Hello = cmp.Or(p.OpenFlow.Hello, c.Hello)
		}
	}
	c.Hello = max(c.Hello, Duration(crowdHello))
	return c
}

// release reloads every agent with what a stage of the start makes of its configuration.
func (l *Lab) release(ctx context.Context, held heldBack, stage func(Config) Config) error {
	if held == nil {
		return nil
	}
	if err := each(ctx, l.Routers, func(r Router) error { return l.writeConfig(r, new(stage(held[r.Name]))) }); err != nil {
		return err
	}
	return l.Reload(ctx, l.Routers...)
}
