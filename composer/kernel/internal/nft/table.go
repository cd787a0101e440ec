package nft

import (
	"crypto/rand"
	"errors"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

const reassemblyChain = "reassemble"

// A Table is our table, and what is known to be in it. It is not safe for
// concurrent use.
type Table struct {
	changed func()
	session *session
	// exists is set if the kernel may hold the table, and littered if that may hold
	// chains and sets other than those described below.
	exists, littered bool
	reassembling     bool
	// denials are in force as the chains and sets whose names end in generation.
	denials    *Denials
	generation string
	// abandoned is a generation that a failure left unfinished.
	abandoned string
}

// Open changes nothing, and reports whether an earlier run left the table. From
// then on, changed is called from another goroutine whenever someone else may have
// altered the table.
func Open(changed func()) (t *Table, found bool) {
	t = &Table{changed: changed}
	// A kernel without nftables is at fault only once something is asked of it.
	if t.connect() != nil || !t.exists {
		t.Close()
	}
	return t, t.exists
}

// Close leaves the kernel as it is. A later call would connect again, and write afresh.
func (t *Table) Close() {
	if t.session != nil {
		t.session.close()
	}
	t.session, t.reassembling, t.denials = nil, false, nil
}

// Refresh forgets what is in the table, and keeps watching it.
func (t *Table) Refresh() {
	t.Close()
	if t.exists && t.connect() != nil {
		t.Close()
	}
}

func (t *Table) connect() error {
	if t.session != nil {
		return nil
	}
	s, err := dial()
	if err != nil {
		return err
	}
	t.session = s
	if err := s.watch(t.changed); err != nil {
		return err
	}
	exists, err := s.exists()
	if err == nil {
		t.exists, t.littered = exists, exists
	}
	return err
}

// write runs edit on a table that exists and is not dormant.
func (t *Table) write(edit func(*session) error) error {
	err := t.connect()
	if err == nil {
		t.exists = true
		t.session.AddTable(ours)
		err = t.session.commit()
	}
	if err == nil {
		err = edit(t.session)
	}
	if err != nil {
		t.Close()
	}
	return err
}

// Reassemble makes the kernel reassemble datagrams before it routes them.
func (t *Table) Reassemble() error {
	if t.reassembling {
		return nil
	}
	// The kernel reassembles for as long as one of these expressions exists, even in
	// a chain that nothing reaches. The second also tracks connections.
	err := t.reassembleWith(append(isProto(unix.IPPROTO_TCP),
		&expr.Immediate{Register: register, Data: []byte{0, 1}}, &expr.TProxy{RegPort: register}))
	if err != nil {
		err = t.reassembleWith(tracking())
	}
	t.reassembling = err == nil
	return err
}

func tracking() []expr.Any {
	return []expr.Any{
		&expr.Ct{Register: register, Key: expr.CtKeyDIRECTION},
		&expr.Cmp{Register: register, Op: expr.CmpOpEq, Data: []byte{0}},
	}
}

func (t *Table) reassembleWith(exprs []expr.Any) error {
	return t.write(func(s *session) error {
		c := s.addChain(&nftables.Chain{Name: reassemblyChain})
		s.FlushChain(c)
		s.addRule(c, exprs...)
		return s.commit()
	})
}

// Deny puts d in force, beside any denials that have not been pruned. It does
// nothing if d is nil or the pointer that it was given last.
func (t *Table) Deny(d *Denials) error {
	if d == nil || d == t.denials {
		return nil
	}
	return t.write(func(s *session) error {
		if t.abandoned != "" {
			if err := s.remove(func(name string) bool { return strings.HasSuffix(name, t.abandoned) }); err != nil {
				return err
			}
		}
		t.abandoned = "_" + rand.Text()[:8]
		if err := d.write(s, t.abandoned); err != nil {
			return err
		}
		t.littered = t.littered || t.generation != ""
		t.denials, t.generation, t.abandoned = d, t.abandoned, ""
		return nil
	})
}

// Prune removes everything but the denials that Deny was given last and the
// reassembly, and those too unless they are to be kept. With nothing to keep, it
// removes the table.
func (t *Table) Prune(keepDenials, keepReassembly bool) error {
	switch {
	case !t.exists:
		return nil
	case !keepDenials && !keepReassembly:
		t.Close()
		_, err := Remove()
		t.exists, t.generation = err != nil, ""
		return err
	case !t.littered && (keepDenials || t.generation == "") && (keepReassembly || !t.reassembling):
		return nil
	}
	return t.write(func(s *session) error {
		if !keepDenials {
			t.denials, t.generation = nil, ""
		}
		t.littered, t.reassembling = false, t.reassembling && keepReassembly
		return s.remove(func(name string) bool {
			if name == reassemblyChain {
				return !keepReassembly
			}
			return !keepDenials || !strings.HasSuffix(name, t.generation)
		})
	})
}

// Remove deletes our table, and reports whether there was one.
func Remove() (bool, error) {
	s, err := dial()
	if err != nil {
		return false, unlessUnsupported(err)
	}
	defer s.close()
	if exists, err := s.exists(); !exists {
		return false, unlessUnsupported(err)
	}
	s.DelTable(ours)
	err = s.commit()
	return err == nil, err
}

// unlessUnsupported passes over the errors of a kernel without nftables.
func unlessUnsupported(err error) error {
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}
