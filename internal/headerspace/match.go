package headerspace

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// A Proto is an IP protocol number. In a Selector, zero matches every protocol.
type Proto uint8

// The protocols that have a name.
const (
	ICMP   Proto = 1
	TCP    Proto = 6
	UDP    Proto = 17
	ICMPv6 Proto = 58
	SCTP   Proto = 132
)

var protoNames = map[Proto]string{ICMP: "icmp", TCP: "tcp", UDP: "udp", ICMPv6: "icmpv6", SCTP: "sctp"}

// ParseProto reads a protocol's name, or its number from 1 to 255.
func ParseProto(s string) (Proto, error) {
	for p, name := range protoNames {
		if strings.EqualFold(s, name) {
			return p, nil
		}
	}
	n, err := strconv.ParseUint(s, 10, 8)
	if err != nil || n == 0 {
		return 0, fmt.Errorf("%q is not a protocol: use tcp, udp, sctp, icmp, icmpv6 or a number from 1 to 255", s)
	}
	return Proto(n), nil
}

func (p Proto) String() string {
	if name, ok := protoNames[p]; ok {
		return name
	}
	return strconv.Itoa(int(p))
}

// HasPorts reports whether packets of the protocol carry ports.
func (p Proto) HasPorts() bool { return p == TCP || p == UDP || p == SCTP }

// Ports is an inclusive range of ports from 1 to 65535. The zero value matches
// every port.
type Ports struct{ First, Last uint16 }

// ParsePorts reads "22" or "5000-5010". A range from 0 starts at 1.
func ParsePorts(s string) (Ports, error) {
	first, last, isRange := strings.Cut(s, "-")
	if !isRange {
		last = first
	}
	lo, errLo := strconv.ParseUint(first, 10, 16)
	hi, errHi := strconv.ParseUint(last, 10, 16)
	if lo = max(lo, 1); errLo != nil || errHi != nil || lo > hi {
		return Ports{}, fmt.Errorf("%q is not a port from 1 to 65535, or a rising range such as 5000-5010", s)
	}
	return Ports{uint16(lo), uint16(hi)}, nil
}

func (p Ports) String() string {
	if p.First == p.Last {
		return strconv.Itoa(int(p.First))
	}
	return fmt.Sprintf("%d-%d", p.First, p.Last)
}

// A Selector matches on every field but the destination. A field left at its
// zero value matches everything.
type Selector struct {
	Src          netip.Prefix
	Proto        Proto
	DPort, SPort Ports
}

// Tiers is the number of values that Selector.Tier can take.
const Tiers = 16

// Tier orders selectors by the fields that they name: the source counts most,
// then the protocol, the destination port and the source port. The zero
// Selector alone has tier 0.
func (s Selector) Tier() int {
	tier := 0
	for _, named := range [...]bool{s.Src.IsValid(), s.Proto != 0, s.DPort != Ports{}, s.SPort != Ports{}} {
		tier <<= 1
		if named {
			tier++
		}
	}
	return tier
}

// A Match is a packet set as routes and flows write it. Dst is always valid and
// masked, and Src, if valid, is masked and of the same family.
type Match struct {
	Dst netip.Prefix
	Selector
}

func (m Match) String() string {
	s := m.Dst.String()
	if m.Src.IsValid() {
		s += " src " + m.Src.String()
	}
	if m.Proto != 0 {
		s += " proto " + m.Proto.String()
	}
	if m.DPort != (Ports{}) {
		s += " dport " + m.DPort.String()
	}
	if m.SPort != (Ports{}) {
		s += " sport " + m.SPort.String()
	}
	return s
}

// ParsePrefix reads a prefix, or an address as the prefix that holds it alone.
// It keeps host bits, so that the caller can mask them or refuse them.
func ParsePrefix(s string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(s)
	if a, errAddr := netip.ParseAddr(s); errAddr == nil && a.Zone() == "" {
		p, err = netip.PrefixFrom(a, a.BitLen()), nil
	}
	if err != nil || p.Addr().Is4In6() {
		return netip.Prefix{}, fmt.Errorf("%q is not an IPv4 or IPv6 prefix", s)
	}
	return p, nil
}
