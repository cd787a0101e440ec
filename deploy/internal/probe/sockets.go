package probe

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// sockets are the two ends of a stream. Neither blocks, and the sender is not
// connected, so that an ICMP error for one packet does not cost the next.
type sockets struct {
	sender, receiver int
	to               unix.Sockaddr
}

func open(l *lab.Lab, from, to string, f lab.Family) (*sockets, error) {
	src, dst, err := l.Pair(from, to)
	if err != nil {
		return nil, err
	}
	s := &sockets{sender: -1, receiver: -1}
	err = errors.Join(
		l.Do(from, func() error { return bind(&s.sender, src.Addr(f)) }),
		l.Do(to, func() error { return bind(&s.receiver, dst.Addr(f)) }),
	)
	if err == nil {
		s.to, err = unix.Getsockname(s.receiver)
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("opening the probe's sockets: %w", err)
	}
	return s, nil
}

func bind(fd *int, addr netip.Addr) (err error) {
	domain, local := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: addr.As16()})
	level, hopLimit := unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS
	if addr.Is4() {
		domain, local = unix.AF_INET, &unix.SockaddrInet4{Addr: addr.As4()}
		level, hopLimit = unix.IPPROTO_IP, unix.IP_TTL
	}
	if *fd, err = unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	// The buffers hold what a router queues while it resolves a neighbour.
	const buffer = 4 << 20
	return errors.Join(
		unix.SetsockoptInt(*fd, unix.SOL_SOCKET, unix.SO_RCVBUF, buffer),
		unix.SetsockoptInt(*fd, unix.SOL_SOCKET, unix.SO_SNDBUF, buffer),
		unix.SetsockoptInt(*fd, level, hopLimit, 255),
		unix.Bind(*fd, local),
	)
}

func (s *sockets) send(number uint64) {
	// A packet that the kernel refuses never arrives, and is counted by that.
	_ = unix.Sendto(s.sender, binary.BigEndian.AppendUint64(nil, number), 0, s.to)
}

// drain calls receive with the number of each packet that is waiting.
func (s *sockets) drain(receive func(number uint64)) error {
	var payload [8]byte
	for {
		switch n, err := unix.Read(s.receiver, payload[:]); {
		case errors.Is(err, unix.EAGAIN):
			return nil
		case err != nil:
			return fmt.Errorf("receiving the probe's packets: %w", err)
		case n == len(payload):
			receive(binary.BigEndian.Uint64(payload[:]))
		}
	}
}

func (s *sockets) close() {
	unix.Close(s.sender)
	unix.Close(s.receiver)
}
