package ether

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"syscall"
	"time"
	"unsafe"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
)

const (
	// readBatch bounds the frames read from one link under one hold of the lock.
	readBatch = 32
	// bufferSize is asked of the kernel, which may grant less.
	bufferSize = 1 << 20
	// complainEvery spaces the log lines about one link's failed writes.
	complainEvery = time.Minute
)

// A socket sends and receives on one link. Each link has its own, so that one
// that is flooded or stuck cannot fill the buffers of the others.
type socket struct {
	index      ident.IfIndex
	conn       *packet.Conn
	raw        syscall.RawConn
	complained time.Time
}

func checkPermission() error {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("raw Ethernet frames need CAP_NET_RAW: run as root or grant it: %w", err)
	} else if err != nil {
		return fmt.Errorf("cannot open a packet socket: %w", err)
	}
	return unix.Close(fd)
}

func listen(index ident.IfIndex) (*socket, error) {
	// The kernel also passes up frames for other stations and for other VLANs.
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OTHERHOST, SkipTrue: 1},
		bpf.RetConstant{Val: 1 << 16},
		bpf.RetConstant{Val: 0},
	})
	if err != nil {
		return nil, err
	}
	conn, err := packet.Listen(&net.Interface{Index: int(index)}, packet.Raw, wire.EtherType, &packet.Config{Filter: filter})
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	s := &socket{index: index, conn: conn, raw: raw}
	s.use(func(fd int) {
		// The defaults work too, with more repeats under load.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, bufferSize)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, bufferSize)
		// The priority of network control puts frames ahead of forwarded traffic.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, 6)
	})
	return s, nil
}

// use calls f with the descriptor, which never blocks, unless s is closed.
func (s *socket) use(f func(fd int)) { _ = s.raw.Control(func(fd uintptr) { f(int(fd)) }) }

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

// watch returns when s is closed. Whenever frames may wait, it calls read until
// that reports no more.
func (s *socket) watch(read func() (more bool)) {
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

// read passes up to readBatch waiting frames to deliver, and reports whether
// there may be more.
func (s *socket) read(buf []byte, deliver func([]byte)) (more bool) {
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

// write sends a frame if the kernel takes it at once. One that it refuses is as
// good as lost on the way.
func (s *socket) write(frame []byte, log *slog.Logger) bool {
	var err error
	s.use(func(fd int) { _, err = transfer(unix.SYS_WRITE, fd, frame) })
	if err != nil && time.Since(s.complained) > complainEvery {
		s.complained = time.Now()
		log.Debug("cannot send a frame", "ifindex", s.index, "error", err)
	}
	return err == nil
}

// unbound reports whether the socket's interface has left, which is for good
// even if another now has its index.
func (s *socket) unbound() (gone bool) {
	s.use(func(fd int) {
		name, _ := unix.Getsockname(fd)
		link, ok := name.(*unix.SockaddrLinklayer)
		gone = ok && link.Ifindex != int(s.index)
	})
	return gone
}

func (s *socket) close() { _ = s.conn.Close() }
