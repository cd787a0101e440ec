package controllerd

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/wake"
)

const (
	// lastWords is how long a connection that is closing may take to send what is left.
	lastWords = time.Second
	// acceptPause follows a failure to accept, such as for want of descriptors.
	acceptPause = 100 * time.Millisecond
)

var errBacklog = errors.New("it does not read what it is sent")

// listen binds even an address that is not there yet, since the root switch brings it.
// Connections inherit its TCP options.
func listen(ctx context.Context, address netip.AddrPort) (net.Listener, error) {
	config := net.ListenConfig{KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) {
			err = cmp.Or(unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1), inband.RetrySoon(int(fd)))
		})
		return cmp.Or(controlErr, err)
	}}
	config.SetMultipathTCP(false)
	l, err := config.Listen(ctx, "tcp", address.String())
	if err != nil {
		return nil, err
	}
	return netutil.LimitListener(l, controller.MaxConnections), nil
}

func (d *daemon) accept(ctx context.Context, l net.Listener, tlsConfig *tls.Config) {
	for id := controller.ConnID(1); ctx.Err() == nil; id++ {
		socket, err := l.Accept()
		if err != nil {
			if ctx.Err() == nil {
				d.log.Warn("cannot accept a connection", "error", err)
				time.Sleep(acceptPause)
			}
			continue
		}
		c := &conn{socket: socket, stream: socket, wake: make(chan struct{}, 1)}
		if tlsConfig != nil {
			c.stream = tls.Server(socket, tlsConfig)
		}
		d.tasks.Go(func() { d.run(ctx, id, c) })
	}
}

// A conn is one switch's connection.
type conn struct {
	socket net.Conn
	stream io.ReadWriter
	cancel context.CancelCauseFunc
	wake   chan struct{}

	mu      sync.Mutex
	backlog []byte
	closing bool
}

func addressOf(a net.Addr) netip.Addr { return a.(*net.TCPAddr).AddrPort().Addr().Unmap() }

// run reads a connection until it ends. The state machine's timers bound its handshakes.
func (d *daemon) run(ctx context.Context, id controller.ConnID, c *conn) {
	var life context.Context
	life, c.cancel = context.WithCancelCause(ctx)
	context.AfterFunc(life, func() { c.socket.Close() })
	d.tasks.Go(func() { c.cancel(c.write(life)) })

	remote := addressOf(c.socket.RemoteAddr())
	d.post(ctx, func() {
		d.conns[id] = c
		d.core.Open(time.Now(), id, remote, remote.IsLoopback() || remote == addressOf(c.socket.LocalAddr()))
	})
	scanner := bufio.NewScanner(c.stream)
	scanner.Split(openflow.Split)
	for scanner.Scan() {
		message := bytes.Clone(scanner.Bytes())
		if !d.post(ctx, func() { d.core.Receive(time.Now(), id, message) }) {
			break
		}
	}
	c.cancel(cmp.Or(scanner.Err(), io.EOF))
	d.post(ctx, func() {
		delete(d.conns, id)
		d.core.Close(time.Now(), id, context.Cause(life))
	})
}

// queue never blocks.
func (c *conn) queue(out controller.Output) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.backlog) > controller.MaxQueue {
		c.cancel(errBacklog)
		return
	}
	if c.backlog = append(c.backlog, out.Data...); out.Close {
		c.closing = true
		_ = c.socket.SetDeadline(time.Now().Add(lastWords)) // Only a closed socket refuses.
	}
	wake.Up(c.wake)
}

func (c *conn) write(life context.Context) error {
	for {
		select {
		case <-life.Done():
			return life.Err()
		case <-c.wake:
		}
		c.mu.Lock()
		data, closing := c.backlog, c.closing
		c.backlog = nil
		c.mu.Unlock()
		if _, err := c.stream.Write(data); err != nil || closing {
			return cmp.Or(err, net.ErrClosed)
		}
	}
}
