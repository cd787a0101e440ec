// Package policy holds the operator's requirements, finds those that apply to each
// packet, and holds paths against them.
package policy

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

// Limits on a policy. A requirement has one match for each combination of the
// values in its lists.
const (
	MaxRequirements = 10_000
	MaxMatches      = 100_000
)

// A Requirement is one rule of the policy. An empty list matches everything.
type Requirement struct {
	Name         string
	Dst, Src     []netip.Prefix
	Proto        []headerspace.Proto
	DPort, SPort []headerspace.Ports
	// From matches the sources that these routers own.
	From []ident.Router

	Deny bool
	// Via holds waypoints in order.
	Via   []ident.Router
	Avoid []ident.Router
	// MaxHops counts links, and is zero for no limit.
	MaxHops   int
	Symmetric bool
}

// claims reports whether the requirement is about the whole path, which only the
// ingress can see.
func (r *Requirement) claims() bool { return len(r.Via) > 0 || r.MaxHops > 0 || r.Symmetric }

// Check says why no packet could match the requirement, or no path could meet it.
func (r *Requirement) Check() error {
	steers := r.claims() || len(r.Avoid) > 0
	switch {
	case r.Deny && steers:
		return errors.New("denied packets take no path, so deny cannot go with via, avoid, max_hops or symmetric")
	case !r.Deny && !steers:
		return errors.New("it requires nothing: give deny, via, avoid, max_hops or symmetric")
	case len(r.DPort)+len(r.SPort) > 0 && (len(r.Proto) == 0 || slices.ContainsFunc(r.Proto, func(p headerspace.Proto) bool { return !p.HasPorts() })):
		return errors.New("a port needs a protocol that has ports: set proto to tcp, udp or sctp")
	case r.MaxHops > 0 && r.MaxHops < len(r.Via)-1:
		return fmt.Errorf("no path of %d hops passes %d waypoints", r.MaxHops, len(r.Via))
	case r.Matches() > MaxMatches:
		return fmt.Errorf("its lists make more than %d combinations", MaxMatches)
	case len(r.boxes()) == 0:
		return errors.New("src and dst are of different families, so no packet matches")
	}
	for i, w := range r.Via {
		if slices.Contains(r.Avoid, w) {
			return fmt.Errorf("%s is in both via and avoid", w)
		}
		if slices.Contains(r.Via[:i], w) {
			return fmt.Errorf("%s is in via twice, and no path visits a router twice", w)
		}
	}
	for _, x := range r.Avoid {
		if slices.Contains(r.From, x) {
			return fmt.Errorf("%s is in both from and avoid", x)
		}
	}
	return nil
}

// Matches counts the combinations of the requirement's lists, up to just above
// MaxMatches.
func (r *Requirement) Matches() int {
	n := int64(1)
	for _, list := range []int{len(r.Dst), len(r.Src), len(r.Proto), len(r.DPort), len(r.SPort)} {
		n = min(n*int64(max(list, 1)), MaxMatches+1)
	}
	return int(n)
}

var everywhere = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}

// boxes returns the packets that the requirement matches, From aside.
func (r *Requirement) boxes() []headerspace.Box {
	var boxes []headerspace.Box
	var m headerspace.Match
	destinations := r.Dst
	if len(destinations) == 0 {
		destinations = everywhere
	}
	for _, m.Dst = range destinations {
		for _, m.Src = range orAny(r.Src) {
			if m.Src.IsValid() && m.Src.Addr().Is4() != m.Dst.Addr().Is4() {
				continue
			}
			for _, m.Proto = range orAny(r.Proto) {
				for _, m.DPort = range orAny(r.DPort) {
					for _, m.SPort = range orAny(r.SPort) {
						boxes = append(boxes, m.Box())
					}
				}
			}
		}
	}
	return boxes
}

func orAny[T any](list []T) []T {
	if len(list) == 0 {
		return make([]T, 1)
	}
	return list
}
