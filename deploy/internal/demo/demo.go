// Package demo breaks a small network in several ways while packets cross it,
// and reports what the agents and the kernels did.
package demo

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/ident"
)

// The packets go from source to sink. The preferred plane takes them by a b d g h
// and the second by a b d f g h, so a fault at d is two hops from the source.
const (
	source, sink      = "a", "h"
	preferred, second = "sdn", "olsr"
	waypoint          = "f"

	rate = 1000
	// margin is the number of packets that must cross before and after a fault.
	margin = 250
	// limit bounds each wait for the agents.
	limit = 40 * time.Second
)

// A Report is the whole demonstration.
type Report struct {
	From   ident.Router `json:"from"`
	To     ident.Router `json:"to"`
	Rate   int          `json:"packets_per_second"`
	Scenes []Scene      `json:"scenes"`
}

// A Scene is the measured result of one fault.
type Scene struct {
	Name   string `json:"name"`
	Action string `json:"action"`
	// Planes and Plane are the source's verdicts and its choice, which is "" for a drop.
	Planes []lab.PlaneTrace `json:"planes"`
	Plane  ident.Plane      `json:"plane"`
	// Path is the one that the kernels use.
	Path         lab.Path `json:"path"`
	Sent         int      `json:"sent"`
	Lost         int      `json:"lost"`
	LongestGapMS float64  `json:"longest_gap_ms"`
	// Waypoint is set while the policy requires one.
	Waypoint *Waypoint `json:"waypoint,omitempty"`
}

// A Waypoint is what a packet socket on that router counted.
type Waypoint struct {
	Router ident.Router `json:"router"`
	Seen   int          `json:"seen"`
	// Bypassed counts the packets that reached the sink without being seen.
	Bypassed int `json:"bypassed"`
}

// police reloads every agent with the waypoint, and waits until they all have it.
func police(ctx context.Context, l *lab.Lab) error {
	dst, err := l.Router(sink)
	if err != nil {
		return err
	}
	inspect := lab.Requirement{
		Name: "inspect", From: []ident.Router{source}, Match: lab.Match{Dst: []netip.Prefix{dst.Prefix(lab.IPv4)}}, Via: []ident.Router{waypoint},
	}
	for _, r := range l.Routers {
		if err := l.Configure(string(r.Name), func(c *lab.Config) { c.Policy = []lab.Requirement{inspect} }); err != nil {
			return err
		}
	}
	return l.Reload(ctx, l.Routers...)
}

// Run builds the network with a magnalium binary, plays each fault and removes
// the network. It passes each scene to show as it ends, and fails if the agents
// do not behave as promised. It needs the privileges of a lab.
func Run(ctx context.Context, binary string, log *slog.Logger, show func(Scene)) (report Report, err error) {
	g, err := topology.Load("paper")
	if err != nil {
		return report, err
	}
	const viaC = 1 // The link from a to c, whose weight settles a tie.
	g.Links[viaC].AB = 2
	// The longer hello keeps a busy machine from looking like a fault.
	plan, err := lab.NewPlan(g, lab.Settings{Name: "demo", Planes: []string{preferred, second}, Hello: time.Second})
	if err != nil {
		return report, err
	}
	dst, err := plan.Router(sink)
	if err != nil {
		return report, err
	}
	l, err := lab.Up(ctx, plan, lab.Options{Binary: binary, Timeout: limit, Log: log, Configure: avoidDG})
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, l.Down()) }()

	report = Report{From: source, To: sink, Rate: rate}
	for _, f := range faults(ctx, l, dst) {
		scene, err := play(ctx, l, f)
		if err != nil {
			return report, fmt.Errorf("the scene %q failed: %w", f.name, err)
		}
		report.Scenes = append(report.Scenes, scene)
		show(scene)
	}
	return report, nil
}

// avoidDG makes the link from d to g, which is g's first, dear in the second plane alone.
func avoidDG(c *lab.Config) {
	if c.Name == "g" {
		c.Planes[1].OLSR.Cost[0] = "eth1=5"
	}
}

func play(ctx context.Context, l *lab.Lab, f fault) (Scene, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("the agents did not settle in %v", limit))
	defer cancel()
	before, options := healthy, probe.Options{Rate: rate}
	if f.policed {
		before, options.Watch = rerouted, waypoint
		if err := police(ctx, l); err != nil {
			return Scene{}, err
		}
	}
	if _, err := settle(ctx, l, before); err != nil {
		return Scene{}, err
	}
	stream, err := probe.Start(ctx, l, source, sink, options)
	if err != nil {
		return Scene{}, err
	}
	scene, err := disturb(ctx, l, f, stream)
	result, stopErr := stream.Stop()
	if err := errors.Join(err, stopErr); err != nil {
		return Scene{}, err
	}
	if result.Lost > 0 && !f.mayLose {
		return Scene{}, fmt.Errorf("no packet should be lost, but there were %v", result)
	}
	if result.Bypassed > 0 {
		return Scene{}, fmt.Errorf("%d packets reached %s without passing %s", result.Bypassed, sink, waypoint)
	}
	if f.policed {
		scene.Waypoint = &Waypoint{waypoint, result.Seen, result.Bypassed}
	}
	scene.Name, scene.Action = f.name, f.action
	scene.Sent, scene.Lost = result.Sent, result.Lost
	scene.LongestGapMS = float64(result.LongestGap.Microseconds()) / 1000
	return scene, f.undo()
}

// disturb applies a fault in the middle of a stream.
func disturb(ctx context.Context, l *lab.Lab, f fault, stream *probe.Probe) (Scene, error) {
	if err := stream.Flowing(ctx, margin); err != nil {
		return Scene{}, err
	}
	if err := f.apply(); err != nil {
		return Scene{}, err
	}
	scene, err := settle(ctx, l, f.want)
	if err != nil {
		return Scene{}, err
	}
	if scene.Plane != "" {
		return scene, stream.Flowing(ctx, margin)
	}
	enough := stream.Sent() + margin
	return scene, lab.Await(ctx, func() error {
		if stream.Sent() < enough {
			return errors.New("the probe is still sending")
		}
		return nil
	})
}

// settle waits until the source is in a state and the kernels take the path that it
// reports, which is its plane's own if that plane is right.
func settle(ctx context.Context, l *lab.Lab, want state) (scene Scene, err error) {
	err = lab.Await(ctx, func() error {
		trace, err := l.Trace(ctx, source, sink, lab.IPv4)
		if err != nil {
			return err
		}
		path, err := l.Path(source, sink, lab.IPv4)
		outcome := "delivered"
		if want.plane == "" {
			outcome = "dropped"
		}
		if err != nil && (want.plane != "" || !errors.Is(err, lab.ErrDropped)) {
			return err
		}
		verdicts := map[ident.Plane]lab.PlaneTrace{}
		for _, p := range trace.Planes {
			verdicts[p.Name] = p
		}
		plane := want.plane
		switch {
		case want.verdicts != [2]string{verdicts[preferred].Verdict, verdicts[second].Verdict}:
			return fmt.Errorf("the verdicts should be %v, but are %v", want.verdicts, trace.Planes)
		case trace.Outcome != outcome || trace.Plane != plane:
			return fmt.Errorf("packets should be %s by %q, but are %s by %q", outcome, plane, trace.Outcome, trace.Plane)
		case path.String() != want.path:
			return fmt.Errorf("the path should be %s, but is %s", want.path, path)
		case !slices.Equal(path, trace.Path) || verdicts[plane].Verdict == "ok" && !slices.Equal(path, verdicts[plane].Path):
			return fmt.Errorf("the kernels' path is %s, the agent's is %s and that of %s is %s", path, trace.Path, plane, verdicts[plane].Path)
		}
		scene = Scene{Planes: trace.Planes, Plane: trace.Plane, Path: path}
		return nil
	})
	return scene, err
}
