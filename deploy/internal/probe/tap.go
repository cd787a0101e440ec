package probe

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

const (
	udpHeader, fragmentHeader = 8, 8
	// A payload starts with the packet's number and the stream's tag.
	numberSize, tagSize = 8, 4
)

// A tap sees a stream's packets as they enter a router, by any interface.
type tap struct {
	fd  int
	tag uint32
	// tagAt is the tag's offset in a packet that has no fragment header.
	tagAt int
}

func openTap(l *lab.Lab, router string, f lab.Family, tag uint32) (*tap, error) {
	etherType, ipHeader := uint16(unix.ETH_P_IP), 20
	if f == lab.IPv6 {
		etherType, ipHeader = unix.ETH_P_IPV6, 40
	}
	t := &tap{fd: -1, tag: tag, tagAt: ipHeader + udpHeader + numberSize}
	// Without a filter, other streams could fill the buffer while this one stalls.
	const load, equal = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	filter := []unix.SockFilter{
		{Code: load, K: uint32(t.tagAt)},
		{Code: equal, K: tag, Jt: 2},
		{Code: load, K: uint32(t.tagAt + fragmentHeader)},
		{Code: equal, K: tag, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: uint32(t.tagAt + fragmentHeader + tagSize)},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	err := l.Do(router, func() (err error) {
		if t.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		return errors.Join(
			unix.SetsockoptInt(t.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, buffer),
			unix.SetsockoptSockFprog(t.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}),
			unix.Bind(t.fd, &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))}),
		)
	})
	if err != nil {
		unix.Close(t.fd)
		return nil, fmt.Errorf("watching %s: %w", router, err)
	}
	return t, nil
}

// drain calls see with the number of each packet that has entered the router.
func (t *tap) drain(see func(number uint64)) error {
	var packet [128]byte
	for {
		switch _, err := unix.Read(t.fd, packet[:]); {
		case errors.Is(err, unix.EAGAIN):
			return nil
		case err != nil:
			return fmt.Errorf("watching the probe's packets: %w", err)
		}
		at := t.tagAt
		if binary.BigEndian.Uint32(packet[at:]) != t.tag {
			at += fragmentHeader
		}
		see(binary.BigEndian.Uint64(packet[at-numberSize:]))
	}
}
