package switchd

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/secret"
	"github.com/magnalium/magnalium/internal/rtnl"
)

const (
	// dialEvery spaces attempts. Each sends a new SYN, where the kernel would wait a
	// second. Most end before it has, and some are patient, for a slow path.
	dialEvery, dialWait, patientWait = 250 * time.Millisecond, 900 * time.Millisecond, 5 * time.Second
	patientEvery                     = 16
	handshakeWait                    = 10 * time.Second
)

func (d *daemon) keepDialling(ctx context.Context) {
	var failures lament
	for {
		conn := d.dial(ctx)
		if conn == nil {
			return
		}
		began, wait := time.Now(), dialEvery
		var err error
		if d.tls != nil {
			conn, err = handshake(ctx, tls.Client(conn, secret.Client(d.tls, d.Controller.Addr())))
			wait = time.Second
		}
		if err == nil {
			if failures.last == "" {
				d.Log.Info("connected to the controller", "controller", d.Controller)
			}
			err = d.serve(ctx, conn, true)
		}
		if ctx.Err() == nil && failures.fresh(err) {
			d.Log.Warn("lost the controller", "controller", d.Controller, "error", err)
		}
		if time.Since(began) > wait {
			failures = lament{}
		}
		rtnl.Pause(ctx, wait-time.Since(began))
	}
}

// dial returns the first of its overlapping attempts to succeed, or nil once ctx ends.
func (d *daemon) dial(parent context.Context) net.Conn {
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	var dialer net.Dialer
	if d.self.InBand() {
		// The switch's own probes notice a dead controller.
		dialer = net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(d.self.Address, 0)), KeepAlive: -1, Control: tuneInBand}
	}
	won := make(chan net.Conn)
	for attempt := 1; ; attempt++ {
		patient := attempt%patientEvery == 0
		d.workers.Go(func() {
			dialer := dialer
			if dialer.Timeout = dialWait; patient {
				dialer.Timeout = patientWait
			}
			conn, err := dialer.DialContext(ctx, "tcp", d.Controller.String())
			if err != nil {
				if attempt == patientEvery && ctx.Err() == nil {
					d.Log.Warn("cannot reach the controller; will keep trying", "error", err)
				}
				return
			}
			select {
			case won <- conn:
			case <-ctx.Done():
				_ = conn.Close()
			}
		})
		select {
		case conn := <-won:
			limitUnsent(conn.(*net.TCPConn))
			return conn
		case <-ctx.Done():
			return nil
		case <-d.redial:
		case <-time.After(dialEvery):
		}
	}
}

// tuneInBand has TCP keep trying at short intervals, as far as the kernel allows, and
// leave nothing behind that would go on sending once the connection is closed.
func tuneInBand(_, _ string, raw syscall.RawConn) error {
	return raw.Control(func(fd uintptr) {
		_ = inband.RetrySoon(int(fd))
		_ = unix.SetsockoptLinger(int(fd), unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	})
}

// limitUnsent makes the end of a write a sign that the peer is reading.
func limitUnsent(conn *net.TCPConn) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, 1<<14) })
	}
}

// handshake closes the connection if it fails.
func handshake(parent context.Context, conn *tls.Conn) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(parent, handshakeWait)
	defer cancel()
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}
