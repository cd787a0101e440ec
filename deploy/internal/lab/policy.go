package lab

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/agent"
	"github.com/magnalium/magnalium/internal/ident"
)

// A Requirement is one rule of a policy, as an agent's configuration writes it.
type Requirement struct {
	Name      string         `json:"name" yaml:"name"`
	From      []ident.Router `json:"from,omitempty" yaml:"from,omitempty,flow"`
	Match     Match          `json:"match" yaml:"match,omitempty,flow"`
	Deny      bool           `json:"deny,omitempty" yaml:"deny,omitempty"`
	Via       []ident.Router `json:"via,omitempty" yaml:"via,omitempty,flow"`
	Avoid     []ident.Router `json:"avoid,omitempty" yaml:"avoid,omitempty,flow"`
	MaxHops   int            `json:"max_hops,omitempty" yaml:"max_hops,omitempty"`
	Symmetric bool           `json:"symmetric,omitempty" yaml:"symmetric,omitempty"`
}

// A Match is the packets of a Requirement. An empty list matches everything.
type Match struct {
	Dst   []netip.Prefix `json:"dst,omitempty" yaml:"dst,omitempty"`
	Src   []netip.Prefix `json:"src,omitempty" yaml:"src,omitempty"`
	Proto []string       `json:"proto,omitempty" yaml:"proto,omitempty"`
	DPort []string       `json:"dport,omitempty" yaml:"dport,omitempty"`
	SPort []string       `json:"sport,omitempty" yaml:"sport,omitempty"`
}

// LoadPolicy gives every router of the plan the policy in a file, which may name
// routers as Router does.
func (p *Plan) LoadPolicy(file string) error {
	loaded, err := agent.LoadPolicy(file, func(name string) (ident.Router, error) {
		r, err := p.Router(name)
		if err != nil {
			return "", fmt.Errorf("the topology has no router %q", name)
		}
		return r.Name, nil
	})
	if err != nil {
		return err
	}
	p.Policy = nil
	for _, r := range loaded {
		p.Policy = append(p.Policy, Requirement{
			Name: r.Name, From: r.From, Match: Match{r.Dst, r.Src, words(r.Proto), words(r.DPort), words(r.SPort)},
			Deny: r.Deny, Via: r.Via, Avoid: r.Avoid, MaxHops: r.MaxHops, Symmetric: r.Symmetric,
		})
	}
	return nil
}

func words[T fmt.Stringer](list []T) []string {
	var words []string
	for _, v := range list {
		words = append(words, v.String())
	}
	return words
}

// covers reports whether r applies to some packets from one router to another.
func (r Requirement) covers(src, dst Router, f Family) bool {
	holds := func(prefixes []netip.Prefix, a netip.Addr) bool {
		return len(prefixes) == 0 || slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
	}
	return (len(r.From) == 0 || slices.Contains(r.From, src.Name)) && holds(r.Match.Src, src.Addr(f)) && holds(r.Match.Dst, dst.Addr(f))
}

// governs reports whether the policy applies to any router's packets for dst.
func (p *Plan) governs(dst Router, f Family) bool {
	return slices.ContainsFunc(p.Policy, func(r Requirement) bool {
		return slices.ContainsFunc(p.Routers, func(src Router) bool {
			return r.covers(src, dst, f) || r.Symmetric && r.covers(dst, src, f)
		})
	})
}
