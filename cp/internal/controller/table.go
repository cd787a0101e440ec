package controller

import (
	"cmp"
	"maps"
	"reflect"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// A FlowKey tells a flow from the others of its switch.
type FlowKey struct {
	Table    openflow.TableID
	Priority uint16
	Match    string
}

// KeyOf returns a flow's key.
func KeyOf(f openflow.FlowMod) FlowKey { return FlowKey{f.Table, f.Priority, f.Match.Key()} }

// Compare orders keys.
func (k FlowKey) Compare(l FlowKey) int {
	return cmp.Or(cmp.Compare(k.Table, l.Table), cmp.Compare(k.Priority, l.Priority), cmp.Compare(k.Match, l.Match))
}

// A Table mirrors the flows with one cookie on one switch, for one session, and sends
// only what differs. A flow with an idle timeout must ask for flow-removed, and one with
// a hard timeout does not belong in it.
type Table struct {
	sw     *Switch
	cookie uint64
	flows  map[FlowKey]tableEntry
}

type tableEntry struct {
	openflow.FlowMod
	// inherited is whether it was found on the switch, and has not been asked for since.
	inherited bool
}

// NewTable returns the table of a switch that has just become ready.
func NewTable(e Ready, cookie uint64) *Table {
	t := &Table{e.Switch, cookie, map[FlowKey]tableEntry{}}
	for _, f := range e.Flows {
		if f.Cookie == cookie && f.HardTimeout == 0 {
			flow := FlowOf(f)
			t.flows[KeyOf(flow)] = tableEntry{flow, true}
		}
	}
	return t
}

// FlowOf returns the FlowMod that would add a flow which has been read back.
func FlowOf(f openflow.FlowStats) openflow.FlowMod {
	flow := openflow.NewFlowMod(openflow.FlowAdd, f.Priority, f.Match)
	flow.Table, flow.Cookie, flow.Flags, flow.Instructions = f.Table, f.Cookie, f.Flags, f.Instructions
	flow.IdleTimeout, flow.HardTimeout = f.IdleTimeout, f.HardTimeout
	return flow
}

// Deletion returns the FlowMod that removes a flow and no other.
func Deletion(f openflow.FlowMod) openflow.FlowMod {
	deletion := openflow.NewFlowMod(openflow.FlowDeleteStrict, f.Priority, f.Match)
	deletion.Table = f.Table
	return deletion
}

// Set adds a flow, with the table's cookie, unless the switch has it already.
func (t *Table) Set(f openflow.FlowMod) {
	f.Cookie = t.cookie
	key := KeyOf(f)
	old, had := t.flows[key]
	t.flows[key] = tableEntry{FlowMod: f}
	if !had || old.IdleTimeout != f.IdleTimeout || !reflect.DeepEqual(old.Instructions, f.Instructions) {
		t.sw.Send(f)
	}
}

// Delete removes a flow, if the switch has it.
func (t *Table) Delete(key FlowKey) {
	if f, had := t.flows[key]; had {
		delete(t.flows, key)
		t.sw.Send(Deletion(f.FlowMod))
	}
}

// Sweep removes the inherited flows of that priority or above which have not been Set.
func (t *Table) Sweep(priority uint16) {
	for _, key := range slices.SortedFunc(maps.Keys(t.flows), FlowKey.Compare) {
		if t.flows[key].inherited && key.Priority >= priority {
			t.Delete(key)
		}
	}
}

// Restore puts back a flow that has expired while it is still wanted.
func (t *Table) Restore(m openflow.FlowRemoved) {
	key := FlowKey{m.Table, m.Priority, m.Match.Key()}
	switch f, had := t.flows[key]; {
	case f.inherited:
		delete(t.flows, key)
	case had:
		t.sw.Send(f.FlowMod)
	}
}
