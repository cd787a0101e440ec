package switchd

import (
	"context"
	"crypto/tls"
	"net"
	"time"

	"github.com/magnalium/magnalium/internal/rtnl"
)

// maxAccepted bounds the connections of Listen.
const maxAccepted = 32

func (d *daemon) accept(ctx context.Context, listener *net.TCPListener) {
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.SetDeadline(time.Now()) })()
	seats := make(chan struct{}, maxAccepted)
	for {
		conn, err := listener.Accept()
		if err != nil {
			if !rtnl.Pause(ctx, dialEvery) {
				return
			}
			continue
		}
		select {
		case seats <- struct{}{}:
		default:
			_ = conn.Close()
			continue
		}
		d.workers.Go(func() {
			defer func() { <-seats }()
			if peer := conn.RemoteAddr(); d.tls != nil {
				if conn, err = handshake(ctx, tls.Server(conn, d.tls)); err != nil {
					d.Log.Warn("refused a connection", "peer", peer, "error", err)
					// Holding the seat bounds these lines.
					rtnl.Pause(ctx, time.Second)
					return
				}
			}
			_ = d.serve(ctx, conn, false) // Tools come and go.
		})
	}
}
