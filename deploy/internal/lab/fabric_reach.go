package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

func (bridges) await(ctx context.Context, l *Lab, log *slog.Logger) error {
	log.Info("waiting for the switches")
	err := Await(ctx, func() error { return l.discovered(ctx) })
	if err == nil {
		log.Info("waiting for the hosts")
		err = l.AwaitHosts(ctx)
	}
	return l.explain(ctx, l.Routers[0], err)
}

// discovered says why the controller does not yet have every link up, and itself healthy.
func (l *Lab) discovered(ctx context.Context) error {
	body, err := l.AskController(ctx, "/topology")
	if err != nil {
		return err
	}
	type link struct{ Up bool }
	var view struct{ Links []link }
	if err := json.Unmarshal(body, &view); err != nil {
		return err
	}
	if up := slices.DeleteFunc(view.Links, func(l link) bool { return !l.Up }); len(up) != len(l.Links) {
		return fmt.Errorf("the controller has found %d of %d links", len(up), len(l.Links))
	}
	_, err = l.AskController(ctx, "/healthz")
	return err
}

// AwaitHosts waits until a datagram has gone from each host of a fabric to each other one,
// in both families. The hosts are those of the routers given, or else all.
func (l *Lab) AwaitHosts(ctx context.Context, routers ...Router) error {
	if len(routers) == 0 {
		routers = l.Routers
	}
	sockets, missing := map[netip.Addr]*datagramSocket{}, map[[2]netip.Addr]bool{}
	for _, r := range routers {
		for _, f := range families {
			s := new(datagramSocket)
			if err := l.Hosts().Do(string(r.Name), func() error { return s.open(r.Addr(f)) }); err != nil {
				return fmt.Errorf("the host of %s: %w", r.Name, err)
			}
			defer unix.Close(s.fd)
			sockets[r.Addr(f)] = s
			for _, to := range routers {
				if to.Name != r.Name {
					missing[[2]netip.Addr{r.Addr(f), to.Addr(f)}] = true
				}
			}
		}
	}
	var sent time.Time
	return Await(ctx, func() (err error) {
		for to, s := range sockets {
			s.drain(func(from netip.Addr) { delete(missing, [2]netip.Addr{from, to}) })
		}
		// A host queues what it sends while it resolves a neighbour, so more is no help.
		again := time.Since(sent) > time.Second/4
		for pair := range missing {
			if err = fmt.Errorf("%d pairs of addresses have no path, among them %s to %s", len(missing), pair[0], pair[1]); !again {
				break
			}
			sent = time.Now()
			_ = unix.Sendto(sockets[pair[0]].fd, pair[0].AsSlice(), 0, sockets[pair[1]].address) // It stays missing.
		}
		return err
	})
}

// A datagramSocket never blocks. What it carries is its sender's address.
type datagramSocket struct {
	fd      int
	address unix.Sockaddr
}

func (s *datagramSocket) open(address netip.Addr) (err error) {
	if s.fd, err = unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	// An IPv4 address is mapped.
	if err = errors.Join(unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0), unix.Bind(s.fd, &unix.SockaddrInet6{Addr: address.As16()})); err == nil {
		s.address, err = unix.Getsockname(s.fd)
	}
	if err != nil {
		unix.Close(s.fd)
	}
	return err
}

func (s *datagramSocket) drain(hear func(from netip.Addr)) {
	for buffer := make([]byte, 16); ; {
		n, err := unix.Read(s.fd, buffer)
		if err != nil {
			return
		}
		from, _ := netip.AddrFromSlice(buffer[:n])
		hear(from)
	}
}
