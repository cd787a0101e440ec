package soak

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
)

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
	return d.reload("good-reload", d.lab.Reload, []edit{
		{name: "one more denial", config: extra(lab.Requirement{Deny: true})},
		{name: "one more waypoint", config: extra(lab.Requirement{Via: []ident.Router{d.policy.avoided}})},
		{name: "the planes in reverse", config: func(c *lab.Config) { slices.Reverse(c.Planes) }},
		{name: "no repair or grace", config: func(c *lab.Config) { c.Repair, c.Grace = false, new(lab.Duration) }},
	})
}

// badReload also takes the policy away, so that packets show if any of it is obeyed.
func (d *dealer) badReload() fault {
	contradiction := lab.Requirement{Name: "both", Via: []ident.Router{d.policy.waypoint}, Avoid: []ident.Router{d.policy.waypoint}}
	return d.reload("bad-reload", d.refuse, []edit{
		{name: "another name", config: func(c *lab.Config) { c.Policy, c.Name = nil, c.Name+"2" }},
		{name: "a missing key", config: func(c *lab.Config) { c.Policy, c.KeyFile = nil, c.KeyFile+".missing" }},
		{name: "a contradiction", config: func(c *lab.Config) { c.Policy = []lab.Requirement{contradiction} }},
		{name: "broken YAML", config: func(c *lab.Config) { c.Policy = nil }, text: func(raw []byte) []byte { return append(raw, "policy: [{\n"...) }},
	})
}

// reload makes one of some edits, and passes its router to hangUp.
func (d *dealer) reload(kind string, hangUp func(context.Context, ...lab.Router) error, edits []edit) fault {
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
			return hangUp(ctx, r)
		},
		undo: func(ctx context.Context) error {
			if err := os.WriteFile(r.Config, original, 0o644); err != nil {
				return err
			}
			return d.lab.Reload(ctx, r)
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

// refuse is a reload that must be refused.
func (s *Soak) refuse(ctx context.Context, routers ...lab.Router) error {
	err := s.lab.Reload(ctx, routers...)
	if errors.Is(err, lab.ErrRefused) {
		return nil
	}
	return cmp.Or(err, errors.New("the reload was accepted"))
}
