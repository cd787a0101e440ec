// Package daemon runs a router on Linux: it gives it interfaces, sockets and a
// clock, keeps its routes in a kernel table, and answers questions about it.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/wake"
	"github.com/magnalium/magnalium/olsr/internal/report"
	"github.com/magnalium/magnalium/olsr/internal/router"
	"github.com/magnalium/magnalium/olsr/internal/routing"
)

// Config is a daemon's whole configuration, checked and with defaults filled in.
type Config struct {
	Router router.Config
	Site   Site
	Table  Table
	// Networks returns the attached networks, at the start and on each Reload.
	Networks  func() ([]netip.Prefix, error)
	Reload    <-chan os.Signal
	Socket    string
	NoSysctls bool
	Log       *slog.Logger
}

type daemon struct {
	Config
	problems problems
	table    *keeper
	workers  sync.WaitGroup

	// mu guards the rest. Each socket's reader calls the router itself, because
	// handing a packet to another goroutine would cost more than processing it.
	mu      sync.Mutex
	router  *router.Router
	timer   *time.Timer
	alarm   time.Time
	fired   bool
	sockets map[endpoint]*socket
	buffer  []byte
	// routes and names are replaced, never changed.
	routes routing.Set
	names  report.Names
	// sources holds the originators that routes may prefer as their source.
	sources []netip.Addr
}

// Run runs a router until ctx ends.
func Run(ctx context.Context, c Config) error {
	networks, err := c.Networks()
	if err != nil {
		return err
	}
	// Holding the socket keeps a second daemon away from the same table.
	control, err := listen(c.Socket)
	if err != nil {
		return err
	}
	defer control.Close()
	d := &daemon{
		Config: c, problems: problems{log: c.Log}, router: router.New(time.Now(), c.Router),
		timer: time.NewTimer(0), sockets: map[endpoint]*socket{}, buffer: make([]byte, 1<<16),
	}
	d.router.SetNetworks(time.Now(), networks)
	// By then every neighbour has sent a HELLO, and every router a TC.
	warmUp := c.Router.HelloInterval + c.Router.TCInterval*3/2
	if d.table, err = newKeeper(ctx, c.Table, c.Site, warmUp, &d.problems); err != nil {
		return err
	}
	c.Log.Info("OLSRv2 is running", "table", c.Table.ID, "socket", c.Socket, "integrity", c.Router.Key != nil)

	running, stop := context.WithCancelCause(ctx)
	interfaces := make(chan []netif.Interface)
	d.workers.Go(func() {
		stop(netif.Watch(running, func(list []netif.Interface) {
			select {
			case interfaces <- list:
			case <-running.Done():
			}
		}))
	})
	d.workers.Go(func() { d.table.run(running, d.desire) })
	d.workers.Go(func() { d.serve(running, control) })
	stop(d.loop(running, interfaces, networks))
	control.Close()
	d.replaceSockets(nil)
	d.workers.Wait()
	if ctx.Err() != nil {
		return d.table.close()
	}
	return errors.Join(context.Cause(running), d.table.close())
}

func (d *daemon) loop(ctx context.Context, interfaces <-chan []netif.Interface, networks []netip.Prefix) error {
	var (
		list []netif.Interface
		view survey
	)
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-d.timer.C:
			d.step(func(time.Time) { d.fired = true })
			continue
		case list = <-interfaces:
		case <-d.Reload:
			fresh, err := d.Networks()
			if err != nil {
				d.problems.insist("the reload changed nothing", err)
				continue
			}
			networks = fresh
			d.step(func(now time.Time) { d.router.SetNetworks(now, networks) })
			d.Log.Info("reloaded", "networks", len(networks))
		}
		next := d.Site.survey(list, networks, view.host.Originators)
		if err := d.move(view, next); err != nil {
			return err
		}
		view = next
	}
}

// step lets the router take an event, and then do what is due.
func (d *daemon) step(event func(now time.Time)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := time.Now()
	if now.Sub(d.alarm) > d.Router.HelloInterval/2 {
		// The daemon was held up. Its neighbours are not lost while their HELLOs wait.
		for _, s := range d.sockets {
			d.receive(now, s)
		}
	}
	event(now)
	d.router.Advance(now, d.send)
	if deadline := d.router.Deadline(); d.fired || !deadline.Equal(d.alarm) {
		d.alarm, d.fired = deadline, false
		d.timer.Reset(deadline.Sub(now))
	}
	if d.router.RoutesChanged() {
		wake.Up(d.table.changed)
	}
}

// move takes the daemon from one state of the interfaces to the next.
func (d *daemon) move(old, next survey) error {
	if !d.NoSysctls {
		for index, name := range next.names {
			if old.names[index] != name {
				d.problems.report("forwarding may not work", enableForwarding(name, d.Site))
			}
		}
	}
	sockets, err := d.openSockets(next)
	d.step(func(now time.Time) {
		maps.Copy(d.sockets, sockets)
		d.names, d.sources = next.names, next.sources
		d.router.SetHost(now, next.host)
	})
	d.replaceSockets(sockets)
	// The kernel removes some routes in silence, with their link or address.
	wake.Up(d.table.suspect)
	if !maps.Equal(old.names, next.names) || !slices.Equal(old.host.Originators, next.host.Originators) {
		d.Log.Info("interfaces", "up", slices.Sorted(maps.Values(next.names)), "originators", next.host.Originators)
	}
	return err
}

// desire calculates the routes if they may have changed.
func (d *daemon) desire() desired {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.router.RoutesChanged() {
		d.routes = d.router.Routes()
	}
	return desired{d.routes, d.sources, d.names}
}
