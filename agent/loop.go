package agent

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/agent/internal/router"
	"github.com/magnalium/magnalium/agent/internal/store"
	"github.com/magnalium/magnalium/composer/kernel"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/flood/ether"
	"github.com/magnalium/magnalium/internal/beat"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/resource"
)

const (
	// inboxSize is how many inputs may wait before their senders are held back.
	inboxSize = 16
	// publishDelay lets a failure be dealt with before anyone reports on it, and
	// bounds the rate of snapshots.
	publishDelay = 2 * beat.Interval
)

// A loop is the one goroutine that touches the router. Others reach it through
// the inbox.
type loop struct {
	log        *slog.Logger
	cfg        *config.Config
	keys       [][]byte // the first signs
	router     *router.Router
	port       *ether.Port
	kernel     *kernel.Kernel
	site       site
	publisher  *publisher
	interfaces []netif.Interface
	planes     map[ident.Plane]*plane
	shares     shares
	haste      *resource.Haste
	handout    handout
	inbox      chan func()
	workers    sync.WaitGroup

	news                   news
	reloadError            string
	reloads, failedReloads uint64
}

// post has the loop run f, unless ctx ends first.
func (l *loop) post(ctx context.Context, f func()) {
	select {
	case l.inbox <- f:
	case <-ctx.Done():
	}
}

func (l *loop) run(ctx context.Context, o Options) error {
	ctx, stop := context.WithCancel(ctx)
	defer l.workers.Wait()
	defer stop()

	links, failed := make(chan []netif.Interface), make(chan error, 1)
	l.workers.Go(func() {
		failed <- netif.Watch(ctx, func(all []netif.Interface) {
			select {
			case links <- all:
			case <-ctx.Done():
			}
		})
	})
	l.workers.Go(func() { l.publisher.run(ctx) })
	l.workers.Go(func() { l.reloadOn(ctx, o) })
	l.configurePlanes(ctx)

	alarm := time.NewTimer(0)
	var publish <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return nil
		case err := <-failed:
			return err
		case <-publish:
			l.publisher.offer(l.state(), l.news)
			publish, l.news = nil, news{}
			l.haste.Refresh()
			continue
		case all := <-links:
			l.setInterfaces(all)
		case f := <-l.inbox:
			f()
		case <-l.port.Ready():
		case <-alarm.C:
		}
		// What else waits is settled in the same round.
		select {
		case all := <-links:
			l.setInterfaces(all)
		default:
		}
		for range len(l.inbox) {
			(<-l.inbox)()
		}
		for _, e := range l.port.Events() {
			l.handle(e)
		}
		l.settle()
		alarm.Reset(time.Until(l.router.Deadline()))
		if publish == nil {
			publish = time.After(publishDelay)
		}
	}
}

// setInterfaces deals with a loss of carrier before it opens or closes a socket.
func (l *loop) setInterfaces(all []netif.Interface) {
	l.interfaces = all
	l.router.SetInterfaces(all)
	l.settle()
	l.configureLinks()
}

func (l *loop) handle(e flood.Event) {
	l.router.Handle(time.Now(), e)
	name := e.Session.Neighbor
	switch e.Kind {
	case flood.Up:
		l.note(report.Event{Kind: report.NeighborEvent, Neighbor: name, Text: fmt.Sprintf("neighbour %s is up", name)})
	case flood.Down:
		l.note(report.Event{Kind: report.NeighborEvent, Neighbor: name, Text: fmt.Sprintf("neighbour %s is lost", name)})
	}
}

// settle writes the kernel first, tells the neighbours second, and leaves the
// record for later.
func (l *loop) settle() {
	if l.router.InAHurry() && !l.cfg.Resources.Off {
		l.haste.Begin()
	}
	out := l.router.Settle(time.Now())
	if p := out.Policy; p != nil {
		l.kernel.Enforce(kernel.Policy{Deny: p.Denials, Digest: uint64(p.Stamp)}, out.Routes)
	} else if len(out.Routes) > 0 {
		l.kernel.Apply(out.Routes)
	}
	if !out.Herding.IsEmpty() {
		l.kernel.Herd(out.Herding)
	}
	if len(out.Messages) > 0 {
		messages := make([]ether.Message, len(out.Messages))
		for i, m := range out.Messages {
			messages[i] = ether.Message(m)
		}
		l.port.SendUrgent(messages[:out.Urgent])
		l.port.Send(messages[out.Urgent:])
	}
	for _, s := range out.Resets {
		l.port.Reset(s)
	}
	l.adaptShares()
	for _, m := range out.Moves {
		l.note(report.MoveEvent(m))
	}
	for _, err := range out.Faults {
		l.note(report.Event{Kind: report.ProblemEvent, Text: err.Error()})
	}
}

func (l *loop) note(e report.Event) {
	e.Time = time.Now()
	l.news.add(e)
}

func (l *loop) warn(cfg *config.Config) {
	for _, w := range cfg.Warnings() {
		l.note(report.Event{Kind: report.ProblemEvent, Text: w})
	}
}

// configureLinks tells the neighbours' port and the kernel which interfaces the
// configuration now matches.
func (l *loop) configureLinks() {
	var (
		links []netif.Interface
		other []netip.Addr
		setup = kernel.Setup{Source4: l.router.Source(headerspace.IPv4), Source6: l.router.Source(headerspace.IPv6), Controllers: l.cfg.Controllers()}
	)
	for _, ifc := range l.interfaces {
		runs := ifc.Ethernet && l.cfg.Runs(ifc.Name)
		if runs {
			links, setup.Interfaces = append(links, ifc), append(setup.Interfaces, ifc.Name)
		}
		for _, a := range ifc.Addrs {
			if !runs && a.Addr().IsGlobalUnicast() && !strings.HasPrefix(ifc.Name, netif.ControlPrefix) {
				other = append(other, a.Addr())
			}
		}
	}
	l.kernel.Configure(setup)
	l.port.SetInterfaces(links, other)
}

func (l *loop) state() *store.State {
	s := &store.State{
		Tables: l.router.Snapshot(time.Now()), Sources: map[ident.Plane]store.Source{},
		ReloadError: l.reloadError, Reloads: l.reloads, FailedReloads: l.failedReloads, Threshold: l.cfg.Radio.Threshold,
	}
	for name, p := range l.planes {
		s.Sources[name] = p.status
	}
	return s
}
