package switchd

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/magnalium/magnalium/cp/internal/datapath"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/wake"
)

const (
	// With so much waiting to be written to a peer, its requests are left unread, then
	// packet-ins are dropped, and at last the connection is.
	maxUnanswered, maxExpendable, maxQueued = 16, 1024, 1 << 20
	// writeWait is how long a peer may refuse to read, and lastWait the same once the
	// connection is to end.
	writeWait, lastWait = 30 * time.Second, 200 * time.Millisecond
)

// A session is one OpenFlow connection. The daemon's lock guards queue and finished.
type session struct {
	conn     net.Conn
	queue    []datapath.Sent
	finished bool
	// ready wakes the writer, and taken the reader.
	ready, taken chan struct{}
}

func (s *session) enqueue(sent datapath.Sent) {
	switch {
	case len(s.queue) >= maxQueued:
		s.finish()
	case !sent.Expendable || len(s.queue) < maxExpendable:
		s.queue = append(s.queue, sent)
		wake.Up(s.ready)
	}
}

func (s *session) finish() {
	s.finished = true
	_ = s.conn.SetWriteDeadline(time.Now().Add(lastWait))
	wake.Up(s.ready)
}

var errGivenUp = errors.New("the peer is silent, or does not speak OpenFlow 1.3")

// serve runs a connection, closes it, and says why it ended.
func (d *daemon) serve(parent context.Context, conn net.Conn, dialled bool) error {
	ctx, stop := context.WithCancelCause(parent)
	defer stop(nil)
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	s := &session{conn: conn, ready: make(chan struct{}, 1), taken: make(chan struct{}, 1)}
	var id datapath.ConnID
	d.do(func(now time.Time) {
		d.lastConn++
		id, d.sessions[d.lastConn] = d.lastConn, s
		d.dp.Connect(now, id, dialled)
	})
	d.workers.Go(func() { stop(d.write(ctx, id, s)) })
	err := d.readMessages(ctx, id, s)
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	// A peer that has only stopped sending still gets its answers.
	d.do(func(now time.Time) {
		d.dp.Disconnect(now, id)
		delete(d.sessions, id)
		s.finish()
	})
	<-ctx.Done()
	return err
}

func (d *daemon) readMessages(ctx context.Context, id datapath.ConnID, s *session) error {
	messages := bufio.NewScanner(s.conn)
	messages.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		n, message, err := openflow.Split(data, atEOF)
		if errors.Is(err, openflow.BadLength) {
			// The switch refuses the header, and nothing after it can be read.
			return 0, data[:openflow.HeaderLength], bufio.ErrFinalToken
		}
		return n, message, err
	})
	for messages.Scan() {
		backlog := false
		d.do(func(now time.Time) {
			d.dp.Message(now, id, messages.Bytes())
			d.updateTraps()
			backlog = len(s.queue) >= maxUnanswered
			select {
			case <-s.taken:
			default:
			}
		})
		if backlog {
			select {
			case <-s.taken:
			case <-ctx.Done():
			}
		}
	}
	return cmp.Or(messages.Err(), io.EOF)
}

func (d *daemon) write(ctx context.Context, id datapath.ConnID, s *session) error {
	var buf []byte
	flush := func() error {
		d.mu.Lock()
		wait := writeWait
		if s.finished {
			wait = lastWait
		}
		_ = s.conn.SetWriteDeadline(time.Now().Add(wait))
		d.mu.Unlock()
		_, err := s.conn.Write(buf)
		buf = buf[:0]
		return err
	}
	for finished := false; !finished; {
		select {
		case <-ctx.Done():
			return nil
		case <-s.ready:
		}
		d.mu.Lock()
		queue := s.queue
		s.queue, finished = nil, s.finished
		wake.Up(s.taken)
		d.mu.Unlock()
		for _, sent := range queue {
			for m := range sent.Messages {
				var err error
				if buf, err = openflow.Append(buf, sent.XID, m); err == nil && len(buf) >= 1<<14 {
					if err = flush(); err == nil {
						d.do(func(now time.Time) { d.dp.Progress(now, id) })
					}
				}
				if err != nil {
					return err
				}
			}
		}
		if err := flush(); err != nil {
			return err
		}
	}
	return errGivenUp
}
