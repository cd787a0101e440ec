package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/olsr/internal/router"
)

// maxDrain bounds the packets that one socket may deliver before timers and other
// sockets get a turn.
const maxDrain = 32

// openSockets returns a socket for each endpoint of a survey, with those that are
// open already. Its error is one that no later survey will mend.
func (d *daemon) openSockets(v survey) (map[endpoint]*socket, error) {
	sockets := map[endpoint]*socket{}
	for _, i := range v.host.Interfaces {
		for ipv6, wanted := range map[bool]bool{false: d.Site.IPv4, true: slices.ContainsFunc(i.Addrs, netip.Addr.Is6)} {
			e := endpoint{i.Index, ipv6}
			if !wanted {
				continue
			}
			// Only this goroutine changes d.sockets.
			if s := d.sockets[e]; s != nil {
				sockets[e] = s
				continue
			}
			s, err := openSocket(e)
			switch {
			case err == nil:
				sockets[e] = s
				d.workers.Go(func() { s.await(func() bool { return d.drain(s) }) })
			case errors.Is(err, os.ErrPermission), errors.Is(err, unix.EADDRINUSE):
				return sockets, fmt.Errorf("opening UDP port %d on %s, which needs CAP_NET_BIND_SERVICE and no rival: %w", manetPort, v.names[i.Index], err)
			default:
				d.problems.report("an interface is unusable", fmt.Errorf("%s: %w", v.names[i.Index], err))
			}
		}
	}
	return sockets, nil
}

// replaceSockets closes every socket that is not among those kept.
func (d *daemon) replaceSockets(kept map[endpoint]*socket) {
	d.mu.Lock()
	old := d.sockets
	d.sockets = kept
	d.mu.Unlock()
	// Closing waits for the reader, which may be waiting for the lock.
	for e, s := range old {
		if kept[e] != s {
			s.file.Close()
		}
	}
}

func (d *daemon) drain(s *socket) (more bool) {
	d.step(func(now time.Time) { more = d.receive(now, s) })
	return more
}

// receive gives the router what waits on a socket, and reports whether more may.
func (d *daemon) receive(now time.Time, s *socket) (more bool) {
	for range maxDrain {
		data, source, ok := s.read(d.buffer)
		if !ok {
			return false
		}
		if err := d.router.Receive(now, router.Packet{Index: s.index, Source: source, Data: data}); err != nil {
			d.problems.report("dropped a message", fmt.Errorf("from %s on %s: %w", source, d.names[s.index], err))
		}
	}
	return true
}

func (d *daemon) send(p router.Packet) {
	s := d.sockets[endpoint{p.Index, p.Source.Is6()}]
	if s == nil {
		return
	}
	// A link that has just lost its carrier refuses packets before the news of it comes.
	if err := s.write(p.Data, p.Source); err != nil && !errors.Is(err, unix.ENOBUFS) && !errors.Is(err, unix.ENETDOWN) {
		d.problems.report("cannot send", fmt.Errorf("from %s on %s: %w", p.Source, d.names[p.Index], err))
	}
}
