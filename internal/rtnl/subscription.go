package rtnl

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// ErrOverrun means that events were lost. The subscription has started afresh,
// with nothing older queued, and the caller must dump again.
var ErrOverrun = errors.New("netlink events were lost")

// eventQueue is room for some thousands of events. It costs memory only while
// they wait.
const eventQueue = 2 << 20

// A Subscription is a stream of kernel events, for one goroutine to read.
type Subscription struct {
	sock   *socket
	file   *os.File
	raw    syscall.RawConn
	detach func() bool
}

// Subscribe joins groups, each one of unix.RTNLGRP_*. Once ctx ends, reads fail.
func Subscribe(ctx context.Context, filter Filter, groups ...int) (*Subscription, error) {
	return subscribe(ctx, unix.NETLINK_ROUTE, filter, groups)
}

// SubscribeNftables is Subscribe for the changes to nftables, but for those made
// through the socket at port notFrom.
func SubscribeNftables(ctx context.Context, notFrom uint32) (*Subscription, error) {
	return subscribe(ctx, unix.NETLINK_NETFILTER, Filter{NotFrom: notFrom}, []int{unix.NFNLGRP_NFTABLES})
}

func subscribe(ctx context.Context, protocol int, filter Filter, groups []int) (*Subscription, error) {
	sock, err := dialProtocol(protocol, maxDatagram)
	if err != nil {
		return nil, err
	}
	sock.reserve(eventQueue)
	err = errors.Join(filter.attach(sock.fd), unix.SetNonblock(sock.fd, true))
	for _, group := range groups {
		err = errors.Join(err, unix.SetsockoptInt(sock.fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	file := os.NewFile(uintptr(sock.fd), "rtnetlink")
	raw, errRaw := file.SyscallConn()
	if err = errors.Join(err, errRaw); err != nil {
		file.Close()
		return nil, fmt.Errorf("subscribing to netlink events: %w", err)
	}
	return &Subscription{sock, file, raw, context.AfterFunc(ctx, func() { file.Close() })}, nil
}

// Close ends the subscription.
func (s *Subscription) Close() {
	s.detach()
	s.file.Close()
}

// Receive waits for an event, and then visits those that are waiting, up to
// about limit. It returns nil if the deadline passes first. The zero deadline
// never does.
func (s *Subscription) Receive(deadline time.Time, limit int, visit func(Message)) error {
	return s.read(deadline, true, limit, visit)
}

// Poll is Receive without the wait.
func (s *Subscription) Poll(limit int, visit func(Message)) error {
	return s.read(time.Time{}, false, limit, visit)
}

func (s *Subscription) read(deadline time.Time, wait bool, limit int, visit func(Message)) error {
	if err := s.file.SetReadDeadline(deadline); err != nil {
		return err
	}
	var failure error
	err := s.raw.Read(func(uintptr) bool {
		for n := range limit {
			err := s.sock.receive(0, visit)
			if errors.Is(err, unix.EAGAIN) {
				return n > 0 || !wait
			}
			if err != nil {
				failure = s.restart(err)
				break
			}
		}
		return true
	})
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	return failure
}

// restart recovers from a lost event by emptying the queue. The kernel delivers
// nothing more to an overrun socket until then.
func (s *Subscription) restart(cause error) error {
	if !errors.Is(cause, unix.ENOBUFS) && !errors.Is(cause, unix.EMSGSIZE) {
		return cause
	}
	// The bound is far more than the queue holds.
	for range eventQueue / unix.SizeofNlMsghdr {
		if errors.Is(s.sock.receive(0, func(Message) {}), unix.EAGAIN) {
			break
		}
	}
	return ErrOverrun
}
