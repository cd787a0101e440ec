// Package ether runs a [flood.Node] on Linux packet sockets. It has goroutines
// of its own, so hellos and acknowledgements go on while its owner is busy.
package ether

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/packetsock"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/wake"
)

const (
	// maxWaiting is the memory in events beyond which messages are not taken in.
	maxWaiting = 8 << 20
	eventCost  = 128
	// reopenAfter is the wait before a socket that failed to open is tried again.
	reopenAfter = time.Second
)

// A Message is a payload for one session.
type Message struct {
	To      flood.Session
	Payload []byte
}

// A Port is a running Node. Its methods are safe for concurrent use, and none
// waits for the network.
type Port struct {
	log   *slog.Logger
	ready chan struct{}
	// workers counts the goroutines that read sockets and close them.
	workers sync.WaitGroup
	stop    context.CancelFunc
	// newLinks is signalled when an interface is new.
	newLinks chan struct{}
	// met is signalled when a neighbour may have a new link.
	met chan struct{}

	mu     sync.Mutex
	node   *flood.Node
	closed bool
	timer  *time.Timer
	// wake is when the timer fires.
	wake time.Time
	// sockets has an entry for each link, which is nil if it failed to open.
	sockets  map[ident.IfIndex]*socket
	reopenAt time.Time
	buf      []byte
	unsent   uint64
	events   []flood.Event
	waiting  int

	links                 []netif.Interface
	feed                  *feed
	readings, badReadings uint64
}

// Start runs a Node, at first on no interface. A zero Seed is replaced with a
// random one. It fails if the process may not open packet sockets.
func Start(cfg flood.Config, log *slog.Logger) (*Port, error) { return launch(cfg, log, dialNL80211) }

func launch(cfg flood.Config, log *slog.Logger, dialRadios func() (nl80211, error)) (*Port, error) {
	if err := ident.Check(cfg.Name); err != nil {
		return nil, fmt.Errorf("router name: %w", err)
	}
	if err := packetsock.CheckPermission(); err != nil {
		return nil, err
	}
	if cfg.Seed == [32]byte{} {
		rand.Read(cfg.Seed[:])
	}
	if log == nil {
		log = slog.Default()
	}
	ctx, stop := context.WithCancel(context.Background())
	resolutions, err := rtnl.Subscribe(ctx, rtnl.Filter{}, unix.RTNLGRP_NEIGH)
	if err != nil {
		stop()
		return nil, err
	}
	p := &Port{
		stop:     stop,
		newLinks: make(chan struct{}, 1),
		met:      make(chan struct{}, 1),
		log:      log,
		ready:    make(chan struct{}, 1),
		node:     flood.New(cfg, time.Now()),
		sockets:  map[ident.IfIndex]*socket{},
		buf:      make([]byte, wire.MaxMTU+64),
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wake = p.node.Deadline()
	p.timer = time.AfterFunc(time.Until(p.wake), p.tick)
	p.workers.Go(func() { p.watchResolution(ctx, resolutions) })
	p.workers.Go(func() { p.answerWaiting(ctx) })
	p.workers.Go(func() { p.watchRadios(ctx, dialRadios) })
	return p, nil
}

// do runs f under the lock and carries out its effects, unless p is closed.
func (p *Port) do(f func(now time.Time)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		f(time.Now())
		p.flush()
	}
}

// flush writes the Node's frames, queues its events and brings the timer forward.
func (p *Port) flush() {
	out := p.node.Drain(time.Now())
	for _, f := range out.Frames {
		if s := p.sockets[f.Link]; s == nil || !s.write(f.Data, p.log) {
			p.unsent++
		}
	}
	if len(out.Events) > 0 {
		p.events = append(p.events, out.Events...)
		for _, e := range out.Events {
			p.waiting += eventCost + len(e.Payload)
			if e.Kind == flood.Up || e.Kind == flood.Changed {
				wake.Up(p.met)
			}
		}
		p.node.SetPaused(p.waiting > maxWaiting)
		wake.Up(p.ready)
	}
	if at := p.node.Deadline(); !at.Equal(p.wake) {
		p.wake = at
		p.timer.Reset(time.Until(at))
	}
}

func (p *Port) tick() {
	p.do(func(now time.Time) {
		p.wake = time.Time{}
		retry := now.After(p.reopenAt)
		// What waits in the sockets is read first, or a pause of this process
		// would look like the neighbours' silence.
		for index, s := range p.sockets {
			if s != nil {
				p.read(s)
			} else if retry {
				_ = p.open(now, index) // The first failure was logged.
			}
		}
		p.node.Tick(now)
	})
}

// read gives the Node one batch of the frames that wait in s, and reports
// whether there may be more.
func (p *Port) read(s *socket) (more bool) {
	now := time.Now()
	return s.Read(p.buf, func(frame []byte) { p.node.Receive(now, s.index, frame) })
}

func (p *Port) open(now time.Time, index ident.IfIndex) error {
	s, err := listen(index)
	p.sockets[index] = s
	if err != nil {
		p.reopenAt = now.Add(reopenAfter)
		return err
	}
	p.workers.Go(func() {
		s.Watch(func() (more bool) {
			p.do(func(time.Time) { more = p.sockets[index] == s && p.read(s) })
			return more
		})
	})
	return nil
}

// drop closes a link's socket in the background: closing waits for the reader,
// which may want the lock, and takes the kernel milliseconds.
func (p *Port) drop(index ident.IfIndex) {
	if s := p.sockets[index]; s != nil {
		p.workers.Go(s.Close)
	}
	delete(p.sockets, index)
}

// SetInterfaces is [flood.Node.SetInterfaces]. It opens and closes sockets to match.
func (p *Port) SetInterfaces(links []netif.Interface, addrs []netip.Addr) {
	p.do(func(now time.Time) {
		for index, s := range p.sockets {
			listed := slices.ContainsFunc(links, func(l netif.Interface) bool { return l.Index == index })
			if !listed || s != nil && s.Unbound() {
				p.drop(index)
			}
		}
		for _, l := range links {
			if _, known := p.sockets[l.Index]; !known {
				wake.Up(p.newLinks)
				if err := p.open(now, l.Index); err != nil {
					p.log.Warn("cannot listen for frames; will keep trying", "interface", l.Name, "error", err)
				}
			}
		}
		p.links = slices.Clone(links)
		p.node.SetInterfaces(now, links, addrs)
	})
}

// SetHello is [flood.Node.SetHello].
func (p *Port) SetHello(d time.Duration) { p.do(func(now time.Time) { p.node.SetHello(now, d) }) }

// SetKey is [flood.Node.SetKey].
func (p *Port) SetKey(key []byte) { p.do(func(now time.Time) { p.node.SetKey(now, key) }) }

// SetKeys is [flood.Node.SetKeys].
func (p *Port) SetKeys(key []byte, others [][]byte) {
	p.do(func(now time.Time) { p.node.SetKeys(now, key, others) })
}

// SetRadio is [flood.Node.SetRadio].
func (p *Port) SetRadio(r flood.Radio) { p.do(func(now time.Time) { p.node.SetRadio(now, r) }) }

// Moving is [flood.Node.Moving].
func (p *Port) Moving() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.node.Moving()
}

// Reset is [flood.Node.Reset].
func (p *Port) Reset(s flood.Session) { p.do(func(now time.Time) { p.node.Reset(now, s) }) }

// Send queues messages as [flood.Node.Send] does, and writes their frames before
// it returns, as far as each session's window allows.
func (p *Port) Send(msgs []Message) { p.send(msgs, (*flood.Node).Send) }

// SendUrgent is like Send, for [flood.Node.SendUrgent].
func (p *Port) SendUrgent(msgs []Message) { p.send(msgs, (*flood.Node).SendUrgent) }

func (p *Port) send(msgs []Message, queue func(*flood.Node, time.Time, flood.Session, []byte)) {
	p.do(func(now time.Time) {
		for _, m := range msgs {
			queue(p.node, now, m.To, m.Payload)
		}
	})
}

// Ready returns a channel that is signalled when events wait.
func (p *Port) Ready() <-chan struct{} { return p.ready }

// Events takes all the events that wait, in order. While more than 8 MiB of them
// wait, neighbours are made to hold their messages back.
func (p *Port) Events() []flood.Event {
	p.mu.Lock()
	defer p.mu.Unlock()
	events, paused := p.events, p.waiting > maxWaiting
	p.events, p.waiting = nil, 0
	if paused && !p.closed {
		p.node.SetPaused(false)
		p.flush()
	}
	return events
}

// Neighbors is [flood.Node.Neighbors].
func (p *Port) Neighbors() []flood.Neighbor {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.node.Neighbors(time.Now())
}

// Counters is [flood.Node.Counters].
func (p *Port) Counters() flood.Counters {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := p.node.Counters()
	c.Unsent, c.Readings, c.BadReadings = p.unsent, p.readings, p.badReadings
	return c
}

// Close stops the Port and waits for its goroutines. It says no goodbye: to the
// neighbours it is a silence, as a crash would be.
func (p *Port) Close() {
	p.mu.Lock()
	p.closed = true
	p.timer.Stop()
	p.stop()
	p.replaceFeed(nil)
	for index := range p.sockets {
		p.drop(index)
	}
	p.mu.Unlock()
	p.workers.Wait()
}
