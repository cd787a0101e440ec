package datapath

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
)

// A Change sets a rule of the FIB, or removes the one with its key. A next hop is
// an interface's name.
type Change struct {
	fib.Rule
	Remove bool
}

var everything = map[openflow.EtherType]netip.Prefix{
	openflow.EtherIPv4: netip.PrefixFrom(netip.IPv4Unspecified(), 0),
	openflow.EtherIPv6: netip.PrefixFrom(netip.IPv6Unspecified(), 0),
}

// fibMatches returns the packet sets of a data flow's canonical match: one, or one
// for each family. It refuses a match that a FIB cannot hold exactly.
func fibMatches(m openflow.Match) ([]headerspace.Match, error) {
	if len(m) == 0 {
		return []headerspace.Match{{Dst: everything[openflow.EtherIPv4]}, {Dst: everything[openflow.EtherIPv6]}}, nil
	}
	set := headerspace.Match{Dst: everything[etherTypeOf(m)]}
	for _, f := range m {
		var err error
		switch f.ID {
		case openflow.FieldEthType:
		case openflow.FieldIPv4Dst, openflow.FieldIPv6Dst:
			set.Dst, err = fibPrefix(f)
		case openflow.FieldIPv4Src, openflow.FieldIPv6Src:
			set.Src, err = fibPrefix(f)
		case openflow.FieldIPProto:
			if set.Proto = headerspace.Proto(f.Number()); set.Proto == 0 {
				err = openflow.MatchBadValue
			}
		case openflow.FieldTCPDst, openflow.FieldUDPDst, openflow.FieldSCTPDst:
			set.DPort, err = fibPorts(f)
		case openflow.FieldTCPSrc, openflow.FieldUDPSrc, openflow.FieldSCTPSrc:
			set.SPort, err = fibPorts(f)
		default:
			err = openflow.MatchBadField
		}
		if err != nil {
			return nil, err
		}
	}
	return []headerspace.Match{set}, nil
}

func fibPrefix(f openflow.Field) (netip.Prefix, error) {
	p, ok := f.Prefix()
	switch {
	case !ok:
		return p, openflow.MatchBadAddressMask
	case p.Addr().Is4In6():
		return p, openflow.MatchBadValue
	}
	return p, nil
}

// fibPorts returns the range of a port field. A FIB has no port 0, so a range that
// starts there starts at 1. Ports 0 and 1 would then be the same rule as port 1.
func fibPorts(f openflow.Field) (headerspace.Ports, error) {
	t := newTest(f)
	first, free := uint16(t.value), ^uint16(t.mask)
	switch {
	case free&(free+1) != 0, first == 0 && free == 1:
		return headerspace.Ports{}, openflow.MatchBadMask
	case first|free == 0:
		return headerspace.Ports{}, openflow.MatchBadValue
	}
	return headerspace.Ports{First: max(first, 1), Last: first | free}, nil
}

// fibAction returns what the kernel would do for these outputs, which is Unmodelled
// if it cannot.
func (s *Switch) fibAction(outputs []openflow.Output) fib.Action {
	switch {
	case len(outputs) == 0:
		return fib.Action{Kind: fib.Drop}
	case len(outputs) > 1:
	case outputs[0].Port == openflow.PortLocal:
		return fib.Action{Kind: fib.Deliver}
	case outputs[0].Port.Physical():
		return fib.Action{Kind: fib.Forward, NextHops: []fib.NextHop{{IfName: s.port(outputs[0].Port).Name}}}
	}
	return fib.Action{Kind: fib.Unmodelled}
}

func sameAction(a, b fib.Action) bool {
	return a.Kind == b.Kind && slices.Equal(a.NextHops, b.NextHops)
}

// check says why a flow cannot have an effect. Of the data flows that the kernel
// cannot run, only a table-miss flow to the controller is taken. It proposes no rule,
// and with nothing below it, it has none to hide.
func (f *flow) check(e *effect) error {
	switch {
	case !f.data || e.action.Kind != fib.Unmodelled:
		return nil
	case len(e.outputs) > 1:
		return openflow.ActionTooMany
	case f.tableMiss() && e.outputs[0].Port == openflow.PortController:
		return nil
	}
	return openflow.ActionBadOutPort
}

func (f *flow) proposes() bool { return f != nil && f.data && f.action.Kind != fib.Unmodelled }

// keys returns those of a data flow's rules.
func (f *flow) keys() (keys []fib.Key) {
	sets, _ := fibMatches(openflow.MatchOf(f.match)) // It passed when the flow was added.
	for _, set := range sets {
		keys = append(keys, fib.Key{Match: set, Priority: f.priority})
	}
	return keys
}

// propose tells the FIB what is now true of a flow's keys.
func (s *Switch) propose(f *flow) {
	if !f.data {
		return
	}
	for _, key := range f.keys() {
		change := Change{Rule: fib.Rule{Key: key}, Remove: true}
		if owner := s.owner(f.flowID, key); owner.proposes() {
			change.Action, change.Remove = owner.action, false
			s.settling.changed(s.now)
		}
		s.out.Changes = append(s.out.Changes, change)
	}
}

// owner returns the flow that a key stands for, or nil. A flow for all of one family
// has the same key as one for everything, and goes before it.
func (s *Switch) owner(id flowID, key fib.Key) *flow {
	for t, all := range everything {
		if key.Match != (headerspace.Match{Dst: all}) {
			continue
		}
		if f := s.table.byID[flowID{id.priority, openflow.Match{openflow.EthType(t)}.Key()}]; f != nil {
			return f
		}
		id.match = ""
	}
	return s.table.byID[id]
}

// Rules returns the whole FIB as it is now, for reading at any later time. Where a
// key comes twice, the second counts.
func (s *Switch) Rules() iter.Seq[fib.Rule] {
	flows := s.table.snapshot()
	return func(yield func(fib.Rule) bool) {
		for _, universal := range [...]bool{true, false} {
			for _, f := range flows {
				if !f.proposes() || (f.match == "") != universal {
					continue
				}
				for _, key := range f.keys() {
					if !yield(fib.Rule{Key: key, Action: f.action}) {
						return
					}
				}
			}
		}
	}
}
