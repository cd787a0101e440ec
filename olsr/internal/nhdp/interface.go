package nhdp

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/olsr/internal/dat"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
)

// A Local describes a MANET interface.
type Local struct {
	Index ident.IfIndex
	// Addrs is not empty.
	Addrs []netip.Addr
	// Cost is the incoming metric of every link. If it is unknown, DAT finds it.
	Cost    metric.Link
	Bitrate dat.Bitrate
}

// An Interface is a MANET interface with its Link Set.
type Interface struct {
	Local
	Links []*Link
}

// Configure sets the Local Interface Set (section 9). The router's addresses are
// those of its interfaces, others, and the originator.
func (b *Base) Configure(now time.Time, originator netip.Addr, locals []Local, others []netip.Addr) {
	owned := slices.Clone(others)
	if originator.IsValid() {
		owned = append(owned, originator)
	}
	interfaces := make([]*Interface, len(locals))
	for n, l := range locals {
		if interfaces[n] = b.Interface(l.Index); interfaces[n] == nil {
			interfaces[n] = new(Interface)
		}
		interfaces[n].Local = l
		owned = append(owned, l.Addrs...)
	}
	for a := range b.local {
		b.removed[a] = now.Add(b.config.hold())
	}
	if b.originator.IsValid() {
		b.removed[b.originator] = now.Add(originatorHold)
	}
	b.originator, b.interfaces, b.local, b.changed = originator, interfaces, map[netip.Addr]bool{}, true
	for _, a := range owned {
		b.claim(a)
	}
}

// claim makes an address the router's own, and nobody else's (section 9.3).
func (b *Base) claim(a netip.Addr) {
	b.local[a] = true
	delete(b.removed, a)
	delete(b.lost, a)
	holder := b.byAddr[a]
	for _, i := range b.interfaces {
		i.Links = slices.DeleteFunc(i.Links, func(l *Link) bool {
			delete(l.twoHops, a)
			return holder != nil && l.Neighbor == holder || slices.Contains(l.Addrs, a)
		})
	}
}

// Owns reports whether an address is the router's, or lately was.
func (b *Base) Owns(a netip.Addr) bool {
	_, removed := b.removed[a]
	return removed || b.local[a]
}

// Interface returns the MANET interface with an index, or nil.
func (b *Base) Interface(index ident.IfIndex) *Interface {
	for _, i := range b.interfaces {
		if i.Index == index {
			return i
		}
	}
	return nil
}

// Link returns the link to the neighbour interface that has an address, or nil.
func (i *Interface) Link(a netip.Addr) *Link {
	for _, l := range i.Links {
		if l.Source == a || slices.Contains(l.Addrs, a) {
			return l
		}
	}
	return nil
}

// IsShared reports whether the medium is known to join more than two routers, so
// that what they send at one moment may collide.
func (i *Interface) IsShared() bool {
	return len(i.Links) > 1 || len(i.Links) == 1 && i.Links[0].hearsOthers
}

// HasListener reports whether any neighbour is heard but sender, which may be nil.
func (i *Interface) HasListener(sender *Neighbor) bool {
	return slices.ContainsFunc(i.Links, func(l *Link) bool {
		return l.Neighbor != sender && (l.Status == message.Symmetric || l.Status == message.Heard)
	})
}
