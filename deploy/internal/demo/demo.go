// Package demo breaks a small network in several ways while packets cross it,
// and reports what the agents and the kernels did.
package demo

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/ident"
)

// The packets go from source to sink. The preferred plane takes them by a b d g h
// and the second by a c d f g h, so a fault at d is two hops from the source, and
// the second plane has a way round it.
const (
	source, sink      = "a", "h"
	preferred, second = "static", "backup"

	rate = 1000
	// margin is the number of packets that must cross before and after a fault.
	margin = 250
	// limit bounds each wait for the agents.
	limit = 20 * time.Second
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
	// Planes and Plane are the source's verdicts and its choice.
	Planes []lab.PlaneTrace `json:"planes"`
	Plane  ident.Plane      `json:"plane"`
	// Path is the one that the kernels use.
	Path         lab.Path `json:"path"`
	Sent         int      `json:"sent"`
	Lost         int      `json:"lost"`
	LongestGapMS float64  `json:"longest_gap_ms"`
}

// A fault is a change to the network, and what the agents must make of it.
type fault struct {
	name, action string
	apply, undo  func() error
	// verdict is the one due to the preferred plane, and plane the one to use.
	verdict string
	plane   ident.Plane
	// mayLose allows for the packets that are on a link as it fails.
	mayLose bool
}

func faults(l *lab.Lab, dst lab.Router) []fault {
	prefix := dst.Prefix(lab.IPv4)
	nothing := func() error { return nil }
	restore := func() error { return l.PutRoute("d", preferred, prefix, "g") }
	return []fault{{
		name: "healthy", action: "Nothing is wrong.",
		apply: nothing, undo: nothing,
		verdict: "ok", plane: preferred,
	}, {
		name: "black-hole", action: "The preferred plane is made to drop packets for h at d.",
		apply: func() error { return l.PutBlackHole("d", preferred, prefix) }, undo: restore,
		verdict: "black-hole", plane: second,
	}, {
		name: "loop", action: "The preferred plane is made to send packets for h from d back to b.",
		apply: func() error { return l.PutRoute("d", preferred, prefix, "b") }, undo: restore,
		verdict: "loop", plane: second,
	}, {
		name: "link-cut", action: "The link from d to g, which the packets are using, is cut.",
		// Setting g's end down shows d what a pulled cable would: lost carrier.
		apply: func() error { _, err := l.Cut(lab.Span{A: "g", B: "d"}); return err }, undo: nothing,
		verdict: "link-down", plane: second, mayLose: true,
	}}
}

// Run builds the network with a magnalium binary, plays each fault and removes
// the network. It passes each scene to show as it ends, and fails if the agents
// do not behave as promised. It needs the privileges of a lab.
func Run(ctx context.Context, binary string, log *slog.Logger, show func(Scene)) (report Report, err error) {
	g, err := topology.Load("paper")
	if err != nil {
		return report, err
	}
	// The longer hello keeps a busy machine from looking like a fault.
	plan, err := lab.NewPlan(g, lab.Settings{Name: "demo", Planes: []string{preferred, second}, Hello: 200 * time.Millisecond})
	if err != nil {
		return report, err
	}
	dst, err := plan.Router(sink)
	if err != nil {
		return report, err
	}
	l, err := lab.Up(ctx, plan, lab.Options{Binary: binary, Timeout: limit, Log: log})
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, l.Down()) }()

	report = Report{From: source, To: sink, Rate: rate}
	for _, f := range faults(l, dst) {
		scene, err := play(ctx, l, f)
		if err != nil {
			return report, fmt.Errorf("the scene %q failed: %w", f.name, err)
		}
		report.Scenes = append(report.Scenes, scene)
		show(scene)
	}
	return report, nil
}

func play(ctx context.Context, l *lab.Lab, f fault) (Scene, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("the agents did not settle in %v", limit))
	defer cancel()
	if _, err := settle(ctx, l, "ok", preferred); err != nil {
		return Scene{}, err
	}
	stream, err := probe.Start(ctx, l, source, sink, probe.Options{Rate: rate})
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
	scene, err := settle(ctx, l, f.verdict, f.plane)
	if err != nil {
		return Scene{}, err
	}
	return scene, stream.Flowing(ctx, margin)
}

// settle waits until the source gives the preferred plane a verdict and uses a
// plane, and the kernels take that plane's path.
func settle(ctx context.Context, l *lab.Lab, verdict string, plane ident.Plane) (scene Scene, err error) {
	err = lab.Await(ctx, func() error {
		trace, err := l.Trace(ctx, source, sink, lab.IPv4)
		if err != nil {
			return err
		}
		path, err := l.Path(source, sink, lab.IPv4)
		if err != nil {
			return err
		}
		verdicts := map[ident.Plane]lab.PlaneTrace{}
		for _, p := range trace.Planes {
			verdicts[p.Name] = p
		}
		switch {
		case verdicts[preferred].Verdict != verdict || verdicts[second].Verdict != "ok":
			return fmt.Errorf("the verdicts should be %s and ok, but are %v", verdict, trace.Planes)
		case trace.Outcome != "delivered" || trace.Plane != plane:
			return fmt.Errorf("packets should be delivered by %s, but are %s by %q", plane, trace.Outcome, trace.Plane)
		case !slices.Equal(path, trace.Path) || !slices.Equal(path, verdicts[plane].Path):
			return fmt.Errorf("the kernels' path is %s, the agent's is %s and that of %s is %s", path, trace.Path, plane, verdicts[plane].Path)
		}
		scene = Scene{Planes: trace.Planes, Plane: trace.Plane, Path: path}
		return nil
	})
	return scene, err
}
