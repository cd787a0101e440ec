package config

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/policy"
)

const maxRequirementName = 128

// policy reads the list of requirements.
func (c *Config) policy(v value) error {
	lines, matches := map[string]int{}, 0
	return listInto(&c.Policy, policy.MaxRequirements, func(v value) (policy.Requirement, error) {
		r, err := requirement(v)
		if err != nil {
			return r, err
		}
		if r.Name == "" {
			r.Name = fmt.Sprintf("requirement %d", len(c.Policy)+1)
		}
		matches += r.Matches() * max(len(r.From), 1)
		if err := r.Check(); err != nil {
			return r, v.errorf("%s: %w", r.Name, err)
		}
		switch {
		case lines[r.Name] > 0:
			return r, v.errorf("%s: the requirement on line %d has that name too", r.Name, lines[r.Name])
		case matches > policy.MaxMatches:
			return r, v.errorf("%s: the lists of the policy make more than %d combinations", r.Name, policy.MaxMatches)
		}
		lines[r.Name] = v.line
		return r, nil
	})(v)
}

func requirement(v value) (policy.Requirement, error) {
	var r policy.Requirement
	match := func(v value) error {
		return v.fields(map[string]reader{
			"dst":   someInto(&r.Dst, policy.MaxMatches, prefix),
			"src":   someInto(&r.Src, policy.MaxMatches, prefix),
			"proto": someInto(&r.Proto, policy.MaxMatches, parser(headerspace.ParseProto)),
			"dport": someInto(&r.DPort, policy.MaxMatches, parser(headerspace.ParsePorts)),
			"sport": someInto(&r.SPort, policy.MaxMatches, parser(headerspace.ParsePorts)),
		})
	}
	err := v.fields(map[string]reader{
		"name":      into(&r.Name, parser(requirementName)),
		"match":     match,
		"from":      someInto(&r.From, paths.MaxRouters, name[ident.Router]),
		"deny":      into(&r.Deny, boolean),
		"via":       listInto(&r.Via, paths.MaxRouters, name[ident.Router]),
		"avoid":     listInto(&r.Avoid, paths.MaxRouters, name[ident.Router]),
		"max_hops":  into(&r.MaxHops, count("links", 1, paths.MaxRouters)),
		"symmetric": into(&r.Symmetric, boolean),
	})
	return r, err
}

// someInto is listInto for a field of a match. An empty list would match nothing
// to some readers and everything to others, so it is refused.
func someInto[T any](dst *[]T, limit int, parse func(value) (T, error)) reader {
	return func(v value) error {
		if err := listInto(dst, limit, parse)(v); err != nil || len(*dst) > 0 {
			return err
		}
		return v.errorf("the value is missing: leave the key out to match everything")
	}
}

func requirementName(s string) (string, error) {
	if len(s) > maxRequirementName || strings.ContainsFunc(s, func(r rune) bool { return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) }) {
		return "", fmt.Errorf("a name is at most %d bytes of printable text", maxRequirementName)
	}
	return s, nil
}
