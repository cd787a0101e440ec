package nhdp

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
)

// ErrFull means that a HELLO, or some of its two-hop addresses, did not fit the bounds.
var ErrFull = errors.New("the neighbourhood is full")

// A reading is a HELLO as one interface understands it (section 12.2).
type reading struct {
	message.Hello
	source netip.Addr
	// sending and all are the Sending and the Neighbor Address List, sorted.
	sending, all []netip.Addr
	// status, out and roles are what it says of the receiving interface.
	status      message.Status
	out         metric.Link
	roles       message.Roles
	hearsOthers bool
}

func (h *reading) cameOver(l *Link) bool {
	return slices.ContainsFunc(l.Addrs, func(a netip.Addr) bool {
		_, found := slices.BinarySearchFunc(h.sending, a, netip.Addr.Compare)
		return found
	})
}

func (b *Base) read(i *Interface, source netip.Addr, hello message.Hello) (*reading, error) {
	h := &reading{Hello: hello, source: source}
	for _, a := range h.Addresses {
		switch {
		case a.Local != 0:
			h.all = append(h.all, a.Addr)
			if a.Local == message.ThisIf {
				h.sending = append(h.sending, a.Addr)
			}
		case a.Link == message.Pending:
		case slices.Contains(i.Addrs, a.Addr):
			if h.status != message.Symmetric && (h.status != message.Heard || a.Link != message.Lost) {
				h.status = a.Link
			}
			h.roles |= a.MPR
			if in := a.Metrics[message.LinkIn]; in != metric.Unknown && a.Link != message.Lost {
				if h.out != metric.Unknown && h.out != in {
					return nil, message.Invalid("two metrics for one link")
				}
				h.out = in
			}
		case a.Link != message.Lost:
			h.hearsOthers = true
		}
	}
	if !h.Originator.IsValid() && len(h.all) <= 1 {
		if h.Originator = source; len(h.all) == 1 {
			h.Originator = h.all[0]
		}
	}
	if len(h.sending) == 0 {
		h.sending, h.all = []netip.Addr{source}, append(h.all, source)
	}
	if !h.OLSR {
		h.out = metric.Unknown
	}
	if b.Owns(h.Originator) || slices.ContainsFunc(h.all, b.Owns) {
		return nil, message.Invalid("a HELLO that claims an address of this router")
	}
	slices.SortFunc(h.sending, netip.Addr.Compare)
	slices.SortFunc(h.all, netip.Addr.Compare)
	h.all = slices.Compact(h.all)
	return h, nil
}

func (b *Base) fits(i *Interface, matching []*Neighbor, h *reading) bool {
	links, addrs := 0, len(b.byAddr)+len(h.all)
	for _, each := range b.interfaces {
		links += len(each.Links)
	}
	for _, n := range matching {
		addrs -= len(n.Addrs)
	}
	return addrs <= MaxNeighborAddresses && (links < MaxLinks || slices.ContainsFunc(i.Links, h.cameOver))
}

// A Receipt is the outcome of a HELLO.
type Receipt struct {
	// Link is nil if the HELLO was discarded.
	Link *Link
	// Forgotten means that a symmetric neighbour no longer knows of the link, as
	// after its restart, and would gain from a prompt HELLO.
	Forgotten bool
}

// Receive processes a HELLO from a source address of its family (section 12).
// numbered says whether its packet has a sequence number.
func (b *Base) Receive(now time.Time, i *Interface, source netip.Addr, hello message.Hello, numbered bool) (Receipt, error) {
	h, err := b.read(i, source, hello)
	if err != nil {
		return Receipt{}, err
	}
	matching := b.matching(h)
	if !b.fits(i, matching, h) {
		return Receipt{}, ErrFull
	}
	n := b.merge(now, matching, h)
	l := b.linkFor(now, i, h)
	r := Receipt{Link: l, Forgotten: l.Status == message.Symmetric && h.status == message.Pending}
	if h.status == message.Pending && l.Out != metric.Unknown {
		l.Loss.Restarted()
	}
	set(b, &l.Neighbor, n)
	l.Loss.Hello(now, cmp.Or(h.Interval, h.Validity), numbered)
	b.refreshLink(now, l, h)
	b.refreshNeighbor(now, n, h)
	if !b.refreshTwoHops(now, l, h) {
		return r, ErrFull
	}
	return r, nil
}

// Hello returns what to send on an interface (section 11.1, and section 15.1 of RFC 7181).
func (b *Base) Hello(i *Interface) message.Hello {
	said := map[netip.Addr]message.HelloAddress{}
	for a := range b.lost {
		said[a] = message.HelloAddress{Other: message.Lost}
	}
	for _, n := range b.neighbors {
		for _, a := range n.Addrs {
			if n.Symmetric {
				said[a] = message.HelloAddress{Other: message.Symmetric, Metrics: message.Metrics{message.NeighborIn: n.In, message.NeighborOut: n.Out}}
			}
		}
	}
	for _, l := range i.Links {
		for _, a := range l.Addrs {
			if l.Status != message.Pending {
				said[a] = l.describe(said[a])
			}
		}
	}
	for a := range b.local {
		said[a] = message.HelloAddress{Local: message.OtherIf}
	}
	for _, a := range i.Addrs {
		said[a] = message.HelloAddress{Local: message.ThisIf}
	}
	h := message.Hello{
		Originator: b.originator, Will: b.config.Will, OLSR: true,
		Times:     message.Times{Validity: b.config.hold(), Interval: b.config.HelloInterval},
		Addresses: make([]message.HelloAddress, 0, len(said)),
	}
	for addr, a := range said {
		a.Addr = addr
		h.Addresses = append(h.Addresses, a)
	}
	slices.SortFunc(h.Addresses, func(a, b message.HelloAddress) int { return a.Addr.Compare(b.Addr) })
	return h
}

// describe adds the link's attributes to those of its neighbour.
func (l *Link) describe(a message.HelloAddress) message.HelloAddress {
	a.Link = l.Status
	if l.Status != message.Lost {
		a.Metrics[message.LinkIn] = l.In
	}
	if l.Status == message.Symmetric {
		a.Metrics[message.LinkOut] = l.Out
		a.Other, a.MPR = message.Pending, l.Neighbor.MPR
	} else if a.Other == message.Lost {
		a.Other = message.Pending
	}
	return a
}
