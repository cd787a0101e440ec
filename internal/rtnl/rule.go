package rtnl

import (
	"math"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/headerspace"
)

const (
	sizeofRuleHeader = 12
	// FRA_SPORT_MASK and FRA_DPORT_MASK, which package unix lacks.
	fraSPortMask = 28
	fraDPortMask = 29
)

// A Rule is a policy rule that sends the packets of a selector to a table, or to a
// later rule. With neither it does nothing, and serves as the target of others.
type Rule struct {
	Family          Family
	Protocol        uint8
	Priority, Table uint32
	// Goto is the priority at which the search goes on. While no rule has that
	// priority, this one is passed over.
	Goto uint32
	// Not makes the rule take the packets that Selector does not match.
	Not bool
	// Selector never has a source of length zero when parsed: the kernel does
	// not tell that from none.
	Selector headerspace.Selector
	// Exotic is empty unless the rule matches on more, or does something else.
	// Then it holds the rule as the kernel wrote it, so that it can be deleted.
	Exotic string
}

// ParseRule reads the body of RTM_NEWRULE or RTM_DELRULE.
func ParseRule(b []byte) (Rule, error) {
	if len(b) < sizeofRuleHeader {
		return Rule{}, errMalformed
	}
	r := Rule{Family: Family(b[0]), Table: uint32(b[4])}
	if !r.Family.isIP() {
		return Rule{}, ErrFamily
	}
	dstLen, tos, action, flags := b[1], b[3], b[7], native.Uint32(b[8:])
	plain := dstLen == 0 && tos == 0 && flags&^(unix.FIB_RULE_INVERT|unix.FIB_RULE_UNRESOLVED) == 0
	r.Not = flags&unix.FIB_RULE_INVERT != 0
	var d decoder
	for kind, v := range d.attrs(b[sizeofRuleHeader:]) {
		switch kind {
		case unix.FRA_TABLE:
			r.Table = d.uint32(v)
		case unix.FRA_PRIORITY:
			r.Priority = d.uint32(v)
		case unix.FRA_GOTO:
			r.Goto = d.uint32(v)
		case unix.FRA_PROTOCOL:
			r.Protocol = d.sized(v, 1)[0]
		case unix.FRA_SRC:
			if b[2] != 0 {
				r.Selector.Src = d.prefix(d.addr(r.Family, v), b[2])
			}
		case unix.FRA_IP_PROTO:
			r.Selector.Proto = headerspace.Proto(d.sized(v, 1)[0])
		case unix.FRA_SPORT_RANGE:
			r.Selector.SPort = d.ports(v)
		case unix.FRA_DPORT_RANGE:
			r.Selector.DPort = d.ports(v)
		case fraSPortMask, fraDPortMask:
			plain = plain && native.Uint16(d.sized(v, 2)) == math.MaxUint16
		case unix.FRA_SUPPRESS_PREFIXLEN:
			plain = plain && d.uint32(v) == math.MaxUint32
		case unix.FRA_PAD:
		default:
			plain = false
		}
	}
	if !plain || action != r.action() {
		r.Exotic = string(b)
	}
	return r, d.err
}

func (r Rule) action() uint8 {
	switch {
	case r.Goto != 0:
		return unix.FR_ACT_GOTO
	case r.Table != 0:
		return unix.FR_ACT_TO_TBL
	}
	return unix.FR_ACT_NOP
}

func (d *decoder) ports(v []byte) headerspace.Ports {
	v = d.sized(v, 4)
	return headerspace.Ports{First: native.Uint16(v), Last: native.Uint16(v[2:])}
}

func appendRule(b []byte, r Rule) []byte {
	if r.Exotic != "" {
		return append(b, r.Exotic...)
	}
	s := r.Selector
	b = append(b, byte(r.Family), 0, byte(max(s.Src.Bits(), 0)), 0, unix.RT_TABLE_UNSPEC, 0, 0, r.action())
	var flags uint32
	if r.Not {
		flags = unix.FIB_RULE_INVERT
	}
	b = native.AppendUint32(b, flags)
	b = appendUint32(b, unix.FRA_GOTO, r.Goto)
	b = appendUint32(b, unix.FRA_TABLE, r.Table)
	b = appendUint32(b, unix.FRA_PRIORITY, r.Priority)
	b = appendAttr(b, unix.FRA_PROTOCOL, []byte{r.Protocol})
	if s.Src.Bits() > 0 {
		b = appendAddr(b, unix.FRA_SRC, s.Src.Addr())
	}
	if s.Proto != 0 {
		b = appendAttr(b, unix.FRA_IP_PROTO, []byte{byte(s.Proto)})
	}
	b = appendPorts(b, unix.FRA_SPORT_RANGE, s.SPort)
	return appendPorts(b, unix.FRA_DPORT_RANGE, s.DPort)
}

func appendPorts(b []byte, kind uint16, p headerspace.Ports) []byte {
	if p == (headerspace.Ports{}) {
		return b
	}
	return appendAttr(b, kind, native.AppendUint16(native.AppendUint16(nil, p.First), p.Last))
}
