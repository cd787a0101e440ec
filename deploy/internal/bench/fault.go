package bench

import (
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
)

// A Fault is one way to break the network.
type Fault string

// The faults.
const (
	Carrier    Fault = "carrier"
	Silent     Fault = "silent"
	DeadRouter Fault = "router"
	CutOff     Fault = "cut-off"
	BlackHole  Fault = "black-hole"
	Loop       Fault = "loop"
)

// Faults holds them all.
var Faults = []Fault{Carrier, Silent, DeadRouter, CutOff, BlackHole, Loop}

// Title describes a fault to people.
func (f Fault) Title() string {
	return map[Fault]string{
		Carrier: "Carrier loss", Silent: "A silent cut", DeadRouter: "A dead router", CutOff: "The controller is cut off",
		BlackHole: "The controller pushes a black hole", Loop: "The controller pushes a loop",
	}[f]
}

func (f Fault) needsController() bool { return f == CutOff || f == BlackHole || f == Loop }

// hold is the least time for which a fault stands. A controller is cut off for long
// enough that it and the switches give each other up.
func (f Fault) hold() time.Duration {
	if f == CutOff {
		return cutOffTime
	}
	return 0
}

// A blow is a fault in one place.
type blow struct {
	at string
	// hop is the place on the path of the last router before the fault.
	hop         int
	apply, undo func() error
}

// aim picks a place on a path, or reports that there is none which the network could survive.
func (f Fault) aim(l *lab.Lab, path lab.Path, random *rand.Rand) (blow, bool) {
	to, _ := l.Router(string(path[len(path)-1])) // The lab has given the path.
	for _, hop := range random.Perm(len(path) - 1) {
		near, far := path[hop], path[hop+1]
		link := lab.Span{A: string(far), B: string(near)}
		restore := func() error { return l.DeleteRoute(string(near), "sdn", to.Prefix(lab.IPv4)) }
		isLink := func(k lab.Link) bool { return touches(k, near) && touches(k, far) }
		bridge := !joined(l, near, far, isLink)
		at := string(near) + " " + string(far)
		switch {
		case f == Carrier && !bridge:
			return blow{at, hop, onLinks(l.Cut, link), onLinks(l.Mend, link)}, true
		case f == Silent && !bridge:
			return blow{at, hop, onLinks(l.CutSilently, link), onLinks(l.Mend, link)}, true
		case f == DeadRouter && far != to.Name && far != l.Controller.Router && !cutsApart(l, far):
			// The link that brings the packets goes first.
			links := []lab.Span{link}
			for _, other := range neighbors(l, far) {
				if other != near {
					links = append(links, lab.Span{A: string(far), B: string(other)})
				}
			}
			return blow{string(far), hop, onLinks(l.Cut, links...), onLinks(l.Mend, links...)}, true
		case f == BlackHole && !bridge:
			return blow{string(near), hop, func() error { return l.PutBlackHole(string(near), "sdn", to.Prefix(lab.IPv4)) }, restore}, true
		case f == Loop && hop > 0:
			return blow{string(near), hop, func() error { return l.PutRoute(string(near), "sdn", to.Prefix(lab.IPv4), string(path[hop-1])) }, restore}, true
		case f == CutOff:
			return cutOff(l), true
		}
	}
	return blow{}, false
}

func onLinks(change func(lab.Span) ([]lab.Link, error), links ...lab.Span) func() error {
	return func() (err error) {
		for _, link := range links {
			_, failed := change(link)
			err = errors.Join(err, failed)
		}
		return err
	}
}

// cutOff discards all that the controller sends beyond its own router.
func cutOff(l *lab.Lab) blow {
	rule := netlink.NewRule()
	rule.Priority, rule.Type = 1, unix.FR_ACT_BLACKHOLE
	rule.Src = &net.IPNet{IP: l.Controller.Address.Addr().AsSlice(), Mask: net.CIDRMask(32, 32)}
	change := func(f func(*netlink.Handle, *netlink.Rule) error) func() error {
		return func() error {
			return l.Netlink(string(l.Controller.Router), func(h *netlink.Handle) error { return f(h, rule) })
		}
	}
	return blow{string(l.Controller.Router), 0, change((*netlink.Handle).RuleAdd), change((*netlink.Handle).RuleDel)}
}

func touches(k lab.Link, r ident.Router) bool { return k.A == r || k.B == r }

func beyond(k lab.Link, r ident.Router) ident.Router {
	if k.A == r {
		return k.B
	}
	return k.A
}

func neighbors(l *lab.Lab, r ident.Router) (all []ident.Router) {
	for _, k := range l.Links {
		if touches(k, r) && !slices.Contains(all, beyond(k, r)) {
			all = append(all, beyond(k, r))
		}
	}
	return all
}

// joined reports whether a way leads from a to b without some links.
func joined(l *lab.Lab, a, b ident.Router, without func(lab.Link) bool) bool {
	reached := []ident.Router{a}
	for i := 0; i < len(reached); i++ {
		for _, k := range l.Links {
			if touches(k, reached[i]) && !without(k) && !slices.Contains(reached, beyond(k, reached[i])) {
				reached = append(reached, beyond(k, reached[i]))
			}
		}
	}
	return slices.Contains(reached, b)
}

// cutsApart reports whether the others fall into parts without a router.
func cutsApart(l *lab.Lab, r ident.Router) bool {
	around := neighbors(l, r)
	return slices.ContainsFunc(around, func(other ident.Router) bool {
		return !joined(l, around[0], other, func(k lab.Link) bool { return touches(k, r) })
	})
}
