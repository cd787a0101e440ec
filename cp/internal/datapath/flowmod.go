package datapath

import (
	"reflect"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/fib"
)

// maxActions bounds a flow, and keeps any one within a part of a reply.
const maxActions = 256

func (s *Switch) modifyFlows(m openflow.FlowMod) error {
	deletes := m.Command == openflow.FlowDelete || m.Command == openflow.FlowDeleteStrict
	switch {
	case m.Command > openflow.FlowDeleteStrict:
		return openflow.FlowBadCommand
	case m.Table != 0 && (!deletes || !ourTable(m.Table)):
		return openflow.FlowBadTable
	case m.Flags >= openflow.NoByteCounts<<1:
		return openflow.FlowBadFlags
	}
	if err := checkMatch(m.Match); err != nil {
		return err
	}
	sel := selecting(openflow.FlowStatsRequest{OutPort: openflow.PortAny, OutGroup: openflow.GroupAny, Cookie: m.Cookie, CookieMask: m.CookieMask, Match: m.Match})
	id := flowID{m.Priority, m.Match.Key()}
	if m.Command == openflow.FlowModifyStrict || m.Command == openflow.FlowDeleteStrict {
		sel.only = &id
	}
	if deletes {
		sel.OutPort, sel.OutGroup = m.OutPort, m.OutGroup
		for _, f := range s.table.selected(sel) {
			s.remove(f, openflow.RemovedDelete)
		}
		return nil
	}
	e, err := s.compile(m.Instructions)
	switch {
	case err != nil:
		return err
	case m.Command == openflow.FlowAdd:
		err = s.add(m, id, sel.Match, e)
	default:
		err = s.edit(sel, e, m.Flags)
	}
	// No packet is ever buffered. As in other switches, the change stands even so.
	if err == nil && m.Buffer != openflow.NoBuffer {
		return openflow.BufferUnknown
	}
	return err
}

func (s *Switch) add(m openflow.FlowMod, id flowID, match openflow.Match, e *effect) error {
	f := &flow{flowID: id, cookie: m.Cookie, idle: m.IdleTimeout, hard: m.HardTimeout, flags: m.Flags, added: s.now, effect: e}
	if err := s.classify(f, match); err != nil {
		return err
	}
	if err := f.check(e); err != nil {
		return err
	}
	if m.Flags&openflow.CheckOverlap != 0 && s.table.overlaps(m.Priority, match) {
		return openflow.FlowOverlap
	}
	if !s.table.hasRoom(f) {
		return openflow.FlowTableFull
	}
	if old := s.table.byID[id]; old != nil && old.runs != nil && m.Flags&openflow.ResetCounts == 0 {
		f.runs.packets, f.runs.bytes = old.runs.packets, old.runs.bytes
	}
	s.put(f)
	return nil
}

// edit gives all of the selected flows a new effect, or none of them.
func (s *Switch) edit(sel selection, e *effect, flags openflow.FlowFlags) error {
	flows := s.table.selected(sel)
	for _, f := range flows {
		if err := f.check(e); err != nil {
			return err
		}
	}
	for _, f := range flows {
		f = f.clone()
		if f.effect = e; f.runs != nil && flags&openflow.ResetCounts != 0 {
			f.runs.packets, f.runs.bytes = 0, 0
		}
		s.put(f)
	}
	return nil
}

func (s *Switch) put(f *flow) {
	old := s.table.byID[f.flowID]
	s.table.put(f)
	// A flow that is only refreshed is no news to the FIB.
	if old == nil || !sameAction(old.action, f.action) || !slices.Equal(old.outputs, f.outputs) {
		s.propose(f)
	}
}

func (s *Switch) remove(f *flow, reason openflow.RemovedReason) {
	s.table.remove(f)
	s.propose(f)
	if f.flags&openflow.SendFlowRemoved != 0 {
		stats := f.stats(s.now)
		s.broadcast(openflow.FlowRemoved{
			Cookie: f.cookie, Priority: f.priority, Reason: reason, Duration: stats.Duration,
			IdleTimeout: f.idle, HardTimeout: f.hard, Packets: stats.Packets, Bytes: stats.Bytes, Match: stats.Match,
		})
	}
}

// expire leaves the rest of a great many timers to the next tick, which is then due at once.
func (s *Switch) expire() {
	const batch = 128
	for range batch {
		f := s.table.due(s.now)
		if f == nil {
			return
		}
		if at := f.expiry(s.lastUsed(f)); at.After(f.timer) {
			s.table.postpone(f, at)
		} else {
			s.remove(f, f.expiryReason())
		}
	}
}

// compile works out what instructions come to in a pipeline of one table.
func (s *Switch) compile(instructions []openflow.Instruction) (*effect, error) {
	var applied, written []openflow.Action
	var clears, applies, writes int
	for _, i := range instructions {
		switch i := i.(type) {
		case openflow.ApplyActions:
			applied, applies = i.Actions, applies+1
		case openflow.WriteActions:
			written, writes = i.Actions, writes+1
		case openflow.ClearActions:
			clears++
		case openflow.GotoTable:
			return nil, openflow.InstructionBadTable
		case openflow.Meter:
			return nil, openflow.MeterUnknown
		default:
			return nil, openflow.InstructionUnsupported
		}
	}
	if max(clears, applies, writes) > 1 {
		return nil, openflow.InstructionUnsupported
	}
	outputs, err := s.outputs(applied, false)
	if err != nil {
		return nil, err
	}
	set, err := s.outputs(written, false)
	if err != nil {
		return nil, err
	}
	// An action set holds one action of each type: the last that was written.
	outputs = append(outputs, set[max(len(set)-1, 0):]...)
	e := &effect{instructions, outputs, s.fibAction(outputs)}
	if e.action.Kind != fib.Forward {
		return e, nil
	}
	// Nearly all flows to a port do the same, and sharing that halves their memory.
	p := s.port(outputs[0].Port)
	if p.usual == nil || !reflect.DeepEqual(p.usual.instructions, instructions) {
		p.usual = e
	}
	return p.usual, nil
}

// outputs checks a list of actions, and returns its outputs. Only a packet-out may
// name the table. The TTL falls by one at each hop, whether or not that is asked for.
func (s *Switch) outputs(actions []openflow.Action, packetOut bool) (outputs []openflow.Output, err error) {
	if len(actions) > maxActions {
		return nil, openflow.ActionTooMany
	}
	lowered := packetOut
	for _, a := range actions {
		switch a := a.(type) {
		case openflow.Output:
			reserved := a.Port >= openflow.PortIn && a.Port <= openflow.PortLocal && a.Port != openflow.PortNormal
			if !reserved && s.port(a.Port) == nil || a.Port == openflow.PortTable && !packetOut {
				return nil, openflow.ActionBadOutPort
			}
			outputs = append(outputs, a)
		case openflow.DecIPTTL:
			if lowered {
				return nil, openflow.ActionBadType
			}
			lowered = true
		case openflow.Group:
			return nil, openflow.ActionBadOutGroup
		case openflow.SetQueue:
			return nil, openflow.ActionBadQueue
		case openflow.SetField:
			return nil, openflow.ActionBadSetType
		case openflow.ExperimenterAction:
			return nil, openflow.ActionBadExperimenter
		default:
			return nil, openflow.ActionBadType
		}
	}
	return outputs, nil
}
