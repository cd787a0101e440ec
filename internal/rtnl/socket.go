package rtnl

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// maxDatagram holds the largest datagram of a dump or an event.
const maxDatagram = 64 << 10

// A socket is a blocking rtnetlink socket. The kernel answers a request before
// the system call that sends it returns, so the poller would only add latency.
type socket struct {
	fd  int
	buf []byte
}

func dial(bufSize int) (*socket, error) { return dialProtocol(unix.NETLINK_ROUTE, bufSize) }

func dialProtocol(protocol, bufSize int) (*socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return nil, os.NewSyscallError("netlink socket", err)
	}
	// These only make answers shorter or clearer, so a kernel may refuse them.
	for _, option := range [...]int{unix.NETLINK_CAP_ACK, unix.NETLINK_EXT_ACK, unix.NETLINK_GET_STRICT_CHK} {
		_ = unix.SetsockoptInt(fd, unix.SOL_NETLINK, option, 1)
	}
	err = errors.Join(
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 10}),
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}))
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("netlink socket: %w", err)
	}
	return &socket{fd, make([]byte, bufSize)}, nil
}

func (s *socket) close() error { return unix.Close(s.fd) }

// reserve lets up to size bytes queue, or as many as the system allows.
func (s *socket) reserve(size int) {
	if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) != nil {
		_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size)
	}
}

func (s *socket) send(b []byte) error {
	for {
		if _, err := unix.Write(s.fd, b); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("netlink send", err)
		}
	}
}

// receive reads one datagram and visits its messages, if the kernel sent it.
func (s *socket) receive(flags int, visit func(Message)) error {
	for {
		n, from, err := unix.Recvfrom(s.fd, s.buf, flags|unix.MSG_TRUNC)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return os.NewSyscallError("netlink receive", err)
		case n > len(s.buf):
			return fmt.Errorf("netlink receive: a datagram of %d bytes: %w", n, unix.EMSGSIZE)
		}
		if sender, ok := from.(*unix.SockaddrNetlink); ok && sender.Pid == 0 {
			return split(s.buf[:n], visit)
		}
	}
}

// A refusal is the kernel's error, with its explanation if it gave one.
type refusal struct {
	errno unix.Errno
	why   string
}

func (r refusal) Error() string { return r.errno.Error() + " (" + r.why + ")" }
func (r refusal) Unwrap() error { return r.errno }

// outcome returns the error in NLMSG_ERROR or NLMSG_DONE, or nil for success.
func outcome(m Message) error {
	if len(m.Body) < 4 {
		return errMalformed
	}
	code := int32(native.Uint32(m.Body))
	if code >= 0 {
		return nil
	}
	errno := unix.Errno(-code)
	const explained = unix.NLM_F_ACK_TLVS | unix.NLM_F_CAPPED
	if m.Flags&explained == explained && len(m.Body) >= unix.SizeofNlMsgerr {
		var d decoder
		for kind, v := range d.attrs(m.Body[unix.SizeofNlMsgerr:]) {
			if kind == unix.NLMSGERR_ATTR_MSG {
				return refusal{errno, unix.ByteSliceToString(v)}
			}
		}
	}
	return errno
}
