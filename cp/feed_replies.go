package cp

import (
	"net"
	"sync"
	"time"

	"github.com/magnalium/magnalium/internal/wake"
)

const (
	maxUnreadReplies = 1 << 20
	// repliesLinger is how long a client that has finished has to read its replies.
	repliesLinger = time.Second
)

// replies writes lines to a client without ever holding up the caller. Lines
// are dropped while too many are unread.
type replies struct {
	conn       net.Conn
	wake, done chan struct{}

	mu      sync.Mutex
	waiting []byte
}

func newReplies(conn net.Conn) *replies {
	r := &replies{conn: conn, wake: make(chan struct{}, 1), done: make(chan struct{})}
	go r.write()
	return r
}

func (r *replies) add(line string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.waiting) < maxUnreadReplies {
		r.waiting = append(append(r.waiting, line...), '\n')
	}
	wake.Up(r.wake)
}

func (r *replies) write() {
	defer close(r.done)
	for range r.wake {
		r.mu.Lock()
		lines := r.waiting
		r.waiting = nil
		r.mu.Unlock()
		if _, err := r.conn.Write(lines); err != nil {
			return
		}
	}
}

// finish returns once the lines have been written or given up.
func (r *replies) finish() {
	close(r.wake)
	_ = r.conn.SetWriteDeadline(time.Now().Add(repliesLinger))
	<-r.done
}
