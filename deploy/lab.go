package deploy

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/topology"
)

// LabOptions describe a lab. Only Topology is required.
type LabOptions struct {
	// Topology is the name of a built-in network, or the path of a topology file.
	Topology string
	// Name is "lab" by default.
	Name string
	// Planes has the most preferred first, and is sdn and olsr by default, or olsr on a medium.
	Planes []string
	// Bootstrap is how the switches of sdn reach the controller: reactive, which is the
	// default, proactive or conform. CTIB is u, dc or un, or empty for none.
	Bootstrap, CTIB string
	// Hello is the liveness interval: by default 50 ms, or 300 ms above 20 routers.
	Hello time.Duration
	// Grace is how long a route outlives its path. Nil leaves the agent's default.
	Grace *time.Duration
	// NoRepair confines the agents to next hops that a plane proposes.
	NoRepair bool
	// Policy is a file with the policy list that every router gets, bare or under its key.
	Policy string
	// Medium puts all routers on one channel, where a link means being in range. Loss
	// is the share of frames lost there, and Rate its limit, such as "64kbit". Each implies it.
	Medium bool
	Loss   float64
	Rate   string
	// Fabric makes each router an Open vSwitch bridge with one host, and runs the controller's
	// layer-2 fabric on them. Broadcast, which implies it, is "proxy", "trees" or by default "both".
	Fabric    bool
	Broadcast string
	// Timeout bounds LabUp, and is 5 minutes by default.
	Timeout time.Duration
}

// LinkOptions select links of a running lab.
type LinkOptions struct {
	// Lab is the lab's name.
	Lab string
	// A and B are routers, by name or by label.
	A, B string
	// Interface is A's end of one link. Without it, all links to B are selected.
	Interface string
}

// LabPlan reports the lab that LabUp would build, and needs no privileges.
func LabPlan(o LabOptions, out Output) error {
	plan, err := o.plan(out)
	if err != nil {
		return err
	}
	return out.plan(plan)
}

// LabUp builds a lab, and returns once every router reaches every other that it
// can and may. The lab runs until LabDown. After an error nothing is left of it.
func LabUp(ctx context.Context, o LabOptions, out Output) error {
	if o.Timeout < 0 {
		return errors.New("the timeout cannot be negative")
	}
	plan, err := o.plan(out)
	if err != nil {
		return err
	}
	l, err := lab.Up(ctx, plan, lab.Options{Timeout: o.Timeout, Log: out.logger()})
	if err != nil {
		return err
	}
	if err := out.plan(l.Status()); err != nil {
		return errors.Join(err, l.Down())
	}
	return nil
}

// LabExec replaces this process with a command on one router of a lab. It
// returns only if the command cannot be started.
func LabExec(name, router string, command []string) error {
	l, err := lab.Open(name)
	if err != nil {
		return err
	}
	return l.Exec(router, command)
}

// LabExecHost is LabExec on the host that is attached to a switch of a fabric.
func LabExecHost(name, router string, command []string) error {
	l, err := lab.Open(name)
	if err != nil {
		return err
	}
	if l.Fabric == nil {
		return fmt.Errorf("the lab %s is not a fabric, and has no hosts", name)
	}
	return l.Hosts().Exec(router, command)
}

// LabCut cuts links. They lose carrier, or if silent they keep it and lose
// every frame.
func LabCut(o LinkOptions, silent bool, out Output) error {
	if silent {
		return o.change((*lab.Lab).CutSilently, "silent", out)
	}
	return o.change((*lab.Lab).Cut, "down", out)
}

// LabFade has the quality of links fall evenly from 1 to a value, as their routers
// learn from their quality feeds. At 0.3 the links die silently.
func LabFade(ctx context.Context, o LinkOptions, to float64, over time.Duration, out Output) error {
	state := "faded"
	if to <= lab.Cliff {
		state = "silent"
	}
	return o.change(func(l *lab.Lab, s lab.Span) ([]lab.Link, error) { return l.Fade(ctx, s, to, over) }, state, out)
}

// LabMend undoes either kind of cut, and a fade.
func LabMend(o LinkOptions, out Output) error {
	return o.change((*lab.Lab).Mend, "up", out)
}

// LabDown removes a lab and ends every process in it. That there is no such lab
// is no error.
func LabDown(name string, out Output) error {
	found, err := lab.Down(name)
	switch {
	case err != nil:
	case out.JSON:
		err = out.encoder().Encode(struct {
			Name    string `json:"name"`
			Removed bool   `json:"removed"`
		}{name, found})
	case found:
		_, err = fmt.Fprintf(out.Data, "Removed the lab %s.\n", name)
	default:
		_, err = fmt.Fprintf(out.Data, "There is no lab named %s.\n", name)
	}
	return err
}

func (o LabOptions) plan(out Output) (*lab.Plan, error) {
	g, err := topology.Load(o.Topology)
	if err != nil {
		return nil, err
	}
	for _, note := range g.Notes {
		out.logger().Warn(note)
	}
	s := lab.Settings{Name: o.Name, Planes: o.Planes, Hello: o.Hello, Grace: o.Grace, NoRepair: o.NoRepair, Bootstrap: sdn.Bootstrap(o.Bootstrap), CTIB: o.CTIB}
	if o.Medium || o.Loss != 0 || o.Rate != "" {
		s.Medium = &lab.Medium{Loss: o.Loss}
	}
	if o.Rate != "" {
		if s.Medium.Rate, err = lab.ParseBitRate(o.Rate); err != nil {
			return nil, err
		}
	}
	if o.Fabric || o.Broadcast != "" {
		if s.Fabric = &(lab.Fabric{Broadcast: o.Broadcast}); o.Policy != "" {
			return nil, errors.New("a fabric has no agents, so it takes no policy")
		}
	}
	plan, err := lab.NewPlan(g, s)
	if err != nil || o.Policy == "" {
		return plan, err
	}
	return plan, plan.LoadPolicy(o.Policy)
}

func (o Output) plan(p *lab.Plan) error {
	if o.JSON {
		return o.encoder().Encode(p)
	}
	return p.WriteTable(o.Data)
}

func (o LinkOptions) change(apply func(*lab.Lab, lab.Span) ([]lab.Link, error), state string, out Output) error {
	l, err := lab.Open(o.Lab)
	if err != nil {
		return err
	}
	links, err := apply(l, lab.Span{A: o.A, B: o.B, Interface: o.Interface})
	if err != nil {
		return err
	}
	if state == "down" && l.Medium != nil {
		state = "silent"
	}
	if out.JSON {
		return out.encoder().Encode(struct {
			State string     `json:"state"`
			Links []lab.Link `json:"links"`
		}{state, links})
	}
	for _, link := range links {
		if _, err := fmt.Fprintf(out.Data, "The link from %s (%s) to %s (%s) is %s.\n", link.A, link.AIf, link.B, link.BIf, state); err != nil {
			return err
		}
	}
	return nil
}
