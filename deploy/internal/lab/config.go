package lab

import (
	"fmt"
	"net/netip"
	"os"

	"go.yaml.in/yaml/v4"

	"github.com/magnalium/magnalium/internal/ident"
)

// listen is where every agent serves HTTP, each in its own namespace.
const listen = "127.0.0.1:7181"

// A Config is the part of an agent's configuration that a lab writes.
type Config struct {
	Name           ident.Router   `yaml:"name"`
	Interfaces     []string       `yaml:"interfaces"`
	Prefixes       []netip.Prefix `yaml:"prefixes"`
	KeyFile        string         `yaml:"key_file"`
	AcceptKeyFiles []string       `yaml:"accept_key_files,omitempty"`
	Listen         string         `yaml:"listen"`
	Hello          Duration       `yaml:"hello"`
	Repair         bool           `yaml:"repair"`
	Grace          *Duration      `yaml:"grace,omitempty"`
	Planes         []PlaneConfig  `yaml:"planes"`
	Policy         []Requirement  `yaml:"policy,omitempty"`
	LinkQuality    LinkQuality    `yaml:"link_quality"`
	Resources      Resources      `yaml:"resources,omitempty"`
}

// Resources is the part of a Config that shares out the router.
type Resources struct {
	Enabled *bool `yaml:"enabled,omitempty"`
}

// Limits bound the processes of a plane.
type Limits struct {
	CPU    float64 `yaml:"cpu,omitempty"`
	Memory string  `yaml:"memory,omitempty"`
}

// LinkQuality is the part of a Config for links that fade.
type LinkQuality struct {
	Feed    string `yaml:"feed,omitempty"`
	Predict *bool  `yaml:"predict,omitempty"`
}

// A PlaneConfig is one plane of a Config.
type PlaneConfig struct {
	Name     ident.Plane     `yaml:"name"`
	Table    int             `yaml:"table,omitempty"`
	Feed     string          `yaml:"feed,omitempty"`
	Limits   Limits          `yaml:"limits,omitempty"`
	Command  []string        `yaml:"command,omitempty"`
	OLSR     *OLSRConfig     `yaml:"olsr,omitempty"`
	OpenFlow *OpenFlowConfig `yaml:"openflow,omitempty"`
}

// newConfig writes the files of a router's daemons, and returns its agent's
// configuration.
func (l *Lab) newConfig(r Router, programs map[ident.Plane]string) (*Config, error) {
	c := &Config{
		Name:        r.Name,
		Interfaces:  []string{"eth*"},
		Prefixes:    []netip.Prefix{r.Prefix(IPv4), r.Prefix(IPv6)},
		KeyFile:     l.keyFile(),
		Listen:      listen,
		Hello:       l.Hello,
		Repair:      l.Repair,
		Grace:       l.Grace,
		Policy:      l.Policy,
		LinkQuality: LinkQuality{Feed: qualityFeed},
	}
	for _, p := range l.Planes {
		plane := PlaneConfig{Name: p.Name, Table: p.Table}
		if p.filler() == olsr {
			plane = PlaneConfig{Name: p.Name, OLSR: l.olsrConfig(r, p.Table)}
		} else if p.isSDN() {
			plane.OpenFlow = l.openFlowConfig(r)
		} else if !p.isStatic() {
			args, err := p.filler().setUp(l, r, p.Table)
			if err != nil {
				return nil, err
			}
			plane.Command = append([]string{programs[p.Name]}, args...)
		}
		c.Planes = append(c.Planes, plane)
	}
	return c, nil
}

func (l *Lab) writeConfig(r Router, c *Config) error {
	raw, err := yaml.Marshal(c)
	if err != nil {
		return err
	}
	return replaceFile(l.file(r, configFile), raw)
}

// Configure rewrites a router's configuration, keeping only what Config holds.
// The agent reads it at its next start, or on Reload.
func (l *Lab) Configure(router string, edit func(*Config)) error {
	r, err := l.Router(router)
	if err != nil {
		return err
	}
	path := l.file(r, configFile)
	raw, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var c Config
	if err := yaml.Unmarshal(raw, &c); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	edit(&c)
	return l.writeConfig(r, &c)
}

// BundledConfig returns a router's configuration for a machine on which there is
// neither a lab nor any program but magnalium. The caller sets its key file.
func (p *Plan) BundledConfig(r Router) (*Config, error) {
	for _, plane := range p.Planes {
		if plane.isStatic() || plane.filler().program != "" {
			return nil, fmt.Errorf("the plane %s cannot run in the image, which holds magnalium alone: choose from sdn and olsr, or use `lab up`", plane.Name)
		}
	}
	return (&Lab{Plan: p}).newConfig(r, nil)
}
