package switchd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/magnalium/magnalium/cp/internal/datapath"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/cp/internal/secret"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/option"
	"github.com/magnalium/magnalium/internal/packetsock"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/textfile"
	"github.com/magnalium/magnalium/internal/wake"
)

// maxSampleBatches bounds the work of sampling one link at one tick.
const maxSampleBatches = 32

// errRootChanged ends a daemon whose router has gained or lost the controller's address.
var errRootChanged = errors.New("the controller's address has come or gone")

// Run runs a switch until ctx ends. Each signal on reload has it read AttachFile
// again, and ends a suspension by ConForm.
func Run(ctx context.Context, c Config, reload <-chan os.Signal) (err error) {
	s := &setup{Config: c, reload: reload}
	s.Counters = readCounters
	if s.Keys, err = secret.Keys(c.KeyFile, os.Getenv(secret.KeyEnv)); err != nil {
		return err
	}
	if s.tls, err = c.TLS.Server(); err != nil {
		return err
	}
	if s.prefixes, err = readPrefixes(c.AttachFile); err != nil {
		return err
	}
	if err := packetsock.CheckPermission(); err != nil {
		return err
	}
	for {
		err := s.run(ctx)
		if ctx.Err() != nil {
			return nil //nolint:nilerr // Being told to stop is no failure.
		}
		if !errors.Is(err, errRootChanged) {
			return err
		}
		c.Log.Info("starting afresh", "because", err)
	}
}

// setup is what outlives a daemon.
type setup struct {
	Config
	reload   <-chan os.Signal
	tls      *tls.Config
	prefixes []netip.Prefix
}

func readPrefixes(file string) ([]netip.Prefix, error) {
	if file == "" {
		return nil, nil
	}
	text, err := textfile.Read(file, option.MaxPrefixFile)
	if err != nil {
		return nil, err
	}
	return option.AppendPrefixes(nil, file, text, inband.MaxPrefixes, nil)
}

// resolve gives the switch the controller's address if its router has it. It also
// reports whether the address is one that the router has without the TAP device.
func (s *setup) resolve(interfaces []netif.Interface) (c datapath.Config, local bool) {
	c = s.Config.Config
	has := func(address netip.Addr) bool {
		return address.IsLoopback() || slices.ContainsFunc(interfaces, func(i netif.Interface) bool {
			return i.Name != inband.Device(c.Controller) && hasAddress(i, address)
		})
	}
	if c.InBand() && has(c.Controller.Addr()) {
		c.Address = c.Controller.Addr()
	}
	return c, has(c.Address)
}

func hasAddress(i netif.Interface, address netip.Addr) bool {
	return slices.ContainsFunc(i.Addrs, func(p netip.Prefix) bool { return p.Addr() == address })
}

// A daemon is one life of a switch, with one control address.
type daemon struct {
	*setup
	self    datapath.Config
	tap     *tap // nil without an in-band channel
	redial  chan struct{}
	workers sync.WaitGroup
	// standIn has the links, for use without the lock.
	standIn atomic.Pointer[[]*link]

	// mu guards all below, and the queues of sessions.
	mu      sync.Mutex
	stopped bool
	dp      *datapath.Switch
	timer   *time.Timer
	wake    time.Time
	buf     []byte
	links   map[openflow.PortNo]*link
	// trapped has the EtherTypes for which each link has a further socket.
	trapped  []int
	sampling bool
	sessions map[datapath.ConnID]*session
	lastConn datapath.ConnID
	feed     feed
}

func (s *setup) run(parent context.Context) error {
	interfaces, err := netif.List()
	if err != nil {
		return err
	}
	d := &daemon{
		setup: s, redial: make(chan struct{}, 1), buf: make([]byte, 1<<14), feed: feed{ready: make(chan struct{}, 1)},
		links: map[openflow.PortNo]*link{}, sessions: map[datapath.ConnID]*session{},
	}
	var local bool
	if d.self, local = s.resolve(interfaces); d.self.InBand() {
		if d.tap, err = openTAP(d.self, local); err != nil {
			return err
		}
		defer d.tap.close()
	}
	var listener *net.TCPListener
	if s.Listen.IsValid() {
		if listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(s.Listen)); err != nil {
			return fmt.Errorf("--listen: %w", err)
		}
	}
	d.dp = datapath.New(d.self, time.Now())
	d.dp.SetPrefixes(s.prefixes)
	d.timer = time.AfterFunc(time.Hour, d.tick)
	s.Log.Info("switch started", "name", s.Name, "datapath", inband.DatapathID(d.self.Address), "address", d.self.Address, "bootstrap", s.Bootstrap)

	ctx, stop := context.WithCancelCause(parent)
	defer stop(nil)
	// The ports come first, so that no peer sees a switch without them.
	d.setInterfaces(interfaces)
	d.workers.Go(func() { stop(d.watchInterfaces(ctx, local)) })
	d.workers.Go(func() { d.watchReloads(ctx) })
	if d.tap != nil {
		d.workers.Go(func() { stop(d.readTAP(ctx)) })
	}
	if listener != nil {
		d.workers.Go(func() { d.accept(ctx, listener) })
	}
	if s.Controller.IsValid() {
		d.workers.Go(func() { d.keepDialling(ctx) })
	}
	if s.Feed != "" {
		d.workers.Go(func() { d.keepFeeding(ctx) })
	}
	<-ctx.Done()
	d.mu.Lock()
	d.stopped = true
	d.timer.Stop()
	for _, l := range d.links {
		d.closeLink(l)
	}
	d.mu.Unlock()
	d.workers.Wait()
	return context.Cause(ctx)
}

// do runs f under the lock and carries out its effects, unless the daemon has stopped.
func (d *daemon) do(f func(now time.Time)) (done bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopped {
		return false
	}
	f(time.Now())
	out := d.dp.Drain()
	for _, f := range out.Frames {
		// A frame that the kernel refuses is as good as lost on the way.
		if f.Port == openflow.PortLocal {
			_, _ = d.tap.file.Write(f.Data)
		} else if l := d.links[f.Port]; l != nil {
			_ = l.own.Write(f.Data)
		}
	}
	d.feed.add(out.Changes, d.dp.Settled())
	for _, sent := range out.Sent {
		d.sessions[sent.Conn].enqueue(sent)
	}
	for _, id := range out.Close {
		d.sessions[id].finish()
	}
	if out.Redial {
		wake.Up(d.redial)
	}
	// A deadline that has moved later is left to a spare tick.
	if at := d.dp.Deadline(); d.wake.IsZero() || at.Before(d.wake) {
		d.wake = at
		d.timer.Reset(time.Until(at))
	}
	return true
}

// coverForBusy sends keep-alives for as long as the lock is held, as it may be over a
// change to all of a large table. A switch that is stuck does fall silent in the end.
func (d *daemon) coverForBusy() {
	defer d.mu.Unlock()
	if d.mu.TryLock() {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	go func() {
		frame := d.self.KeepAlive(false)
		for wait := d.Hello / 4; rtnl.Pause(ctx, wait); wait = d.Hello {
			for _, l := range *d.standIn.Load() {
				_ = l.own.Write(frame)
			}
		}
	}()
	d.mu.Lock()
}

func (d *daemon) tick() {
	if d.self.InBand() {
		d.coverForBusy()
	}
	d.do(func(now time.Time) {
		// What waits in the sockets is read first, or a pause of this process would
		// look like the neighbours' silence.
		for no, l := range d.links {
			d.read(now, no, l.own)
			for batches := 0; l.sample != nil && batches < maxSampleBatches; batches++ {
				if !l.sample.Read(d.buf, func(frame []byte) { d.dp.Sample(now, frame) }) {
					break
				}
			}
		}
		d.wake = time.Time{}
		d.dp.Tick(now)
		d.updateTraps()
	})
}

func (d *daemon) watchReloads(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-d.reload:
		}
		d.do(d.dp.Resume)
		// A pipe would be empty the second time.
		if info, err := os.Stat(d.AttachFile); err == nil && !info.Mode().IsRegular() {
			continue
		}
		prefixes, err := readPrefixes(d.AttachFile)
		if err != nil {
			d.Log.Error("cannot reload; keeping the prefixes", "error", err)
		} else if !slices.Equal(prefixes, d.prefixes) {
			d.prefixes = prefixes
			d.do(func(time.Time) { d.dp.SetPrefixes(prefixes) })
		}
	}
}

// A lament logs a failure when it differs from the last, since retries are frequent.
type lament struct{ last string }

func (l *lament) fresh(err error) bool {
	cause := err
	for errors.Unwrap(cause) != nil {
		cause = errors.Unwrap(cause)
	}
	fresh := cause.Error() != l.last
	l.last = cause.Error()
	return fresh
}
