package soak

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
)

// A hop is a false route of one router. With no next router it is a black hole.
type hop struct{ at, next ident.Router }

func (d *dealer) blackHole(plane string) fault {
	return d.lie("black-hole", plane, d.destination(), hop{at: d.router()})
}

func (d *dealer) loop(plane string) fault {
	link := pick(d.random, d.plan.Links)
	return d.lie("loop", plane, d.destination(), hop{link.A, link.B}, hop{link.B, link.A})
}

// shortcut leads all packets for the sink along the path that the policy forbids.
func (d *dealer) shortcut(plane string) fault {
	var hops []hop
	for i, next := range d.policy.shortest[1:] {
		hops = append(hops, hop{d.policy.shortest[i], next})
	}
	return d.lie("shortcut", plane, d.policy.sink, hops...)
}

// destination is the sink half of the time, since that is where the packets go.
func (d *dealer) destination() lab.Router {
	return pick(d.random, []lab.Router{d.policy.sink, pick(d.random, d.plan.Routers)})
}

func (d *dealer) lie(kind, plane string, dst lab.Router, hops ...hop) fault {
	prefix := dst.Prefix(pick(d.random, families))
	f := fault{kind: kind + "-" + plane, holds: []string{fmt.Sprint(plane, " ", prefix)}}
	var liars lab.Path
	for _, h := range hops {
		liars = append(liars, h.at)
		if plane == preferred {
			f.holds = append(f.holds, string(h.at)) // Only a running switch takes a flow.
		}
	}
	f.where = fmt.Sprintf("%v for %v", liars, prefix)
	// A kernel refuses a route by a link that is down, and removes one when it goes down.
	everyHop := func(change func(hop) error, excuses ...error) func(context.Context) error {
		return func(ctx context.Context) error {
			for _, h := range hops {
				err := lab.Await(ctx, func() error {
					err := change(h)
					for _, excuse := range excuses {
						if plane == second && errors.Is(err, excuse) {
							return nil
						}
					}
					return err
				})
				if err != nil {
					return err
				}
			}
			return nil
		}
	}
	f.apply = everyHop(func(h hop) error {
		if h.next == "" {
			return d.lab.PutBlackHole(string(h.at), plane, prefix)
		}
		return d.lab.PutRoute(string(h.at), plane, prefix, string(h.next))
	}, syscall.ENETDOWN, syscall.ENETUNREACH)
	f.undo = everyHop(func(h hop) error { return d.lab.DeleteRoute(string(h.at), plane, prefix) }, syscall.ESRCH)
	return f
}
