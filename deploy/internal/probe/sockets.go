package probe

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// buffer holds what a router queues while it resolves a neighbour.
const buffer = 4 << 20

// streams numbers this process's streams, to tell them apart at a tap.
var streams atomic.Uint32

// sockets are the two ends of a stream. Neither blocks, and the sender is not
// connected, so that an ICMP error for one packet does not cost the next.
type sockets struct {
	sender, receiver int
	to               unix.Sockaddr
	payload          []byte
	// tap is nil unless a router is watched.
	tap *tap
}

func open(l *lab.Lab, from, to string, o Options) (*sockets, error) {
	src, dst, err := l.Pair(from, to)
	if err != nil {
		return nil, err
	}
	s := &sockets{sender: -1, receiver: -1, payload: make([]byte, max(o.Size, numberSize+tagSize))}
	tag := 0x7181_0000 + streams.Add(1)
	binary.BigEndian.PutUint32(s.payload[numberSize:], tag)
	source := src.Addr(o.Family)
	if o.Unbound {
		source = [...]netip.Addr{lab.IPv4: netip.IPv4Unspecified(), lab.IPv6: netip.IPv6Unspecified()}[o.Family]
	}
	err = errors.Join(
		l.Do(from, func() error { return bind(&s.sender, source, 0) }),
		l.Do(to, func() error { return bind(&s.receiver, cmp.Or(o.Dst, dst.Addr(o.Family)), o.Port) }),
	)
	if err == nil {
		s.to, err = unix.Getsockname(s.receiver)
	}
	if err == nil && o.Watch != "" {
		s.tap, err = openTap(l, o.Watch, o.Family, tag)
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("opening the probe's sockets: %w", err)
	}
	return s, nil
}

func bind(fd *int, addr netip.Addr, port uint16) (err error) {
	domain, local := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: addr.As16(), Port: int(port)})
	level, hopLimit := unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS
	if addr.Is4() {
		domain, local = unix.AF_INET, &unix.SockaddrInet4{Addr: addr.As4(), Port: int(port)}
		level, hopLimit = unix.IPPROTO_IP, unix.IP_TTL
	}
	if *fd, err = unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	return errors.Join(
		unix.SetsockoptInt(*fd, unix.SOL_SOCKET, unix.SO_RCVBUF, buffer),
		unix.SetsockoptInt(*fd, unix.SOL_SOCKET, unix.SO_SNDBUF, buffer),
		unix.SetsockoptInt(*fd, level, hopLimit, 255),
		unix.Bind(*fd, local),
	)
}

func (s *sockets) send(number uint64) {
	binary.BigEndian.PutUint64(s.payload, number)
	// A packet that the kernel refuses never arrives, and is counted by that.
	_ = unix.Sendto(s.sender, s.payload, 0, s.to)
}

// drain calls receive with the number of each packet that is waiting.
func (s *sockets) drain(receive func(number uint64)) error {
	var payload [numberSize]byte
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
	if s.tap != nil {
		unix.Close(s.tap.fd)
	}
}
