package nft

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/rtnl"
)

const (
	// batchMessages keeps a transaction's answers within a default socket buffer.
	// With more the kernel commits, but the outcome is lost.
	batchMessages = 48
	// patience bounds the wait for answers, since the kernel refuses some
	// transactions with fewer than the library expects.
	patience = 5 * time.Second
)

var ours = &nftables.Table{Name: "magnalium", Family: nftables.TableFamilyINet}

// A session is a connection to nftables. It is of no use after an error, which may
// leave answers unread.
type session struct {
	*nftables.Conn
	socket *netlink.Conn
	queued int
	// err is the first failure. Nothing is sent after it.
	err     error
	unwatch func()
}

func dial() (*session, error) {
	s := &session{unwatch: func() {}}
	var err error
	s.Conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		s.socket = c
		return nil
	}))
	return s, err
}

func (s *session) close() {
	s.unwatch()
	_ = s.CloseLasting()
}

// exists reports whether the kernel holds our table.
func (s *session) exists() (bool, error) {
	if err := s.socket.SetDeadline(time.Now().Add(patience)); err != nil {
		return false, err
	}
	tables, err := s.ListTablesOfFamily(ours.Family)
	for _, t := range tables {
		if t.Name == ours.Name {
			return true, nil
		}
	}
	return false, err
}

// commit sends what is queued as one transaction.
func (s *session) commit() error {
	if s.queued = 0; s.err == nil {
		s.err = errors.Join(s.socket.SetDeadline(time.Now().Add(patience)), s.Flush())
	}
	return s.err
}

// reserve makes room in the transaction for n more messages.
func (s *session) reserve(n int) {
	if s.queued+n > batchMessages {
		_ = s.commit() // the last commit reports it
	}
	s.queued += n
}

func (s *session) addChain(c *nftables.Chain) *nftables.Chain {
	s.reserve(1)
	c.Table = ours
	return s.AddChain(c)
}

func (s *session) addRule(c *nftables.Chain, exprs ...expr.Any) {
	s.reserve(1)
	s.AddRule(&nftables.Rule{Table: ours, Chain: c, Exprs: exprs})
}

// remove deletes the chains and sets whose names are doomed.
func (s *session) remove(doomed func(name string) bool) error {
	if err := s.socket.SetDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	chains, errChains := s.ListChainsOfTableFamily(ours.Family)
	sets, errSets := s.GetSets(ours)
	if err := errors.Join(errChains, errSets); err != nil {
		return err
	}
	// A chain cannot be deleted while another jumps to it.
	for _, step := range [...]func(*nftables.Chain){s.FlushChain, s.DelChain} {
		for _, c := range chains {
			if c.Table.Name == ours.Name && doomed(c.Name) {
				s.reserve(1)
				step(c)
			}
		}
	}
	for _, set := range sets {
		if doomed(set.Name) && !set.Anonymous {
			s.reserve(1)
			s.DelSet(set)
		}
	}
	return s.commit()
}

// watch calls changed whenever someone else may have changed our table, until the
// session is closed.
func (s *session) watch(changed func()) error {
	port, err := s.port()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	events, err := rtnl.SubscribeNftables(ctx, port)
	if err != nil {
		cancel()
		return err
	}
	done := make(chan struct{})
	s.unwatch = func() {
		cancel()
		<-done
	}
	go func() {
		defer close(done)
		defer events.Close()
		for ctx.Err() == nil {
			err := events.Receive(time.Time{}, 1024, func(m rtnl.Message) {
				if concernsUs(m.Body) {
					changed()
				}
			})
			if err != nil && rtnl.Pause(ctx, 100*time.Millisecond) {
				changed()
			}
		}
	}()
	return nil
}

// concernsUs reads an event. Whatever its object, it starts with the family and
// then an attribute that names the table.
func concernsUs(event []byte) bool {
	const offsetName = 4 + unix.SizeofNlAttr
	return len(event) > offsetName && event[0] == byte(ours.Family) && bytes.HasPrefix(event[offsetName:], []byte(ours.Name+"\x00"))
}

func (s *session) port() (uint32, error) {
	raw, err := s.socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	var name unix.Sockaddr
	errControl := raw.Control(func(fd uintptr) { name, err = unix.Getsockname(int(fd)) })
	if local, ok := name.(*unix.SockaddrNetlink); ok {
		return local.Pid, nil
	}
	return 0, fmt.Errorf("naming the netlink socket: %w", errors.Join(err, errControl))
}
