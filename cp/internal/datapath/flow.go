package datapath

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/fib"
)

// A flowID is what tells flows apart. The match is kept as its openflow.Match.Key,
// which takes a fraction of the memory.
type flowID struct {
	priority uint16
	match    string
}

// A flow never changes once it is in the table, apart from what runs points to and
// the table's own notes. To modify one is to put another in its place.
type flow struct {
	flowID
	cookie     uint64
	idle, hard openflow.Seconds
	flags      openflow.FlowFlags
	added      time.Time
	*effect
	// runs is nil unless the switch itself applies the flow to frames.
	runs *running
	// data is whether the flow stands for rules of the FIB.
	data bool

	slot, timerSlot int32
	// timer is when the table next looks at a flow that expires.
	timer time.Time
}

// An effect is a flow's instructions, and what they come to.
type effect struct {
	instructions []openflow.Instruction
	outputs      []openflow.Output
	// action is set for a data flow.
	action fib.Action
}

// running is what a flow needs if frames pass through it.
type running struct {
	tests []test
	// etherType is zero for a flow that takes any frame that is not IP.
	etherType      openflow.EtherType
	packets, bytes uint64
	used           time.Time
}

func (f *flow) tableMiss() bool { return f.flowID == flowID{} }

func (f *flow) expires() bool { return f.idle != 0 || f.hard != 0 }

// expiry is when a flow that expires will, if it was last used then.
func (f *flow) expiry(used time.Time) time.Time {
	idle, hard := used.Add(f.idle.Duration()), f.added.Add(f.hard.Duration())
	if f.idle == 0 || f.hard != 0 && hard.Before(idle) {
		return hard
	}
	return idle
}

func (f *flow) idleData() bool { return f.data && f.idle != 0 }

func (f *flow) expiryReason() openflow.RemovedReason {
	if f.hard != 0 && !f.timer.Before(f.added.Add(f.hard.Duration())) {
		return openflow.RemovedHard
	}
	return openflow.RemovedIdle
}

func (f *flow) stats(now time.Time) openflow.FlowStats {
	stats := openflow.FlowStats{
		Duration: now.Sub(f.added), Priority: f.priority, IdleTimeout: f.idle, HardTimeout: f.hard, Flags: f.flags,
		Cookie: f.cookie, Packets: openflow.Uncounted, Bytes: openflow.Uncounted,
		Match: openflow.MatchOf(f.match), Instructions: f.instructions,
	}
	if f.runs != nil {
		stats.Packets, stats.Bytes = f.runs.packets, f.runs.bytes
	}
	return stats
}

// clone returns a copy, with counters of its own, that is in no table.
func (f *flow) clone() *flow {
	g := &flow{flowID: f.flowID, cookie: f.cookie, idle: f.idle, hard: f.hard, flags: f.flags, added: f.added, effect: f.effect, data: f.data}
	if f.runs != nil {
		g.runs = new(*f.runs)
	}
	return g
}

// A selection is the flows that a request is about (6.4).
type selection struct {
	openflow.FlowStatsRequest
	// only, if it is set, makes the selection strict.
	only *flowID
}

func selecting(m openflow.FlowStatsRequest) selection {
	m.Match = m.Match.Canonical()
	return selection{FlowStatsRequest: m}
}

func (sel selection) selects(f *flow) bool {
	if (f.cookie^sel.Cookie)&sel.CookieMask != 0 || sel.OutGroup != openflow.GroupAny {
		return false
	}
	if sel.OutPort != openflow.PortAny && !slices.ContainsFunc(f.outputs, func(o openflow.Output) bool { return o.Port == sel.OutPort }) {
		return false
	}
	return len(sel.Match) == 0 || sel.Match.Covers(openflow.MatchOf(f.match))
}
