package daemon

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/ident"
)

// The port and groups of RFC 5498.
const manetPort = 269

var (
	group4 = netip.MustParseAddr("224.0.0.109").As4()
	group6 = netip.MustParseAddr("ff02::6d").As16()
)

const (
	// networkControl is the class of service CS6.
	networkControl = 0xc0
	// bufferSize costs memory only while packets wait.
	bufferSize = 2 << 20
)

// An endpoint is one family on one interface.
type endpoint struct {
	index ident.IfIndex
	ipv6  bool
}

// A socket is bound to the group, so nothing from beyond the link can reach it.
type socket struct {
	endpoint
	fd   int
	file *os.File
	// group is the socket address of the group, as the kernel reads it.
	group []byte
}

func openSocket(e endpoint) (*socket, error) {
	domain := unix.AF_INET
	if e.ipv6 {
		domain = unix.AF_INET6
	}
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	s := &socket{endpoint: e, fd: fd}
	if err := s.join(); err != nil {
		unix.Close(fd)
		return nil, err
	}
	for forced, plain := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
		if s.set(unix.SOL_SOCKET, forced, bufferSize) != nil {
			_ = s.set(unix.SOL_SOCKET, plain, bufferSize) // The default is only smaller.
		}
	}
	s.file = os.NewFile(uintptr(fd), "manet")
	return s, nil
}

func (s *socket) set(level, option, value int) error {
	return os.NewSyscallError("setsockopt", unix.SetsockoptInt(s.fd, level, option, value))
}

func (s *socket) join() error {
	err := errors.Join(s.set(unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), s.set(unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, int(s.index)))
	if err != nil {
		return err
	}
	port := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, manetPort))
	if s.ipv6 {
		s.group = bytesOf(&unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: port, Addr: group6, Scope_id: uint32(s.index)})
		return errors.Join(
			os.NewSyscallError("bind", unix.Bind(s.fd, &unix.SockaddrInet6{Port: manetPort, Addr: group6, ZoneId: uint32(s.index)})),
			unix.SetsockoptIPv6Mreq(s.fd, unix.SOL_IPV6, unix.IPV6_JOIN_GROUP, &unix.IPv6Mreq{Multiaddr: group6, Interface: uint32(s.index)}),
			s.set(unix.SOL_IPV6, unix.IPV6_MULTICAST_LOOP, 0), s.set(unix.SOL_IPV6, unix.IPV6_TCLASS, networkControl))
	}
	s.group = bytesOf(&unix.RawSockaddrInet4{Family: unix.AF_INET, Port: port, Addr: group4})
	return errors.Join(
		os.NewSyscallError("bind", unix.Bind(s.fd, &unix.SockaddrInet4{Port: manetPort, Addr: group4})),
		unix.SetsockoptIPMreqn(s.fd, unix.SOL_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreqn{Multiaddr: group4, Ifindex: int32(s.index)}),
		s.set(unix.SOL_IP, unix.IP_MULTICAST_LOOP, 0), s.set(unix.SOL_IP, unix.IP_TOS, networkControl))
}

func bytesOf[T unix.RawSockaddrInet4 | unix.RawSockaddrInet6](a *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(a)), unsafe.Sizeof(*a))
}

// write sends a datagram to the group. Like read it cannot block, and so makes a
// raw system call, which leaves the runtime's monitor thread asleep.
func (s *socket) write(b []byte, source netip.Addr) error {
	var control []byte
	if s.ipv6 {
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: source.As16(), Ifindex: uint32(s.index)})
	} else {
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: source.As4(), Ifindex: int32(s.index)})
	}
	data := unix.Iovec{Base: &b[0]}
	data.SetLen(len(b))
	m := unix.Msghdr{Name: &s.group[0], Namelen: uint32(len(s.group)), Iov: &data, Iovlen: 1, Control: &control[0]}
	m.SetControllen(len(control))
	if _, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&m)), 0); errno != 0 {
		return errno
	}
	return nil
}

// read returns a datagram in buf and its source, or false if none waits.
func (s *socket) read(buf []byte) ([]byte, netip.Addr, bool) {
	var from unix.RawSockaddrInet6
	size := uint32(unix.SizeofSockaddrInet6)
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)), 0,
		uintptr(unsafe.Pointer(&from)), uintptr(unsafe.Pointer(&size)))
	switch {
	case errno != 0:
		return nil, netip.Addr{}, false
	case s.ipv6:
		return buf[:n], netip.AddrFrom16(from.Addr), true
	}
	return buf[:n], netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&from)).Addr), true
}

// await calls drain whenever datagrams may wait, until the socket is closed. drain
// reports whether it has left some.
func (s *socket) await(drain func() (more bool)) {
	raw, err := s.file.SyscallConn()
	for err == nil {
		err = raw.Read(func(uintptr) bool { return drain() })
	}
}
