package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/agent/internal/web"
	"github.com/magnalium/magnalium/composer/kernel"
	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/flood/ether"
	"github.com/magnalium/magnalium/internal/beat"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/resource"
)

// Options says how to run an agent.
type Options struct {
	// ConfigFile is read at the start, and again for each value from Reload.
	ConfigFile string
	Reload     <-chan os.Signal
	// Log may be nil, for the default logger.
	Log *slog.Logger
}

// Run runs the router of this network namespace until ctx ends. Its routes stay.
func Run(ctx context.Context, o Options) error {
	log := o.Log
	if log == nil {
		log = slog.Default()
	}
	cfg, keys, err := load(o.ConfigFile)
	if err != nil {
		return err
	}
	lock, err := lockNamespace()
	if err != nil {
		return err
	}
	defer lock.Close()
	listener, err := listen(cfg.Listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	key, others := signing(keys)
	port, err := ether.Start(flood.Config{Name: cfg.Name, Key: key, OtherKeys: others, Hello: cfg.Hello, Radio: cfg.Radio}, log)
	if err != nil {
		return err
	}
	defer port.Close()
	if err := port.SetFeed(cfg.QualityFeed); err != nil {
		return fmt.Errorf("%s: link_quality: %w", o.ConfigFile, err)
	}
	k, inherited, err := kernel.Open(log)
	if err != nil {
		return err
	}
	defer k.Close()
	interfaces, err := netif.List()
	if err != nil {
		return err
	}

	l := &loop{
		log: log, cfg: cfg, keys: keys, port: port, kernel: k, interfaces: interfaces,
		router: router.New(router.Config{
			Name: cfg.Name, Settings: settings(cfg), Interfaces: interfaces, Inherited: inherited, InheritedPolicy: policy.Digest(k.Digest()), Seed: rand.Uint64(),
		}, time.Now()),
		inbox: make(chan func(), inboxSize), planes: map[ident.Plane]*plane{},
	}
	if err := l.handout.replace(cfg.Text); err != nil {
		return fmt.Errorf("handing the policy to the controller: %w", err)
	}
	defer l.handout.close()
	l.note(report.Event{Kind: report.AgentEvent, Text: fmt.Sprintf("%s started, and adopted %d entries from the kernel", cfg.Name, len(inherited))})
	l.warn(cfg)
	l.configureLinks()
	l.settle()
	l.publisher = newPublisher(log, l.state())
	l.site = site{handler: web.Handler(web.Sources{Store: l.publisher.store, Neighbors: port.Neighbors, Frames: port.Counters, Kernel: k.Status, Moving: port.Moving})}
	l.site.serve(listener)
	defer l.site.close()
	return l.run(ctx, o)
}

func load(file string) (*config.Config, [][]byte, error) {
	cfg, err := config.Load(file)
	if err != nil {
		return nil, nil, err
	}
	keys, err := cfg.Keys()
	return cfg, keys, err
}

// signing parts the key that signs from those that are only accepted.
func signing(keys [][]byte) (key []byte, others [][]byte) {
	if len(keys) == 0 {
		return nil, nil
	}
	return keys[0], keys[1:]
}

func settings(cfg *config.Config) router.Settings {
	s := router.Settings{Prefixes: cfg.Prefixes, Repair: cfg.Repair, Grace: cfg.Grace, Policy: cfg.Policy, Runs: cfg.Runs, Budget: cfg.Resources.Budget()}
	if !cfg.Resources.Off {
		s.Beat, s.Herd = beat.Interval, router.Herd
	}
	for _, p := range cfg.Planes {
		s.Planes = append(s.Planes, p.Name)
	}
	return s
}

// lockNamespace makes sure that one process at a time writes our routes. The name
// of an abstract socket belongs to the network namespace, and dies with its holder.
func lockNamespace() (net.PacketConn, error) {
	lock, err := net.ListenPacket("unixgram", "@magnalium/agent")
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, errors.New("an agent is running in this network namespace: stop it first")
	}
	return lock, err
}

// Check validates a configuration file and the key that it names. It returns what
// is valid but probably not meant, or an error with the line and the cause.
func Check(configFile string) (warnings []string, err error) {
	cfg, _, err := load(configFile)
	if err != nil {
		return nil, err
	}
	return cfg.Warnings(), nil
}

// Flush removes every route and rule that an agent or its bundled planes have put
// in this network namespace, and returns their number. It refuses while an agent runs, since that
// would put them back.
func Flush(configFile string) (removed int, err error) {
	cfg, err := config.Load(configFile)
	if err != nil {
		return 0, err
	}
	lock, err := lockNamespace()
	if err != nil {
		return 0, err
	}
	defer lock.Close()
	resource.Tidy()
	removed, err = kernel.Flush()
	for _, p := range cfg.Planes {
		more := 0
		switch {
		case err != nil:
		case p.OLSR != nil:
			more, err = flushOLSR(p.Table)
		case p.OpenFlow != nil:
			more, err = sdn.FlushSwitch(switchOptions(cfg, p))
		}
		removed += more
	}
	return removed, err
}
