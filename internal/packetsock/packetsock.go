// Package packetsock sends and receives whole Ethernet frames on one link, without
// ever blocking, and at little cost to a process that is mostly idle.
package packetsock

import (
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"
	"unsafe"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/ident"
)

const (
	// readBatch bounds the frames of one Read.
	readBatch = 32
	// bufferSize is asked of the kernel, which may grant less.
	bufferSize = 1 << 20
)

// A Socket serves one link. With one for each, a link that is flooded or stuck cannot
// fill the buffers of the others.
type Socket struct {
	index ident.IfIndex
	conn  *packet.Conn
	raw   syscall.RawConn
}

// CheckPermission says why this process may not open a Socket.
func CheckPermission() error {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("raw Ethernet frames need CAP_NET_RAW: run as root or grant it: %w", err)
	} else if err != nil {
		return fmt.Errorf("cannot open a packet socket: %w", err)
	}
	return unix.Close(fd)
}

// Listen receives the frames of one EtherType, or unix.ETH_P_ALL, that pass the filter.
func Listen(index ident.IfIndex, etherType int, filter []bpf.Instruction) (*Socket, error) {
	program, err := bpf.Assemble(filter)
	if err != nil {
		return nil, err
	}
	conn, err := packet.Listen(&net.Interface{Index: int(index)}, packet.Raw, etherType, &packet.Config{Filter: program})
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	s := &Socket{index: index, conn: conn, raw: raw}
	s.use(func(fd int) {
		// The defaults work too, with more repeats under load.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, bufferSize)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, bufferSize)
		// The priority of network control puts frames ahead of forwarded traffic.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, 6)
		// A socket of every EtherType would otherwise have each packet that leaves copied.
		_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	})
	return s, nil
}

// SetPromiscuous has the link take frames for any address while s is open.
func (s *Socket) SetPromiscuous() error { return s.conn.SetPromiscuous(true) }

// use calls f with the descriptor, which never blocks, unless s is closed.
func (s *Socket) use(f func(fd int)) { _ = s.raw.Control(func(fd uintptr) { f(int(fd)) }) }

// transfer reads or writes without telling the scheduler, which is safe because
// the call cannot block. An ordinary system call would also wake the runtime's
// monitor thread, and at rest that costs more than the frame does.
func transfer(call uintptr, fd int, b []byte) (int, error) {
	n, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// Watch returns when s is closed. Whenever frames may wait, it calls read until
// that reports no more.
func (s *Socket) Watch(read func() (more bool)) {
	for {
		err := s.raw.Read(func(uintptr) bool { return read() })
		if err == nil {
			continue
		}
		// The poller can fail for as long as an error is pending on the socket,
		// as one is when the link goes down. Reading clears it.
		if s.raw.Control(func(uintptr) {}) != nil {
			return
		}
		if !read() {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// Read passes a batch of the waiting frames to deliver, and reports whether there
// may be more.
func (s *Socket) Read(buf []byte, deliver func([]byte)) (more bool) {
	s.use(func(fd int) {
		for range readBatch {
			// An error such as ENETDOWN is reported once, and the socket works
			// again when its link does.
			if n, err := transfer(unix.SYS_READ, fd, buf); err == nil {
				deliver(buf[:n])
			} else if errors.Is(err, unix.EAGAIN) {
				return
			}
		}
		more = true
	})
	return more
}

// Write sends a frame if the kernel takes it at once. One that it refuses is as
// good as lost on the way.
func (s *Socket) Write(frame []byte) (err error) {
	s.use(func(fd int) { _, err = transfer(unix.SYS_WRITE, fd, frame) })
	return err
}

// Unbound reports whether the socket's interface has left, which is for good
// even if another now has its index.
func (s *Socket) Unbound() (gone bool) {
	s.use(func(fd int) {
		name, _ := unix.Getsockname(fd)
		link, ok := name.(*unix.SockaddrLinklayer)
		gone = ok && link.Ifindex != int(s.index)
	})
	return gone
}

// Close waits for Watch's call of read to end, and takes the kernel milliseconds.
func (s *Socket) Close() { _ = s.conn.Close() }

// SeeOutgoing has a socket of every EtherType take the frames that leave the link too.
func (s *Socket) SeeOutgoing() {
	s.use(func(fd int) { _ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 0) })
}
