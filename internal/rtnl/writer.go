package rtnl

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// BatchSize is how many requests go into one system call. It is small enough
// for the answers to fit a default socket buffer even if every one fails.
const BatchSize = 128

// A Writer queues changes to routes and rules, and sends them in order. It is
// not safe for concurrent use.
type Writer struct {
	sock *socket
	port uint32
	// seq is the sequence number of the first queued request.
	seq    uint32
	queue  []byte
	starts []int
}

// NewWriter opens a Writer in the caller's network namespace.
func NewWriter() (*Writer, error) {
	sock, err := dial(4096)
	if err != nil {
		return nil, err
	}
	sock.reserve(1 << 20)
	name, err := unix.Getsockname(sock.fd)
	local, ok := name.(*unix.SockaddrNetlink)
	if !ok {
		return nil, errors.Join(os.NewSyscallError("getsockname", err), unix.EAFNOSUPPORT, sock.close())
	}
	return &Writer{sock: sock, port: local.Pid}, nil
}

// Close discards what is queued. It must be the last call.
func (w *Writer) Close() error { return w.sock.close() }

// Port identifies the writer in the events that its changes cause.
func (w *Writer) Port() uint32 { return w.port }

// ReplaceRoute queues the atomic replacement of the first route with the same
// destination, table and metric, or else the creation of r. It has one hop at most.
func (w *Writer) ReplaceRoute(r *Route) {
	w.end(appendRoute(w.begin(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_REPLACE), r, unix.RT_SCOPE_UNIVERSE))
}

// DeleteRoute queues the deletion of the first route that agrees with each field
// that r sets. It fails with ESRCH if there is none.
func (w *Writer) DeleteRoute(r *Route) {
	w.end(appendRoute(w.begin(unix.RTM_DELROUTE, 0), r, unix.RT_SCOPE_NOWHERE))
}

// AddRule queues the creation of r. It fails with EEXIST if r is there already.
func (w *Writer) AddRule(r Rule) {
	w.end(appendRule(w.begin(unix.RTM_NEWRULE, unix.NLM_F_CREATE|unix.NLM_F_EXCL), r))
}

// AppendRule queues the creation of r after the other rules of its priority,
// whether or not it is there already.
func (w *Writer) AppendRule(r Rule) {
	w.end(appendRule(w.begin(unix.RTM_NEWRULE, unix.NLM_F_CREATE), r))
}

// DeleteRule queues the deletion of the first rule that agrees with each field
// that r sets. It fails with ENOENT if there is none.
func (w *Writer) DeleteRule(r Rule) {
	w.end(appendRule(w.begin(unix.RTM_DELRULE, 0), r))
}

func (w *Writer) begin(kind, flags uint16) []byte {
	return appendHeader(w.queue, kind, flags, w.seq+uint32(len(w.starts)))
}

func (w *Writer) end(queue []byte) {
	start := len(w.queue)
	finish(queue[start:])
	w.queue, w.starts = queue, append(w.starts, start)
}

// Flush sends the queued requests, and appends the outcome of each to results.
// A failure does not stop the requests after it. When the socket itself fails,
// its error stands for every request whose outcome is unknown.
func (w *Writer) Flush(results []error) []error {
	count := len(w.starts)
	w.starts = append(w.starts, len(w.queue))
	for first := 0; first < count; first += BatchSize {
		n := min(BatchSize, count-first)
		results = append(results, make([]error, n)...)
		w.exchange(first, results[len(results)-n:])
	}
	w.seq += uint32(count)
	w.queue, w.starts = w.queue[:0], w.starts[:0]
	return results
}

// exchange sends one batch. Only failures are answered, and the last request,
// which marks the end.
func (w *Writer) exchange(first int, results []error) {
	last := first + len(results) - 1
	flags := w.queue[w.starts[last]+6:]
	native.PutUint16(flags, native.Uint16(flags)|unix.NLM_F_ACK)
	err := w.sock.send(w.queue[w.starts[first]:w.starts[last+1]])
	known := 0
	for err == nil && known < len(results) {
		err = w.sock.receive(0, func(m Message) {
			if i := m.seq - w.seq - uint32(first); m.Type == unix.NLMSG_ERROR && i < uint32(len(results)) {
				results[i], known = outcome(m), int(i)+1
			}
		})
	}
	if err == nil {
		return
	}
	for i := known; i < len(results); i++ {
		results[i] = err
	}
	// An overrun socket is answered again only once it is empty.
	for w.sock.receive(unix.MSG_DONTWAIT, func(Message) {}) == nil {
	}
}
