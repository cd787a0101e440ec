package soak

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
)

// checkRoutes waits until a network with no fault is as good as new.
func (s *Soak) checkRoutes(ctx context.Context) error {
	checks := []func(context.Context) error{
		func(ctx context.Context) error { return s.converged(ctx, second) },
		func(ctx context.Context) error { return s.converged(ctx, preferred) },
	}
	for _, f := range families {
		for _, c := range classes {
			checks = append(checks, func(ctx context.Context) error { return s.complies(ctx, c, f) })
		}
		for _, from := range s.plan.Routers {
			for _, to := range s.plan.Routers {
				if from != to {
					checks = append(checks, func(ctx context.Context) error { return s.delivers(ctx, string(from.Name), string(to.Name), f) })
				}
			}
		}
	}
	for _, check := range checks {
		if err := s.await(ctx, check); err != nil {
			return failf(Routes, "with no fault standing, the routes are not right: %v", err)
		}
	}
	return nil
}

func (s *Soak) converged(ctx context.Context, plane string) error {
	if err := s.lab.Converged(ctx, plane); err != nil {
		return fmt.Errorf("in the plane %s, %w", plane, err)
	}
	return nil
}

// delivers checks that the preferred plane carries a pair's packets, along the path
// that the kernels take, and that one arrives.
func (s *Soak) delivers(ctx context.Context, from, to string, f lab.Family) error {
	trace, err := s.lab.Trace(ctx, from, to, f)
	if err != nil {
		return err
	}
	path, err := s.lab.Path(from, to, f)
	switch {
	case trace.Outcome != "delivered" || trace.Plane != preferred:
		return fmt.Errorf("%v packets from %s to %s are %s by the plane %q, and the planes have %v", f, from, to, trace.Outcome, trace.Plane, trace.Planes)
	case err != nil:
		return fmt.Errorf("the agent's path is %v, but in the kernels: %w", trace.Path, err)
	case !slices.Equal(path, trace.Path):
		return fmt.Errorf("in %v the agent's path is %v, but the kernels' is %v", f, trace.Path, path)
	}
	return s.arrives(ctx, from, to, probe.Options{Family: f})
}

// complies checks that a class is denied, or else is delivered within the policy.
func (s *Soak) complies(ctx context.Context, c class, f lab.Family) error {
	p := s.policy
	trace, err := s.lab.TracePacket(ctx, string(p.source.Name), lab.Packet{Src: p.source.Addr(f), Dst: p.sink.Addr(f), Proto: "udp", DPort: strconv.Itoa(int(c.port))})
	switch {
	case err != nil || c == denied && trace.Outcome == "denied":
		return err
	case c == denied || trace.Outcome != "delivered",
		c == inspected && !slices.Contains(trace.Path, p.waypoint),
		c == diverted && slices.Contains(trace.Path, p.avoided):
		return fmt.Errorf("%v packets of the class %s are %s along %v, and the planes have %v", f, c.name, trace.Outcome, trace.Path, trace.Planes)
	}
	return s.arrives(ctx, string(p.source.Name), string(p.sink.Name), probe.Options{Family: f, Port: c.port})
}

func (s *Soak) arrives(ctx context.Context, from, to string, o probe.Options) error {
	o.Cold, o.Limit = true, 1
	p, err := probe.Start(ctx, s.lab, from, to, o)
	if err != nil {
		return err
	}
	r, err := p.Stop()
	if r.Lost > 0 {
		return errors.Join(err, fmt.Errorf("an %v packet from %s does not arrive at %s", o.Family, from, to))
	}
	return err
}
