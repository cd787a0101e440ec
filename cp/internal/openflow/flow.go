package openflow

import "time"

// Seconds is a timeout. Zero is none.
type Seconds uint16

// Duration converts s.
func (s Seconds) Duration() time.Duration { return time.Duration(s) * time.Second }

// A FlowCommand is what a FlowMod does (6.4).
type FlowCommand uint8

// The commands of a FlowMod.
const (
	FlowAdd FlowCommand = iota
	FlowModify
	FlowModifyStrict
	FlowDelete
	FlowDeleteStrict
)

// FlowFlags are the options of a flow.
type FlowFlags uint16

// The options of a flow.
const (
	SendFlowRemoved FlowFlags = 1 << iota
	CheckOverlap
	ResetCounts
	NoPacketCounts
	NoByteCounts
)

// FlowMod changes a flow table (7.3.4.1). Buffer is usually NoBuffer. OutPort and
// OutGroup narrow a deletion unless they are PortAny and GroupAny.
type FlowMod struct {
	Cookie, CookieMask       uint64
	Table                    TableID
	Command                  FlowCommand
	IdleTimeout, HardTimeout Seconds
	Priority                 uint16
	Buffer                   BufferID
	OutPort                  PortNo
	OutGroup                 GroupID
	Flags                    FlowFlags
	Match                    Match
	Instructions             []Instruction
}

// NewFlowMod returns a FlowMod for table 0, with no buffer and no narrowing, whose
// flow applies the actions.
func NewFlowMod(command FlowCommand, priority uint16, match Match, actions ...Action) FlowMod {
	m := FlowMod{Command: command, Priority: priority, Match: match, Buffer: NoBuffer, OutPort: PortAny, OutGroup: GroupAny}
	if len(actions) > 0 {
		m.Instructions = []Instruction{ApplyActions{actions}}
	}
	return m
}

func (FlowMod) kind() kind { return kind{message: 14} }

func (m FlowMod) code(c *coder) Message {
	numbers(c, &m.Cookie, &m.CookieMask)
	numbers(c, &m.Table)
	numbers(c, &m.Command)
	numbers(c, &m.IdleTimeout, &m.HardTimeout)
	numbers(c, &m.Priority)
	numbers(c, &m.Buffer)
	numbers(c, &m.OutPort)
	numbers(c, &m.OutGroup)
	numbers(c, &m.Flags)
	c.pad(2)
	m.Match = m.Match.code(c)
	list(c, &m.Instructions, codeInstruction)
	return m
}

// A RemovedReason says why a flow was removed.
type RemovedReason uint8

// The reasons for a FlowRemoved.
const (
	RemovedIdle RemovedReason = iota
	RemovedHard
	RemovedDelete
	RemovedGroupDelete
)

// FlowRemoved reports the end of a flow that had SendFlowRemoved (7.4.2).
type FlowRemoved struct {
	Cookie                   uint64
	Priority                 uint16
	Reason                   RemovedReason
	Table                    TableID
	Duration                 time.Duration
	IdleTimeout, HardTimeout Seconds
	Packets, Bytes           uint64
	Match                    Match
}

func (FlowRemoved) kind() kind { return kind{message: 11} }

func (m FlowRemoved) code(c *coder) Message {
	numbers(c, &m.Cookie)
	numbers(c, &m.Priority)
	numbers(c, &m.Reason)
	numbers(c, &m.Table)
	c.duration(&m.Duration)
	numbers(c, &m.IdleTimeout, &m.HardTimeout)
	numbers(c, &m.Packets, &m.Bytes)
	m.Match = m.Match.code(c)
	return m
}

// FlowStatsRequest asks for the flows that a loose deletion would remove (7.3.5.2).
type FlowStatsRequest struct {
	Table              TableID
	OutPort            PortNo
	OutGroup           GroupID
	Cookie, CookieMask uint64
	Match              Match
}

// AllFlows asks for every flow.
func AllFlows() FlowStatsRequest {
	return FlowStatsRequest{Table: TableAll, OutPort: PortAny, OutGroup: GroupAny}
}

func (FlowStatsRequest) kind() kind { return kind{typeMultipartRequest, bodyFlow} }

func (m FlowStatsRequest) code(c *coder) Message {
	c.single()
	numbers(c, &m.Table)
	c.pad(3)
	numbers(c, &m.OutPort)
	numbers(c, &m.OutGroup)
	c.pad(4)
	numbers(c, &m.Cookie, &m.CookieMask)
	m.Match = m.Match.code(c)
	return m
}

// FlowStats describe one flow.
type FlowStats struct {
	Table                    TableID
	Duration                 time.Duration
	Priority                 uint16
	IdleTimeout, HardTimeout Seconds
	Flags                    FlowFlags
	Cookie, Packets, Bytes   uint64
	Match                    Match
	Instructions             []Instruction
}

// Length is the room that s takes of a reply's MaxBody.
func (s FlowStats) Length() int {
	c := coder{buf: make([]byte, 0, 128)}
	s.code(&c)
	return len(c.buf)
}

func (s FlowStats) code(c *coder) FlowStats {
	c.sized(0, BadLength, func() {
		numbers(c, &s.Table)
		c.pad(1)
		c.duration(&s.Duration)
		numbers(c, &s.Priority)
		numbers(c, &s.IdleTimeout, &s.HardTimeout)
		numbers(c, &s.Flags)
		c.pad(4)
		numbers(c, &s.Cookie, &s.Packets, &s.Bytes)
		s.Match = s.Match.code(c)
		list(c, &s.Instructions, codeInstruction)
	})
	return s
}

// FlowStatsReply answers a FlowStatsRequest.
type FlowStatsReply struct {
	More  bool
	Flows []FlowStats
}

func (FlowStatsReply) kind() kind { return kind{typeMultipartReply, bodyFlow} }

func (m FlowStatsReply) code(c *coder) Message {
	c.part(&m.More)
	list(c, &m.Flows, FlowStats.code)
	return m
}

// AggregateRequest asks for sums over the flows of a FlowStatsRequest (7.3.5.3).
type AggregateRequest FlowStatsRequest

func (AggregateRequest) kind() kind { return kind{typeMultipartRequest, bodyAggregate} }

func (m AggregateRequest) code(c *coder) Message {
	return AggregateRequest(FlowStatsRequest(m).code(c).(FlowStatsRequest))
}

// AggregateReply answers an AggregateRequest.
type AggregateReply struct {
	Packets, Bytes uint64
	Flows          uint32
}

func (AggregateReply) kind() kind { return kind{typeMultipartReply, bodyAggregate} }

func (m AggregateReply) code(c *coder) Message {
	c.single()
	numbers(c, &m.Packets, &m.Bytes)
	numbers(c, &m.Flows)
	c.pad(4)
	return m
}
