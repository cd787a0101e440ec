package datapath

import (
	"slices"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// knownFields are those that some kind of flow may match on.
var knownFields = []openflow.FieldID{
	openflow.FieldInPort, openflow.FieldEthDst, openflow.FieldEthSrc, openflow.FieldEthType, openflow.FieldIPProto,
	openflow.FieldIPv4Src, openflow.FieldIPv4Dst, openflow.FieldTCPSrc, openflow.FieldTCPDst,
	openflow.FieldUDPSrc, openflow.FieldUDPDst, openflow.FieldSCTPSrc, openflow.FieldSCTPDst,
	openflow.FieldARPOp, openflow.FieldARPSenderIP, openflow.FieldARPTargetIP, openflow.FieldARPSenderMAC, openflow.FieldARPTargetMAC,
	openflow.FieldIPv6Src, openflow.FieldIPv6Dst,
}

// portProto returns the protocol whose port a field is, or zero.
func portProto(id openflow.FieldID) uint64 {
	switch id {
	case openflow.FieldTCPSrc, openflow.FieldTCPDst:
		return openflow.ProtoTCP
	case openflow.FieldUDPSrc, openflow.FieldUDPDst:
		return openflow.ProtoUDP
	case openflow.FieldSCTPSrc, openflow.FieldSCTPDst:
		return openflow.ProtoSCTP
	}
	return 0
}

func etherTypeOf(m openflow.Match) openflow.EtherType {
	return openflow.EtherType(m.Number(openflow.FieldEthType))
}

func isIP(t openflow.EtherType) bool { return t == openflow.EtherIPv4 || t == openflow.EtherIPv6 }

// checkMatch applies the rules of section 7.2.3. Like Open vSwitch it takes fields in
// any order, and masks on ports.
func checkMatch(m openflow.Match) error {
	for i, f := range m {
		_, repeated := m[:i].Get(f.ID)
		switch {
		case !slices.Contains(knownFields, f.ID):
			return openflow.MatchBadField
		case repeated:
			return openflow.MatchDuplicateField
		case f.Mask != nil && !f.ID.Maskable() && portProto(f.ID) == 0:
			return openflow.MatchBadMask
		case f.Stray():
			return openflow.MatchBadWildcards
		case !hasPrerequisite(m, f.ID):
			return openflow.MatchBadPrerequisite
		case f.ID == openflow.FieldEthType && f.Number() < minEtherType:
			return openflow.MatchBadValue
		}
	}
	return nil
}

// minEtherType is the least value of that field which is not a length.
const minEtherType = 0x600

func hasPrerequisite(m openflow.Match, id openflow.FieldID) bool {
	switch t := etherTypeOf(m); {
	case id == openflow.FieldIPProto:
		return isIP(t)
	case id == openflow.FieldIPv4Src, id == openflow.FieldIPv4Dst:
		return t == openflow.EtherIPv4
	case id == openflow.FieldIPv6Src, id == openflow.FieldIPv6Dst:
		return t == openflow.EtherIPv6
	case id >= openflow.FieldARPOp && id <= openflow.FieldARPTargetMAC:
		return t == openflow.EtherARP
	case portProto(id) != 0:
		return m.Number(openflow.FieldIPProto) == portProto(id)
	}
	return true
}

// classify decides whether the switch runs a flow, or the kernel does, or both, as for
// a flow that matches everything. The match is canonical.
func (s *Switch) classify(f *flow, m openflow.Match) error {
	t := etherTypeOf(m)
	// No router forwards IP that is sent to a group's Ethernet address.
	dst, _ := m.Get(openflow.FieldEthDst)
	group := dst.Value != nil && dst.Value[0]&1 != 0
	control := s.isControl(m)
	if f.data = !control && (isIP(t) || t == 0 && !group); f.data {
		if _, err := fibMatches(m); err != nil {
			return err
		}
	}
	if control || !isIP(t) {
		f.runs = &running{etherType: t, used: s.now}
		for _, field := range m {
			f.runs.tests = append(f.runs.tests, newTest(field))
		}
	}
	return nil
}

// isControl reports whether a match is for the control channel. A plain route to the
// controller's address is not, nor a match that rules the channel out, so that the
// address can also be one of its router's prefixes.
func (s *Switch) isControl(m openflow.Match) bool {
	admits := func(address, portField openflow.FieldID, port uint16) bool {
		f, _ := m.Get(address)
		p, ok := f.Prefix()
		return ok && p.IsSingleIP() && p.Addr() == s.config.Controller.Addr() &&
			m.Overlaps(openflow.Match{openflow.Number(openflow.FieldIPProto, portProto(portField)), openflow.Number(portField, uint64(port))})
	}
	port := s.config.Controller.Port()
	return s.config.InBand() && (admits(openflow.FieldIPv4Dst, openflow.FieldTCPDst, port) && len(m) > 2 ||
		admits(openflow.FieldIPv4Src, openflow.FieldTCPSrc, port) || admits(openflow.FieldIPv4Src, openflow.FieldUDPDst, inband.PortDiscoveryPort))
}

// headers has a frame's value for each field up to ARP's.
type headers [openflow.FieldARPTargetMAC - openflow.FieldInPort + 1]uint64

// A test is one field of a running flow.
type test struct {
	field       uint8
	value, mask uint64
}

func newTest(f openflow.Field) test {
	t := test{field: uint8(f.ID - openflow.FieldInPort), value: f.Number(), mask: ^uint64(0)}
	if f.Mask != nil {
		t.mask = number(f.Mask)
	}
	return t
}

func number(b []byte) uint64 { return openflow.Field{Value: b}.Number() }

// headersOf fills in fields that a frame lacks too, since a flow's prerequisites
// keep it from looking at those.
func headersOf(in openflow.PortNo, p inband.Packet) (h headers) {
	set := func(value uint64, ids ...openflow.FieldID) {
		for _, id := range ids {
			h[id-openflow.FieldInPort] = value
		}
	}
	set(uint64(in), openflow.FieldInPort)
	set(number(p.Dst[:]), openflow.FieldEthDst)
	set(number(p.Src[:]), openflow.FieldEthSrc)
	set(uint64(p.EtherType), openflow.FieldEthType)
	set(uint64(p.Proto), openflow.FieldIPProto)
	set(number(p.From.Addr().AsSlice()), openflow.FieldIPv4Src, openflow.FieldARPSenderIP)
	set(number(p.To.Addr().AsSlice()), openflow.FieldIPv4Dst, openflow.FieldARPTargetIP)
	set(uint64(p.From.Port()), openflow.FieldTCPSrc, openflow.FieldUDPSrc)
	set(uint64(p.To.Port()), openflow.FieldTCPDst, openflow.FieldUDPDst)
	set(uint64(p.ARPOp), openflow.FieldARPOp)
	set(number(p.SenderMAC[:]), openflow.FieldARPSenderMAC)
	set(number(p.TargetMAC[:]), openflow.FieldARPTargetMAC)
	return h
}

func (r *running) matches(h *headers) bool {
	for _, t := range r.tests {
		if h[t.field]&t.mask != t.value {
			return false
		}
	}
	return true
}
