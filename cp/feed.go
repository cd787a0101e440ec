package cp

import (
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/unixsock"
)

// acceptPause is the wait after a failed accept, such as for want of descriptors.
const acceptPause = 100 * time.Millisecond

// A Feed is a Source that a plane writes lines to, over a Unix stream socket.
// The protocol is in docs/feed.md. It is Ready from a plane's first change or
// sync. Its rules outlive the connection, and the Sink bounds their total number.
type Feed struct {
	// Path is where to listen. One that starts with @ is abstract.
	Path string
}

// Run listens until ctx ends. It fails at once if it cannot have the socket.
func (f Feed) Run(ctx context.Context, sink Sink) error {
	listener, err := unixsock.Listen(f.Path)
	if err != nil {
		return fmt.Errorf("feed %s: %w", f.Path, err)
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() {
		<-ctx.Done()
		_ = listener.Close()
	})
	status := &Status{}
	sink.Status(*status)

	yield := func() {}
	for ctx.Err() == nil {
		conn, err := listener.AcceptUnix()
		if err != nil {
			rtnl.Pause(ctx, acceptPause)
			continue
		}
		if !unixsock.Admits(f.Path, conn) {
			_, _ = conn.Write([]byte("error 0: only root and the agent's own user may write to this feed\n"))
			_ = conn.Close()
			continue
		}
		yield()
		read := make(chan struct{})
		workers.Go(func() { serveFeed(ctx, conn, sink, status, read) })
		// What the old client has already written is still read, so that two
		// short connections in a row both count.
		yield = func() {
			_ = conn.CloseRead()
			<-read
		}
	}
	return nil
}

// serveFeed follows one client. It closes read when it has done with sink and
// with status, which is the last that sink was given.
func serveFeed(ctx context.Context, conn *net.UnixConn, sink Sink, status *Status, read chan<- struct{}) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	out := newReplies(conn)
	*status = readFeed(conn, sink, *status, out.add)
	close(read)
	out.finish()
}
