package rtnl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// ErrInterrupted means that the state changed under a dump, which may therefore
// have missed something.
var ErrInterrupted = nl.ErrDumpInterrupted

// maxAttempts gives an interrupted dump about ten seconds to come out whole.
const maxAttempts = 500

// Retry calls attempt until it returns something other than ErrInterrupted, ctx
// ends, or it has been interrupted some hundreds of times.
func Retry(ctx context.Context, attempt func() error) error {
	for n := 0; ; n++ {
		err := attempt()
		if !errors.Is(err, ErrInterrupted) || n == maxAttempts {
			return err
		}
		if !Pause(ctx, time.Duration(n)*100*time.Microsecond) {
			return ctx.Err()
		}
	}
}

// Pause waits for d, and reports whether ctx outlasted it.
func Pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// query sends one request on a socket of its own, so that an abandoned answer
// cannot spoil the next, and visits what comes back.
func query[T Link | Addr | Route | Rule | Object](ctx context.Context, kind, flags uint16, body []byte, parse func([]byte) (T, error), visit func(T)) error {
	s, err := dial(maxDatagram)
	if err != nil {
		return err
	}
	defer s.close()
	request := append(appendHeader(nil, kind, flags, 1), body...)
	finish(request)
	if err := s.send(request); err != nil {
		return err
	}
	var (
		done    bool
		failure error
	)
	handle := func(m Message) {
		switch {
		case done:
		case m.Flags&unix.NLM_F_DUMP_INTR != 0:
			done, failure = true, ErrInterrupted
		case m.Type == unix.NLMSG_DONE || m.Type == unix.NLMSG_ERROR:
			done, failure = true, outcome(m)
		default:
			if item, err := parse(m.Body); err == nil {
				visit(item)
			} else if !errors.Is(err, ErrFamily) {
				done, failure = true, err
			}
		}
	}
	for !done {
		if err := cmp.Or(ctx.Err(), s.receive(0, handle)); err != nil {
			return err
		}
	}
	return failure
}

func collect[T Link | Rule | Object](ctx context.Context, what string, kind uint16, body []byte, parse func([]byte) (T, error)) ([]T, error) {
	var all []T
	err := Retry(ctx, func() error {
		all = all[:0]
		return query(ctx, kind, unix.NLM_F_DUMP, body, parse, func(item T) { all = append(all, item) })
	})
	if err != nil {
		return nil, fmt.Errorf("listing %s: %w", what, err)
	}
	return all, nil
}

// Links returns every link, from one uninterrupted dump.
func Links(ctx context.Context) ([]Link, error) {
	// Any mask makes the kernel size its datagrams for the largest link.
	const skipStats = 1 << 3
	body := appendUint32(make([]byte, unix.SizeofIfInfomsg), unix.IFLA_EXT_MASK, skipStats)
	return collect(ctx, "links", unix.RTM_GETLINK, body, ParseLink)
}

// addrsInOnePart is fewer addresses than the first part of any dump holds.
const addrsInOnePart = 16

// Addrs returns every IP address, from one uninterrupted dump of each family.
func Addrs(ctx context.Context) ([]Addr, error) {
	// A dump of both families at once loses the mark of an interruption that
	// comes at the end of the first.
	var all []Addr
	for _, family := range [...]Family{IPv4, IPv6} {
		var addrs []Addr
		if err := Retry(ctx, func() (err error) { addrs, err = addrsOf(ctx, family); return err }); err != nil {
			return nil, fmt.Errorf("listing addresses: %w", err)
		}
		all = append(all, addrs...)
	}
	return all, nil
}

// addrsOf makes one attempt. A deletion that comes just as the kernel begins the last part
// of a dump makes it skip an address that stays, with no mark. Only the event tells.
func addrsOf(ctx context.Context, family Family) ([]Addr, error) {
	group := unix.RTNLGRP_IPV4_IFADDR
	if family == IPv6 {
		group = unix.RTNLGRP_IPV6_IFADDR
	}
	events, err := Subscribe(ctx, Filter{}, group)
	if err != nil {
		return nil, err
	}
	defer events.Close()
	var addrs []Addr
	body := make([]byte, unix.SizeofIfAddrmsg)
	body[0] = byte(family)
	err = query(ctx, unix.RTM_GETADDR, unix.NLM_F_DUMP, body, ParseAddr, func(a Addr) {
		// Asked for a family that it lacks, the kernel lists the others.
		if FamilyOf(a.Prefix.Addr()) == family {
			addrs = append(addrs, a)
		}
	})
	if err != nil || len(addrs) < addrsInOnePart {
		return addrs, err
	}
	deleted := false
	err = cmp.Or(Settle(ctx), events.Poll(eventQueue, func(m Message) { deleted = deleted || m.Type == unix.RTM_DELADDR }))
	if deleted || errors.Is(err, ErrOverrun) {
		return nil, ErrInterrupted
	}
	return addrs, err
}

// Rules returns every IP rule, from one uninterrupted dump.
func Rules(ctx context.Context) ([]Rule, error) {
	return collect(ctx, "rules", unix.RTM_GETRULE, make([]byte, sizeofRuleHeader), ParseRule)
}

// Objects returns every nexthop object, from one uninterrupted dump.
func Objects(ctx context.Context) ([]Object, error) {
	return collect(ctx, "nexthop objects", unix.RTM_GETNEXTHOP, make([]byte, sizeofObjectHeader), ParseObject)
}

// Routes visits the routes of both families that are in table and carry
// protocol, where zero matches all. The kernel does the filtering. A table that
// does not exist is empty.
//
// Tables are too large to gather, so the caller does the retrying: after an
// error, what it has seen is partial. The kernel does not report every
// interruption. If an IPv6 table changes meanwhile, even a route that did not
// change may be missed or visited twice.
func Routes(ctx context.Context, table uint32, protocol uint8, visit func(Route)) error {
	for _, family := range [...]Family{IPv4, IPv6} {
		body := make([]byte, unix.SizeofRtMsg)
		body[0], body[5] = byte(family), protocol
		err := query(ctx, unix.RTM_GETROUTE, unix.NLM_F_DUMP, appendUint32(body, unix.RTA_TABLE, table), ParseRoute, func(r Route) {
			if r.Family() == family && (table == 0 || r.Table == table) && (protocol == 0 || r.Protocol == protocol) {
				visit(r)
			}
		})
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("listing %v routes: %w", family, err)
		}
	}
	return nil
}

// Settle waits until every change already announced has had its effects. The
// kernel announces the loss of a link, an address or a nexthop object before it
// removes the routes that used it, and a route dump does not wait for that.
// Asking for a link does, because it takes the same lock as those changes.
func Settle(ctx context.Context) error {
	const loopback = 1
	body := make([]byte, unix.SizeofIfInfomsg)
	native.PutUint32(body[4:], loopback)
	return query(ctx, unix.RTM_GETLINK, unix.NLM_F_ACK, body, ParseLink, func(Link) {})
}
