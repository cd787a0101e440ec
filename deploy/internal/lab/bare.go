package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"

	"github.com/magnalium/magnalium/deploy/internal/namespace"
)

// A Rival routes a lab by itself, straight into the kernels' main tables, so that
// agents can be measured beside it. What it starts in this process ends with ctx.
type Rival func(ctx context.Context, l *Lab, r Router) error

// UpBare is Up with a rival in place of the agents. It waits for IPv4 alone.
func UpBare(ctx context.Context, p *Plan, rival Rival, o Options) (*Lab, error) {
	if !namespace.Privileged() {
		return nil, errPrivilege
	}
	l, unlock, err := claim(p)
	if err != nil {
		return nil, err
	}
	err = l.build(ctx, o, nil)
	if err == nil {
		err = each(ctx, l.Routers, func(r Router) error {
			return cmp.Or(l.Do(string(r.Name), forward), rival(ctx, l, r))
		})
	}
	unlock()
	if err == nil {
		ctx, stop := context.WithTimeoutCause(ctx, o.Timeout, fmt.Errorf("the lab was not up after %v", o.Timeout))
		defer stop()
		err = l.awaitPaths(ctx, cmp.Or(o.Log, slog.New(slog.DiscardHandler)), "the kernels' routes", func() error {
			return l.survey(func(_ Router, f Family) bool { return f != IPv4 }, l.kernelHops)
		})
	}
	if err != nil {
		return nil, errors.Join(err, l.Down())
	}
	return l, nil
}

// forward sets what an agent would, so that a rival's kernel does as well as ours.
func forward() error {
	for name, value := range map[string]string{"ip_forward": "1", "conf/all/rp_filter": "0", "conf/all/ignore_routes_with_linkdown": "1"} {
		if err := os.WriteFile("/proc/sys/net/ipv4/"+name, []byte(value), 0); err != nil {
			return err
		}
	}
	return nil
}

// start runs a program on a router until the lab goes down.
func (l *Lab) start(r Router, program string, args ...string) error {
	cmd, err := l.launch(r, (*exec.Cmd).Start, program, args...)
	if err != nil {
		return fmt.Errorf("starting %s on %s: %w", program, r.Name, err)
	}
	go func() { _ = cmd.Wait() }() // Its log has the reason, and the routes will show it.
	return nil
}
