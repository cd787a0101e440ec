package message

import (
	"encoding/binary"
	"net/netip"

	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
)

// A Seq is a sequence number that wraps.
type Seq uint16

// IsGreater compares as section 21 of RFC 7181 does.
func (s Seq) IsGreater(than Seq) bool { return int16(s-than) > 0 }

// Kinds says what an advertised address is. Gateway excludes the others.
type Kinds uint8

// The first two are the bits of NBR_ADDR_TYPE.
const (
	Originator Kinds = 1 << iota
	Routable
	Gateway
)

// An Advert is all that a TC says of one address. An unknown metric withdraws it.
type Advert struct {
	Prefix netip.Prefix
	Metric metric.Link
	Kinds  Kinds
	// Hops is the distance from a gateway to its network.
	Hops uint8
}

// A TC is a topology control message.
type TC struct {
	Originator netip.Addr
	Seq, ANSN  Seq
	Times
	// Timestamp is that of a signed TC whose receiver has checked it, or zero.
	Timestamp uint32
	Complete  bool
	Adverts   []Advert
}

const (
	tcHopLimit = 255
	// TCOverhead is the most that a TC takes besides its address blocks.
	TCOverhead = 4 + 16 + 4 + 2 + 4 + 4 + 6
)

// Message returns tc with blocks, from Split, in the place of its adverts.
func (tc *TC) Message(blocks []byte) rfc5444.Message {
	ansn := rfc5444.TLV{Type: tlvANSNIncomplete, Value: binary.BigEndian.AppendUint16(nil, uint16(tc.ANSN))}
	if tc.Complete {
		ansn.Type = tlvANSNComplete
	}
	return rfc5444.Message{
		Type: TypeTC, AddrLen: tc.Originator.BitLen() / 8, Originator: tc.Originator,
		HopLimit: rfc5444.Some[uint8](tcHopLimit), HopCount: rfc5444.Some[uint8](0), Seq: rfc5444.Some(uint16(tc.Seq)),
		TLVs: append(tc.tlvs(), ansn), Blocks: blocks,
	}
}

// Split encodes adverts, in order, as one or more parts of at most limit bytes.
func Split(adverts []Advert, limit int) [][]byte {
	addrs := make([]rfc5444.Address, len(adverts))
	for i, a := range adverts {
		kind := byteTLV(tlvNbrAddrType, uint8(a.Kinds))
		if a.Kinds == Gateway {
			kind = byteTLV(tlvGateway, a.Hops)
		}
		addrs[i] = rfc5444.Address{Prefix: a.Prefix, TLVs: Metrics{NeighborOut: a.Metric}.appendTLVs([]rfc5444.TLV{kind})}
	}
	var parts [][]byte
	for {
		// An address takes a byte at least.
		n := min(len(addrs), limit)
		part := rfc5444.AppendBlocks(nil, addrs[:n])
		for len(part) > limit && n > 1 {
			n = max(n*limit/len(part), 1)
			part = rfc5444.AppendBlocks(nil, addrs[:n])
		}
		parts = append(parts, part)
		if addrs = addrs[n:]; len(addrs) == 0 {
			return parts
		}
	}
}

// ANSN returns a TC's advertised neighbour sequence number, or 0 if it has none.
func ANSN(m *rfc5444.Message) Seq {
	value, n := m.Find(tlvANSNComplete)
	if n == 0 {
		value, _ = m.Find(tlvANSNIncomplete)
	}
	return Seq(octet(value, 0))<<8 | Seq(octet(value, 1))
}

// ParseTC reads a TC, and applies section 16.3.1 of RFC 7181, as RFC 7188 amends
// it. Prefixes are masked. A TC without an ANSN is incomplete and empty.
func ParseTC(m *rfc5444.Message) (TC, error) {
	if !IsUnicast(m.Originator) || !m.Seq.Present {
		return TC{}, Invalid("a TC without originator or sequence number")
	}
	times, err := parseTimes(m)
	if err != nil {
		return TC{}, err
	}
	complete, completes := m.Find(tlvANSNComplete)
	incomplete, incompletes := m.Find(tlvANSNIncomplete)
	adverts, err := parseAdverts(m)
	switch ansns := completes + incompletes; {
	case err != nil:
		return TC{}, err
	case ansns > 1, ansns == 1 && len(complete)+len(incomplete) < 2, ansns == 0 && len(adverts) > 0:
		return TC{}, Invalid("a TC without exactly one ANSN")
	}
	return TC{
		Originator: m.Originator, Seq: Seq(m.Seq.Value), ANSN: ANSN(m), Times: times,
		Complete: completes == 1, Adverts: adverts,
	}, nil
}

type tcAddress struct {
	Advert
	// distance is one more than the GATEWAY value, or zero.
	distance uint16
	// conflict marks two values of one attribute.
	conflict bool
}

func (a *tcAddress) read(t rfc5444.TLV) {
	switch v := octet(t.Value, 0); t.Type {
	case tlvNbrAddrType:
		a.Kinds |= Kinds(v) & (Originator | Routable)
	case tlvGateway:
		a.Kinds, a.Hops = a.Kinds|Gateway, v
		a.conflict = !agree(&a.distance, uint16(v)+1) || a.conflict
	case tlvLinkMetric:
		ms := Metrics{NeighborOut: a.Metric}
		a.conflict = !ms.read(t.Value) || a.conflict
		a.Metric = ms[NeighborOut]
	}
}

func parseAdverts(m *rfc5444.Message) ([]Advert, error) {
	var all ledger[tcAddress]
	err := m.Attributes(func(p netip.Prefix, t rfc5444.TLV) {
		a := all.row(p)
		a.Prefix = p
		a.read(t)
	})
	if err != nil {
		return nil, err
	}
	adverts := make([]Advert, 0, len(all.rows))
	for _, a := range all.rows {
		switch {
		case a.Kinds == 0:
			continue
		case a.conflict, a.Kinds > Gateway:
			return nil, Invalid("an address with attributes that contradict each other")
		case a.Prefix == Host(m.Originator):
			return nil, Invalid("a router that advertises itself")
		case a.Kinds&Originator != 0 && !a.Prefix.IsSingleIP():
			return nil, Invalid("an originator that is a prefix")
		case a.Kinds&Routable != 0 && !IsRoutable(a.Prefix.Addr()):
			return nil, Invalid("a routable address that is not")
		}
		a.Prefix = a.Prefix.Masked()
		adverts = append(adverts, a.Advert)
	}
	return adverts, nil
}

// IsNetwork reports whether a masked prefix may be an attached network.
func IsNetwork(p netip.Prefix) bool {
	return IsRoutable(p.Addr()) || p.Addr().IsUnspecified() && p.Bits() < 8
}
