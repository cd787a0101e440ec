package routing

import (
	"math"
	"math/bits"
	"net/netip"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/headerspace"
)

// A rule is the match and the priority of one flow.
type rule struct {
	dst, src     netip.Prefix
	proto        headerspace.Proto
	dport, sport ports
	priority     uint16
}

// ports is an aligned block of ports. The zero value is all of them.
type ports struct{ value, mask uint16 }

// An action is the port that packets go out by, or one of these.
type action = openflow.PortNo

const (
	// noFlow is for a switch that the packets never reach.
	noFlow  action = 0
	drop           = openflow.PortAny
	deliver        = openflow.PortLocal
)

// rulesOf returns the rules that make up a match.
func rulesOf(m headerspace.Match, priority uint16) (rules []rule) {
	if m.Src.Bits() == 0 {
		m.Src = netip.Prefix{}
	}
	for _, dport := range blocks(m.DPort) {
		for _, sport := range blocks(m.SPort) {
			rules = append(rules, rule{m.Dst, m.Src, m.Proto, dport, sport, priority})
		}
	}
	return rules
}

// blocks cuts a range into the fewest that masks can match.
func blocks(r headerspace.Ports) (all []ports) {
	if r == (headerspace.Ports{}) {
		return []ports{{}}
	}
	for first, last := uint(r.First), uint(r.Last); first <= last; {
		size := uint(1) << min(bits.TrailingZeros(first), bits.Len(last-first+1)-1)
		all = append(all, ports{uint16(first), ^uint16(size - 1)})
		first += size
	}
	return all
}

var portFields = map[headerspace.Proto][2]openflow.FieldID{
	headerspace.TCP:  {openflow.FieldTCPSrc, openflow.FieldTCPDst},
	headerspace.UDP:  {openflow.FieldUDPSrc, openflow.FieldUDPDst},
	headerspace.SCTP: {openflow.FieldSCTPSrc, openflow.FieldSCTPDst},
}

// flow returns the message that gives the rule an action, or with noFlow removes it.
func (r rule) flow(a action) openflow.FlowMod {
	ether, src, dst := openflow.EtherIPv4, openflow.FieldIPv4Src, openflow.FieldIPv4Dst
	if r.dst.Addr().Is6() {
		ether, src, dst = openflow.EtherIPv6, openflow.FieldIPv6Src, openflow.FieldIPv6Dst
	}
	match := append(make(openflow.Match, 0, 2), openflow.EthType(ether))
	if r.proto != 0 {
		match = append(match, openflow.Number(openflow.FieldIPProto, uint64(r.proto)))
	}
	if r.src.Bits() > 0 {
		match = append(match, openflow.Prefix(src, r.src))
	}
	if r.dst.Bits() > 0 {
		match = append(match, openflow.Prefix(dst, r.dst))
	}
	for i, block := range [...]ports{r.sport, r.dport} {
		if block.mask != 0 {
			field := openflow.Number(portFields[r.proto][i], uint64(block.value))
			if block.mask != math.MaxUint16 {
				field.Mask = []byte{byte(block.mask >> 8), byte(block.mask)}
			}
			match = append(match, field)
		}
	}
	var actions []openflow.Action
	if a != drop {
		actions = append(actions, openflow.Output{Port: a})
	}
	f := openflow.NewFlowMod(openflow.FlowAdd, r.priority, match, actions...)
	if f.Cookie = controller.CookieRouting; a == noFlow {
		return controller.Deletion(f)
	}
	return f
}
