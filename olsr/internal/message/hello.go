package message

import (
	"bytes"
	"net/netip"

	"github.com/magnalium/magnalium/olsr/internal/mpr"
	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
)

// A Locality says which of the sender's interfaces has an address. Like a Status,
// it is one more than its value on the wire, so that zero can mean "not said".
type Locality uint8

// The values of LOCAL_IF.
const (
	ThisIf Locality = iota + 1
	OtherIf
)

// A Status is that of a link or a neighbour.
type Status uint8

// The values of LINK_STATUS, of which OTHER_NEIGHB has the first two. A pending
// link is not reported.
const (
	Pending Status = iota
	Lost
	Symmetric
	Heard
)

func (s Status) String() string { return [...]string{"pending", "lost", "symmetric", "heard"}[s] }

// Roles are the kinds of MPR that a neighbour is.
type Roles uint8

// The bits of the MPR TLV.
const (
	Flooding Roles = 1 << iota
	Routing
)

// Will is a router's willingness for each role.
type Will struct{ Flooding, Routing mpr.Willingness }

// A HelloAddress is all that a HELLO says of one address.
type HelloAddress struct {
	Addr        netip.Addr
	Local       Locality
	Link, Other Status
	MPR         Roles
	Metrics     Metrics
}

// IsSymmetric reports whether the address is that of a symmetric neighbour of the sender.
func (a HelloAddress) IsSymmetric() bool { return a.Link == Symmetric || a.Other == Symmetric }

// IsNeighbor reports whether the address is, or was, that of a neighbour of the sender.
func (a HelloAddress) IsNeighbor() bool { return a.Link != Pending || a.Other != Pending }

// A Hello is a HELLO message.
type Hello struct {
	// Originator may be invalid in a received message.
	Originator netip.Addr
	Times
	Will Will
	// OLSR is false in a received HELLO of NHDP alone, which has no willingness.
	OLSR      bool
	Addresses []HelloAddress
}

// Message encodes h.
func (h *Hello) Message() rfc5444.Message {
	addrs := make([]rfc5444.Address, len(h.Addresses))
	for i, a := range h.Addresses {
		var tlvs []rfc5444.TLV
		if a.Local != 0 {
			tlvs = append(tlvs, byteTLV(tlvLocalIf, uint8(a.Local-1)))
		}
		if a.Link != Pending {
			tlvs = append(tlvs, byteTLV(tlvLinkStatus, uint8(a.Link-1)))
		}
		if a.Other != Pending {
			tlvs = append(tlvs, byteTLV(tlvOtherNeighb, uint8(a.Other-1)))
		}
		if a.MPR != 0 {
			tlvs = append(tlvs, byteTLV(tlvMPR, uint8(a.MPR)))
		}
		addrs[i] = rfc5444.Address{Prefix: Host(a.Addr), TLVs: a.Metrics.appendTLVs(tlvs)}
	}
	return rfc5444.Message{
		Type: TypeHello, AddrLen: h.Originator.BitLen() / 8, Originator: h.Originator,
		TLVs:   append(h.tlvs(), byteTLV(tlvMPRWilling, uint8(h.Will.Flooding<<4|h.Will.Routing))),
		Blocks: rfc5444.AppendBlocks(nil, addrs),
	}
}

// A HelloReader remembers the addresses of the last HELLO that it read, because
// at rest the next one has the same.
type HelloReader struct {
	addrLen    int
	originator netip.Addr
	blocks     []byte
	addresses  []HelloAddress
}

// Parse reads a HELLO, and applies section 12.1 of RFC 6130 and section 15.3.1 of
// RFC 7181, as RFC 7188 amends them. Prefix lengths are dropped. The caller must
// not change the result's addresses.
func (r *HelloReader) Parse(m *rfc5444.Message) (Hello, error) {
	if m.HopLimit.Present && m.HopLimit.Value != 1 || m.HopCount.Value != 0 {
		return Hello{}, Invalid("a HELLO for more than one hop")
	}
	if m.Originator.IsValid() && !IsUnicast(m.Originator) {
		return Hello{}, Invalid("an originator that is no unicast address")
	}
	times, err := parseTimes(m)
	if err != nil {
		return Hello{}, err
	}
	will, wills := m.Find(tlvMPRWilling)
	if wills > 1 {
		return Hello{}, Invalid("more than one willingness")
	}
	if m.AddrLen != r.addrLen || m.Originator != r.originator || !bytes.Equal(m.Blocks, r.blocks) {
		addresses, err := parseHelloAddresses(m)
		if err != nil {
			return Hello{}, err
		}
		*r = HelloReader{m.AddrLen, m.Originator, append(r.blocks[:0], m.Blocks...), addresses}
	}
	return Hello{
		Originator: m.Originator, Times: times, Addresses: r.addresses, OLSR: wills == 1,
		Will: Will{mpr.Willingness(octet(will, 0) >> 4), mpr.Willingness(octet(will, 0) & 0x0f)},
	}, nil
}

func parseHelloAddresses(m *rfc5444.Message) ([]HelloAddress, error) {
	var all ledger[HelloAddress]
	consistent := true
	err := m.Attributes(func(p netip.Prefix, t rfc5444.TLV) {
		if IsUnicast(p.Addr()) {
			a := all.row(Host(p.Addr()))
			a.Addr = p.Addr()
			consistent = a.read(t) && consistent
		}
	})
	if err != nil {
		return nil, err
	}
	if !consistent {
		return nil, Invalid("an address with two values of one attribute")
	}
	for _, a := range all.rows {
		switch {
		case a.IsNeighbor() && (a.Local != 0 || a.Addr == m.Originator):
			return nil, Invalid("a router that is its own neighbour")
		case a.MPR != 0 && a.Link != Symmetric:
			return nil, Invalid("an MPR without a symmetric link")
		}
	}
	return all.rows, nil
}

// read adds an attribute unless its type or value is unknown, and reports whether
// it agrees with the others.
func (a *HelloAddress) read(t rfc5444.TLV) bool {
	switch v := octet(t.Value, 0); {
	case t.Type == tlvLocalIf && v < uint8(OtherIf):
		return agree(&a.Local, Locality(v+1))
	case t.Type == tlvLinkStatus && v < uint8(Heard):
		return agree(&a.Link, Status(v+1))
	case t.Type == tlvOtherNeighb && v < uint8(Symmetric):
		return agree(&a.Other, Status(v+1))
	case t.Type == tlvMPR:
		a.MPR |= Roles(v) & (Flooding | Routing)
	case t.Type == tlvLinkMetric:
		return a.Metrics.read(t.Value)
	}
	return true
}
