package soak

import (
	"context"
	"fmt"
	"os"
	"slices"
	"syscall"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
)

// The results under which an agent counts its reloads.
const accepted, refused = "ok", "refused"

// An edit changes a configuration, or the text of its file.
type edit struct {
	name   string
	config func(*lab.Config)
	text   func([]byte) []byte
}

// goodReload keeps the three requirements, so they must hold throughout.
func (d *dealer) goodReload() fault {
	extra := func(r lab.Requirement) func(*lab.Config) {
		r.Name, r.Match = "extra", d.policy.match(free)
		return func(c *lab.Config) { c.Policy = append(c.Policy, r) }
	}
	return d.reload("good-reload", accepted, []edit{
		{name: "one more denial", config: extra(lab.Requirement{Deny: true})},
		{name: "one more waypoint", config: extra(lab.Requirement{Via: []ident.Router{d.policy.avoided}})},
		{name: "the planes in reverse", config: func(c *lab.Config) { slices.Reverse(c.Planes) }},
		{name: "no repair or grace", config: func(c *lab.Config) { c.Repair, c.Grace = false, new(lab.Duration) }},
	})
}

// badReload also takes the policy away, so that packets show if any of it is obeyed.
func (d *dealer) badReload() fault {
	contradiction := lab.Requirement{Name: "both", Via: []ident.Router{d.policy.waypoint}, Avoid: []ident.Router{d.policy.waypoint}}
	return d.reload("bad-reload", refused, []edit{
		{name: "another name", config: func(c *lab.Config) { c.Policy, c.Name = nil, c.Name+"2" }},
		{name: "a missing key", config: func(c *lab.Config) { c.Policy, c.KeyFile = nil, c.KeyFile+".missing" }},
		{name: "a contradiction", config: func(c *lab.Config) { c.Policy = []lab.Requirement{contradiction} }},
		{name: "broken YAML", config: func(c *lab.Config) { c.Policy = nil }, text: func(raw []byte) []byte { return append(raw, "policy: [{\n"...) }},
	})
}

func (d *dealer) reload(kind, result string, edits []edit) fault {
	r, e := pick(d.random, d.lab.Status().Routers), pick(d.random, edits)
	var original []byte
	return fault{
		kind: kind, where: fmt.Sprintf("%s with %s", r.Name, e.name), holds: []string{string(r.Name)},
		apply: func(ctx context.Context) (err error) {
			if original, err = os.ReadFile(r.Config); err != nil {
				return err
			}
			if err := d.rewrite(r, e); err != nil {
				return err
			}
			return d.hangUp(ctx, r.Name, result)
		},
		undo: func(ctx context.Context) error {
			if err := os.WriteFile(r.Config, original, 0o644); err != nil {
				return err
			}
			return d.hangUp(ctx, r.Name, accepted)
		},
	}
}

func (s *Soak) rewrite(r lab.Router, e edit) error {
	if err := s.lab.Configure(string(r.Name), e.config); err != nil || e.text == nil {
		return err
	}
	raw, err := os.ReadFile(r.Config)
	if err != nil {
		return err
	}
	return os.WriteFile(r.Config, e.text(raw), 0o644)
}

// hangUp has an agent reload, and waits until it has counted that under a result.
func (s *Soak) hangUp(ctx context.Context, router ident.Router, result string) error {
	count := func() (int, error) {
		return s.metric(ctx, role{router, agent}, fmt.Sprintf("magnalium_reloads_total{result=%q}", result))
	}
	before, err := count()
	if err != nil {
		return err
	}
	if err := s.lab.SignalAgent(string(router), syscall.SIGHUP); err != nil {
		return err
	}
	return lab.Await(ctx, func() error {
		now, err := count()
		if err == nil && now == before {
			return fmt.Errorf("%s has counted no reload as %s", router, result)
		}
		return err
	})
}
