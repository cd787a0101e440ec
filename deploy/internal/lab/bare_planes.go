package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp"
	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/fib"
	olsrv2 "github.com/magnalium/magnalium/olsr"
)

// Hurry gives an OLSRv2 router a liveness interval, and lets it tell of a change at once.
func (c *OLSRConfig) Hurry(hello Duration) {
	c.Hello, c.HelloMin, c.TCMin = hello, Duration(time.Millisecond), Duration(time.Millisecond)
}

// BareOLSR is the Rival that runs the bundled OLSRv2 router at its quickest.
func BareOLSR(_ context.Context, l *Lab, r Router) error {
	c := l.olsrConfig(r, 0)
	c.Hurry(l.Hello)
	o := olsrv2.Options{
		Interfaces: []string{"eth*"}, Attach: []netip.Prefix{r.Prefix(IPv4), r.Prefix(IPv6)}, AdvertiseAll: true, NoLinkRoutes: true,
		Hello: time.Duration(c.Hello), HelloMin: time.Duration(c.HelloMin), TC: time.Duration(c.TC), TCMin: time.Duration(c.TCMin),
	}
	args := append([]string{"olsr"}, o.Args()...)
	for _, cost := range c.Cost {
		args = append(args, "--cost", cost)
	}
	return l.start(r, l.Binary(), args...)
}

// BareSDN is the Rival that runs the bundled switch and controller, and puts each flow
// into the kernel as it comes, unverified. The plan must have the plane sdn.
func BareSDN(ctx context.Context, l *Lab, r Router) error {
	to := &installer{ports: l.ports(r.Name), rules: map[netip.Prefix][]fib.Rule{}}
	err := l.Do(string(r.Name), func() (err error) {
		to.kernel, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if err != nil {
		return err
	}
	feed := cp.Feed{Path: filepath.Join(l.dir(), "feed-"+r.Address.String())}
	go func() {
		defer to.kernel.Close()
		_ = feed.Run(ctx, to) // Without it no route comes, which UpBare reports.
	}()

	prefixes := l.file(r, "prefixes")
	if err := os.WriteFile(prefixes, fmt.Appendf(nil, "%v\n%v\n", r.Prefix(IPv4), r.Prefix(IPv6)), 0o644); err != nil {
		return err
	}
	c := l.openFlowConfig(r)
	o := sdn.SwitchOptions{
		Name: string(r.Name), Interfaces: []string{"eth*"}, Controller: c.Controller, Listen: netip.MustParseAddrPort(c.Listen),
		Address: netip.MustParseAddr(c.Address), Feed: feed.Path, AttachFile: prefixes, Hello: time.Duration(l.Hello), Weights: c.Weight,
	}
	err = l.start(r, l.Binary(), append([]string{"switch"}, o.Args()...)...)
	if c.RunController != nil {
		err = errors.Join(err, l.start(r, l.Binary(), append([]string{"controller"}, sdn.ControllerOptions{Listen: c.Controller}.Args()...)...))
	}
	return err
}

// An installer takes a lab's flows, which match on one router's address and no more.
type installer struct {
	kernel *netlink.Handle
	ports  []port
	rules  map[netip.Prefix][]fib.Rule
}

func (*installer) Status(cp.Status) {}

func (in *installer) Update(u fib.Update) {
	changed := map[netip.Prefix]bool{}
	for dst := range in.rules {
		if u.Replace {
			changed[dst], in.rules[dst] = true, nil
		}
	}
	remove := func(k fib.Key) {
		changed[k.Dst] = true
		in.rules[k.Dst] = slices.DeleteFunc(in.rules[k.Dst], func(r fib.Rule) bool { return r.Key == k })
	}
	for _, k := range u.Delete {
		remove(k)
	}
	for _, r := range u.Set {
		remove(r.Key)
		in.rules[r.Dst] = append(in.rules[r.Dst], r)
	}
	for dst := range changed {
		// A link that has just gone refuses its routes, and the controller is about to replace them.
		_ = in.kernel.RouteReplace(in.route(dst))
	}
}

func (in *installer) route(dst netip.Prefix) *netlink.Route {
	if rules := in.rules[dst]; len(rules) > 0 {
		best := slices.MaxFunc(rules, func(a, b fib.Rule) int { return int(a.Priority) - int(b.Priority) })
		for _, p := range in.ports {
			if best.Kind == fib.Forward && best.NextHops[0].IfName == p.near.name {
				return routeVia(unix.RT_TABLE_MAIN, dst, p)
			}
		}
	}
	return &netlink.Route{Dst: ipNet(dst), Type: unix.RTN_BLACKHOLE}
}
