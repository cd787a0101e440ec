// Package message gives HELLO and TC messages their meaning: it turns them to and
// from RFC 5444, and refuses those that are invalid whoever receives them.
package message

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
	"github.com/magnalium/magnalium/olsr/internal/timecode"
)

// Message types.
const (
	TypeHello = 0
	TypeTC    = 1
)

// Message TLVs.
const (
	tlvIntervalTime   rfc5444.Type = 0 << 8
	tlvValidityTime   rfc5444.Type = 1 << 8
	tlvMPRWilling     rfc5444.Type = 7 << 8
	tlvANSNComplete   rfc5444.Type = 8 << 8
	tlvANSNIncomplete rfc5444.Type = 8<<8 | 1
)

// Address block TLVs. The link metric type, an extension, is 0.
const (
	tlvLocalIf     rfc5444.Type = 2 << 8
	tlvLinkStatus  rfc5444.Type = 3 << 8
	tlvOtherNeighb rfc5444.Type = 4 << 8
	tlvLinkMetric  rfc5444.Type = 7 << 8
	tlvMPR         rfc5444.Type = 8 << 8
	tlvNbrAddrType rfc5444.Type = 9 << 8
	tlvGateway     rfc5444.Type = 10 << 8
)

// ErrInvalid marks a message that is well formed, and "invalid for processing".
var ErrInvalid = errors.New("invalid")

// Invalid returns an error that wraps ErrInvalid.
func Invalid(why string) error { return fmt.Errorf("%w: %s", ErrInvalid, why) }

// IsRoutable reports whether an address may be the destination of a route.
func IsRoutable(a netip.Addr) bool {
	return a.IsGlobalUnicast() && !a.Is4In6() && (a.Is6() || a.As4()[0] != 0)
}

// IsUnicast reports whether an address may name a router or one of its interfaces.
func IsUnicast(a netip.Addr) bool { return IsRoutable(a) || a.IsLinkLocalUnicast() && !a.Is4In6() }

// Host returns the prefix that holds only a.
func Host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// Times are a message's validity time and, unless zero, the interval until the next.
type Times struct{ Validity, Interval time.Duration }

func (t Times) tlvs() []rfc5444.TLV {
	return []rfc5444.TLV{
		byteTLV(tlvIntervalTime, timecode.Encode(t.Interval)),
		byteTLV(tlvValidityTime, timecode.Encode(t.Validity)),
	}
}

func parseTimes(m *rfc5444.Message) (Times, error) {
	validity, validities := m.Find(tlvValidityTime)
	interval, intervals := m.Find(tlvIntervalTime)
	if validities != 1 || intervals > 1 {
		return Times{}, Invalid("not one validity time and at most one interval")
	}
	if m.Type == TypeTC && !m.HopCount.Present && max(len(validity), len(interval)) > 1 {
		return Times{}, Invalid("times that depend on a missing hop count")
	}
	hops := int(m.HopCount.Value) + 1
	var (
		t  Times
		ok bool
	)
	if t.Validity, ok = timecode.Select(validity, hops); !ok {
		return Times{}, Invalid("a validity time that is no time")
	}
	t.Interval, _ = timecode.Select(interval, hops)
	return t, nil
}

func byteTLV(t rfc5444.Type, v uint8) rfc5444.TLV { return rfc5444.TLV{Type: t, Value: []byte{v}} }

// octet reads a value as RFC 7188 asks: what is missing is zero, and any excess is ignored.
func octet(value []byte, i int) uint8 {
	if i < len(value) {
		return value[i]
	}
	return 0
}

// agree stores v, and reports whether that contradicts nothing stored before.
func agree[T ~uint8 | ~uint16 | ~uint32](stored *T, v T) bool {
	ok := *stored == 0 || *stored == v
	*stored = v
	return ok
}

// The kinds of link metric, as the sender sees them, in the order of their bits.
const (
	LinkIn = iota
	LinkOut
	NeighborIn
	NeighborOut
)

// Metrics holds an address's metric of each kind.
type Metrics [4]metric.Link

func kindBit(kind int) uint8 { return 0x80 >> kind }

// read adds the value of a LINK_METRIC TLV, and reports whether it agrees with the others.
func (ms *Metrics) read(value []byte) bool {
	high, ok := octet(value, 0), true
	for kind := range ms {
		if high&kindBit(kind) != 0 {
			ok = agree(&ms[kind], metric.Decode(uint16(high)<<8|uint16(octet(value, 1)))) && ok
		}
	}
	return ok
}

// appendTLVs writes one TLV for each distinct metric.
func (ms Metrics) appendTLVs(tlvs []rfc5444.TLV) []rfc5444.TLV {
	for kind := range ms {
		m := ms[kind]
		if m == metric.Unknown {
			continue
		}
		value := []byte{byte(m.Code() >> 8), byte(m.Code())}
		for same := kind; same < len(ms); same++ {
			if ms[same] == m {
				value[0] |= kindBit(same)
				ms[same] = metric.Unknown
			}
		}
		tlvs = append(tlvs, rfc5444.TLV{Type: tlvLinkMetric, Value: value})
	}
	return tlvs
}

// A ledger gathers the attributes of each address over all its copies in a
// message, in order of first appearance.
type ledger[T HelloAddress | tcAddress] struct {
	keys []netip.Prefix
	rows []T
	// index is nil while there are so few rows that searching them is quicker.
	index map[netip.Prefix]int
}

const fewRows = 32

// row returns the row of p, which is valid until the next call.
func (l *ledger[T]) row(p netip.Prefix) *T {
	i, known := l.index[p]
	if l.index == nil {
		i = slices.Index(l.keys, p)
		known = i >= 0
	}
	if known {
		return &l.rows[i]
	}
	if l.rows == nil {
		l.keys, l.rows = make([]netip.Prefix, 0, fewRows/2), make([]T, 0, fewRows/2)
	}
	var empty T
	l.keys, l.rows = append(l.keys, p), append(l.rows, empty)
	if len(l.keys) > fewRows {
		if l.index == nil {
			l.index = make(map[netip.Prefix]int, 2*fewRows)
		}
		for n := len(l.index); n < len(l.keys); n++ {
			l.index[l.keys[n]] = n
		}
	}
	return &l.rows[len(l.rows)-1]
}
