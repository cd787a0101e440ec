package daemon

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/option"
	"github.com/magnalium/magnalium/olsr/internal/dat"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/report"
	"github.com/magnalium/magnalium/olsr/internal/router"
)

const (
	loopback ident.IfIndex = 1
	// maxAddrs bounds the addresses of one family that an interface announces.
	maxAddrs = 16
)

// A Site says what to make of the host's interfaces.
type Site struct {
	// Patterns name the MANET interfaces, as path.Match reads them.
	Patterns   []string
	Costs      []option.Setting[metric.Link]
	Bitrates   []option.Setting[dat.Bitrate]
	IPv4, IPv6 bool
	// Originators may lack a family, whose originator is then chosen.
	Originators []netip.Addr
}

func (s Site) isMANET(i netif.Interface) bool {
	return i.Index != loopback && option.Picks(s.Patterns, i.Name)
}

func (s Site) runs(a netip.Addr) bool { return a.Is4() && s.IPv4 || a.Is6() && s.IPv6 }

// A survey is the host at one moment.
type survey struct {
	host router.Host
	// names holds the MANET interfaces that are up.
	names report.Names
	// sources holds the originators that are routable addresses of the host.
	sources []netip.Addr
}

// survey keeps the current originators unless better ones have appeared.
func (s Site) survey(list []netif.Interface, networks []netip.Prefix, current []netip.Addr) survey {
	v := survey{names: report.Names{}}
	ranks := map[netip.Addr]rank{}
	for _, i := range list {
		if strings.HasPrefix(i.Name, netif.ControlPrefix) {
			continue
		}
		addrs := s.addrs(i)
		for _, a := range addrs {
			r := s.rank(i, a, networks)
			if ranks[a] = max(ranks[a], r); r == onLoopback {
				v.host.Others = append(v.host.Others, a)
			}
		}
		if s.isMANET(i) && i.Up {
			v.names[i.Index] = i.Name
			v.host.Interfaces = append(v.host.Interfaces, router.Interface{
				Index: i.Index, MTU: i.MTU, Addrs: addrs, Cost: option.LookUp(s.Costs, i.Name), Bitrate: option.LookUp(s.Bitrates, i.Name),
			})
		}
	}
	for _, bits := range [...]int{32, 128} {
		originator := s.originator(bits, ranks, current)
		if originator.IsValid() {
			v.host.Originators = append(v.host.Originators, originator)
		}
		if _, local := ranks[originator]; local && message.IsRoutable(originator) {
			v.sources = append(v.sources, originator)
		}
	}
	return v
}

// addrs returns the usable addresses of an interface, link-local ones first in IPv6.
func (s Site) addrs(i netif.Interface) []netip.Addr {
	var v4, v6 []netip.Addr
	for _, p := range i.Addrs {
		switch a := p.Addr(); {
		case !s.runs(a) || !message.IsUnicast(a) || slices.Contains(v4, a):
		case a.Is4():
			v4 = append(v4, a)
		case a.IsLinkLocalUnicast():
			v6 = slices.Insert(v6, 0, a)
		default:
			v6 = append(v6, a)
		}
	}
	return append(v4[:min(len(v4), maxAddrs)], v6[:min(len(v6), maxAddrs)]...)
}

// A rank says how good an originator an address would make.
type rank int

const (
	// unfit is on an unrelated interface, where other hosts may have it too.
	unfit rank = iota
	linkLocal
	onMANET
	attached
	// attachedOnLoopback may be an anycast address.
	attachedOnLoopback
	onLoopback
)

func (s Site) rank(i netif.Interface, a netip.Addr, networks []netip.Prefix) rank {
	switch routable := message.IsRoutable(a); {
	case s.isMANET(i) && routable:
		return onMANET
	case s.isMANET(i):
		return linkLocal
	case !routable:
		return unfit
	}
	switch isAttached := slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Bits() > 0 && p.Contains(a) }); {
	case i.Index == loopback && isAttached:
		return attachedOnLoopback
	case i.Index == loopback:
		return onLoopback
	case isAttached:
		return attached
	}
	return unfit
}

func (s Site) originator(bits int, ranks map[netip.Addr]rank, current []netip.Addr) netip.Addr {
	for _, a := range s.Originators {
		if a.BitLen() == bits {
			return a
		}
	}
	var best netip.Addr
	for a, r := range ranks {
		if a.BitLen() == bits && (r > ranks[best] || r == ranks[best] && a.Less(best)) {
			best = a
		}
	}
	for _, a := range current {
		if a.BitLen() == bits && ranks[a] == ranks[best] && best.IsValid() {
			return a
		}
	}
	return best
}
