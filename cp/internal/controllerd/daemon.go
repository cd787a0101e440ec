// Package controllerd runs the controller on Linux. One goroutine owns the state
// machine, and each connection has two more that read and write for it.
package controllerd

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/controller/catalogue"
	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/internal/controller/fabric"
	"github.com/magnalium/magnalium/cp/internal/controller/routing"
	"github.com/magnalium/magnalium/cp/internal/secret"
	"github.com/magnalium/magnalium/internal/policy"
)

// maxBatch is the most events between two steps, and the most that may wait.
const maxBatch = 256

// Config is what Run needs. It has been checked.
type Config struct {
	Listen netip.AddrPort
	// HTTP is empty for no views.
	HTTP     string
	Interval time.Duration
	Channel  channel.Config
	// Catalogue names a file, or is empty. Policy reads the policy, or is nil.
	Catalogue string
	Policy    func() ([]policy.Requirement, error)
	TLS       secret.TLSFiles
	KeyFile   string
	// Fabric, unless nil, takes the place of routing.
	Fabric *fabric.Config
}

type daemon struct {
	Config
	log     *slog.Logger
	core    *controller.Controller
	routing *routing.App
	conns   map[controller.ConnID]*conn
	// events are run by the goroutine that owns all the other fields.
	events chan func()
	tasks  sync.WaitGroup

	reloads, refusedReloads int
	reloadFailure           error
}

// Run runs a controller until ctx ends. Each signal from reloads makes it read its
// catalogue and policy again. The switches keep their flows when it stops.
func Run(ctx context.Context, config Config, reloads <-chan os.Signal, log *slog.Logger) error {
	tlsConfig, err := config.TLS.Server()
	if err != nil {
		return err
	}
	if config.Channel.ConForm.Keys, err = secret.Keys(config.KeyFile, os.Getenv(secret.KeyEnv)); err != nil {
		return err
	}
	d := newDaemon(config, log)
	apply, err := d.load()
	if err != nil {
		return err
	}
	apply()

	defer d.tasks.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	listener, err := listen(ctx, config.Listen)
	if err != nil {
		return fmt.Errorf("cannot listen for switches: %w", err)
	}
	defer listener.Close()
	if config.HTTP != "" {
		l, err := net.Listen("tcp", config.HTTP)
		if err != nil {
			return fmt.Errorf("cannot serve HTTP: %w", err)
		}
		defer d.serve(ctx, l).Close()
	}
	d.tasks.Go(func() { d.accept(ctx, listener, tlsConfig) })
	d.tasks.Go(func() { d.reload(ctx, reloads) })
	log.Info("controller started", "listen", config.Listen, "bootstrap", config.Channel.Bootstrap)
	d.loop(ctx)
	return nil
}

func newDaemon(config Config, log *slog.Logger) *daemon {
	settings := controller.Config{Address: config.Listen, Interval: config.Interval, Log: log}
	rand.Read(settings.Secret[:])
	d := &daemon{
		Config: config, log: log, core: controller.New(settings, time.Now()),
		conns: map[controller.ConnID]*conn{}, events: make(chan func(), maxBatch),
	}
	d.core.Add(channel.New(d.core, config.Channel))
	d.routing = routing.New(d.core, config.Channel.Bootstrap)
	if config.Fabric != nil {
		d.core.Add(fabric.New(d.core, *config.Fabric))
	} else {
		d.core.Add(d.routing)
	}
	return d
}

func (d *daemon) loop(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case event := <-d.events:
			event()
		}
		// What has already arrived comes before any timer that would miss it.
		for range len(d.events) {
			(<-d.events)()
		}
		outputs, deadline := d.core.Step(time.Now())
		for _, out := range outputs {
			if c := d.conns[out.Conn]; c != nil {
				c.queue(out)
			}
		}
		timer.Reset(time.Until(deadline))
	}
}

// post has the loop run an event, and reports false if the daemon is stopping.
func (d *daemon) post(ctx context.Context, event func()) bool {
	select {
	case d.events <- event:
		return true
	case <-ctx.Done():
		return false
	}
}

// load reads both files, and returns the event that puts both in force.
func (d *daemon) load() (apply func(), err error) {
	cat := new(catalogue.Catalogue)
	if d.Catalogue != "" {
		if cat, err = catalogue.Load(d.Catalogue, d.Listen); err != nil {
			return nil, err
		}
	}
	var requirements []policy.Requirement
	if d.Policy != nil {
		if requirements, err = d.Policy(); err != nil {
			return nil, err
		}
	}
	return func() {
		d.core.SetCatalogue(time.Now(), cat)
		d.routing.SetPolicy(requirements)
	}, nil
}

func (d *daemon) reload(ctx context.Context, signals <-chan os.Signal) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
		}
		apply, err := d.load()
		d.post(ctx, func() {
			if d.reloadFailure = err; err != nil {
				d.refusedReloads++
				d.log.Error("reload refused, and nothing has changed", "error", err)
				return
			}
			apply()
			d.reloads++
			d.log.Info("reloaded")
		})
	}
}
