// Package adjacency ties the next hops of planes and of the kernel to the
// neighbours that the agent has heard.
package adjacency

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/route"
)

// A Peer is a neighbour on one interface, now or in the past.
type Peer struct {
	Neighbor ident.Router
	IfIndex  ident.IfIndex
	// Addrs holds its addresses on the link, and Other those elsewhere.
	Addrs, Other []netip.Addr
	// Heard is false once it has fallen silent.
	Heard bool
	// Weak is whether the link's quality is below the threshold, or heading there.
	// Unsteady is whether one end is moving, and has a steadier link. Moving is whether
	// the neighbour's links churn.
	Weak, Unsteady, Moving bool
}

func (p *Peer) has(a netip.Addr) bool {
	return slices.Contains(p.Addrs, a) || slices.Contains(p.Other, a)
}

// A Link is a way to hand packets to a neighbour.
type Link struct {
	Neighbor ident.Router
	route.Hop
}

// A State says what becomes of a packet that is sent to a next hop.
type State uint8

// The states, from the least that is known to the best.
const (
	// Unknown is a next hop that no agent has ever answered for.
	Unknown State = iota
	// Down is an interface that is gone, or has no carrier.
	Down
	// Silent is a neighbour that is no longer heard. It may still forward.
	Silent
	// Live is a neighbour that is heard, both ways.
	Live
)

// A Table is a router's interfaces and peers at one moment. It is immutable, and
// the zero Table has none.
type Table struct {
	interfaces map[ident.IfIndex]netif.Interface
	peers      []Peer
	live       [2][]Link
	flawed     []*Peer // the live peers that weaken a path
}

// New returns the table of all of a router's interfaces and of its peers.
func New(interfaces []netif.Interface, peers []Peer) *Table {
	t := &Table{interfaces: map[ident.IfIndex]netif.Interface{}, peers: slices.Clone(peers)}
	ours := map[netip.Addr]bool{}
	for _, ifc := range interfaces {
		t.interfaces[ifc.Index] = ifc
		for _, a := range ifc.Addrs {
			ours[a.Addr()] = !a.Addr().IsLinkLocalUnicast() || a.Addr().Is4()
		}
	}
	slices.SortFunc(t.peers, func(a, b Peer) int {
		return cmp.Or(cmp.Compare(a.Neighbor, b.Neighbor), cmp.Compare(a.IfIndex, b.IfIndex))
	})
	for i := range t.peers {
		p := &t.peers[i]
		if t.state(p) != Live {
			continue
		}
		if p.Weak || p.Unsteady || p.Moving {
			t.flawed = append(t.flawed, p)
		}
		for _, f := range []headerspace.Family{headerspace.IPv4, headerspace.IPv6} {
			if gw, ok := gateway(p, t.interfaces[p.IfIndex], f, ours); ok {
				t.live[f] = append(t.live[f], Link{p.Neighbor, route.Hop{IfIndex: p.IfIndex, Gateway: gw}})
			}
		}
	}
	return t
}

// gateway picks the address by which the kernel reaches a peer. IPv4 goes by an
// IPv6 link-local address on a link that has no IPv4 one.
func gateway(p *Peer, ifc netif.Interface, f headerspace.Family, ours map[netip.Addr]bool) (netip.Addr, bool) {
	speaksIPv6 := slices.ContainsFunc(ifc.Addrs, func(a netip.Prefix) bool { return a.Addr().Is6() })
	pick := func(addrs []netip.Addr, want func(netip.Addr) bool) netip.Addr {
		for _, a := range addrs {
			if want(a) && !ours[a] && !a.IsLoopback() && (a.Is4() || speaksIPv6) {
				return a
			}
		}
		return netip.Addr{}
	}
	gw := pick(p.Addrs, func(a netip.Addr) bool { return a.Is6() && a.IsLinkLocalUnicast() })
	if f == headerspace.IPv4 {
		gw = cmp.Or(pick(p.Addrs, netip.Addr.Is4), gw, pick(p.Other, netip.Addr.Is4))
	} else {
		gw = cmp.Or(gw, pick(p.Addrs, netip.Addr.Is6))
	}
	return gw, gw.IsValid()
}

func (t *Table) state(p *Peer) State {
	switch {
	case !t.interfaces[p.IfIndex].Up:
		return Down
	case !p.Heard:
		return Silent
	}
	return Live
}

// Links returns the live links that can carry a family, by neighbour and then
// by interface. The caller only reads them.
func (t *Table) Links(f headerspace.Family) []Link { return t.live[f] }

// LinksTo returns those of Links that lead to one neighbour.
func (t *Table) LinksTo(neighbor ident.Router, f headerspace.Family) []Link {
	links := t.live[f]
	first, _ := slices.BinarySearchFunc(links, neighbor, func(l Link, r ident.Router) int { return cmp.Compare(l.Neighbor, r) })
	end := first
	for end < len(links) && links[end].Neighbor == neighbor {
		end++
	}
	return links[first:end]
}

// IsSound reports whether no live link weakens a path.
func (t *Table) IsSound() bool { return len(t.flawed) == 0 }

// Weakness returns what a live link adds to a path, which in transit goes on beyond
// the neighbour.
func (t *Table) Weakness(l Link, transit bool) (w paths.Weakness) {
	for _, p := range t.flawed {
		if p.IfIndex != l.IfIndex || p.Neighbor != l.Neighbor {
			continue
		}
		if p.Weak {
			w += paths.WeakLink
		}
		if p.Unsteady {
			w += paths.UnsteadyLink
		}
		if p.Moving && transit {
			w += paths.MovingTransit
		}
	}
	return w
}

// Interfaces returns all of the router's interfaces. The caller only reads them.
func (t *Table) Interfaces() map[ident.IfIndex]netif.Interface { return t.interfaces }

// InterfaceName returns an interface's name, or "" if it is gone.
func (t *Table) InterfaceName(i ident.IfIndex) string { return t.interfaces[i].Name }

// Lookup returns the neighbour behind an installed hop, if any is known, and the
// state of the way there.
func (t *Table) Lookup(h route.Hop) (ident.Router, State) {
	var name ident.Router
	for i := range t.peers {
		if p := &t.peers[i]; p.IfIndex == h.IfIndex && p.has(h.Gateway) {
			if name = p.Neighbor; t.state(p) == Live {
				return name, Live
			}
		}
	}
	if !t.interfaces[h.IfIndex].Up {
		return name, Down
	}
	return name, Silent
}

// A Resolution is where a plane's next hops lead.
type Resolution struct {
	// Links holds the live links, in the order of the next hops.
	Links []Link
	// With no live link, State says why, and Lost names the neighbour if it can.
	State State
	Lost  ident.Router
}

// Equal reports whether two resolutions are the same.
func (r Resolution) Equal(s Resolution) bool {
	return r.State == s.State && r.Lost == s.Lost && slices.Equal(r.Links, s.Links)
}

// Resolve finds the links that carry a family to a plane's next hops.
func (t *Table) Resolve(hops []fib.NextHop, f headerspace.Family) Resolution {
	var r Resolution
	for _, nh := range hops {
		if nh.IfIndex != 0 && !t.interfaces[nh.IfIndex].Up {
			r.State = max(r.State, Down)
		}
		for _, p := range t.peersOf(nh) {
			if s := t.state(p); s != Live {
				if s >= r.State {
					r.State, r.Lost = s, p.Neighbor
				}
				continue
			}
			for _, l := range t.live[f] {
				if l.Neighbor == p.Neighbor && l.IfIndex == p.IfIndex && !slices.Contains(r.Links, l) {
					r.Links = append(r.Links, l)
				}
			}
		}
	}
	if len(r.Links) > 0 {
		r.State, r.Lost = Live, ""
	}
	return r
}

// peersOf returns the peers that a next hop names. If it could mean several
// live routers it names none, since nobody knows which would get the packet.
func (t *Table) peersOf(nh fib.NextHop) []*Peer {
	var (
		found []*Peer
		live  ident.Router
	)
	for i := range t.peers {
		p := &t.peers[i]
		if nh.Neighbor != "" && nh.Neighbor != p.Neighbor ||
			nh.IfIndex != 0 && nh.IfIndex != p.IfIndex ||
			nh.IfName != "" && nh.IfName != t.interfaces[p.IfIndex].Name ||
			nh.Gateway.IsValid() && !p.has(nh.Gateway) {
			continue
		}
		if t.state(p) == Live {
			if live != "" && live != p.Neighbor {
				return nil
			}
			live = p.Neighbor
		}
		found = append(found, p)
	}
	return found
}
