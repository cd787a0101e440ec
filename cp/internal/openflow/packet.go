package openflow

import "encoding/binary"

// A BufferID names a packet that a switch holds. Zero is a real buffer, so a
// FlowMod or PacketOut that means none must say NoBuffer.
type BufferID uint32

// NoBuffer stands for no buffered packet.
const NoBuffer BufferID = 0xffffffff

// A PacketInReason says why a PacketIn was sent.
type PacketInReason uint8

// The reasons for a PacketIn.
const (
	ReasonNoMatch PacketInReason = iota
	ReasonAction
	ReasonInvalidTTL
)

// PacketIn hands a packet to the controller. Match has the port that it came by (7.4.1).
type PacketIn struct {
	Buffer      BufferID
	TotalLength uint16
	Reason      PacketInReason
	Table       TableID
	Cookie      uint64
	Match       Match
	Data        []byte
}

func (PacketIn) kind() kind { return kind{message: 10} }

func (m PacketIn) code(c *coder) Message {
	numbers(c, &m.Buffer)
	numbers(c, &m.TotalLength)
	numbers(c, &m.Reason)
	numbers(c, &m.Table)
	numbers(c, &m.Cookie)
	m.Match = m.Match.code(c)
	c.pad(2)
	c.rest(&m.Data)
	return m
}

// PacketOut has a switch apply actions to a packet. InPort is a port, or PortController (7.3.7).
type PacketOut struct {
	Buffer  BufferID
	InPort  PortNo
	Actions []Action
	Data    []byte
}

func (PacketOut) kind() kind { return kind{message: 13} }

func (m PacketOut) code(c *coder) Message {
	numbers(c, &m.Buffer)
	numbers(c, &m.InPort)
	at := c.mark()
	var length uint16
	numbers(c, &length)
	c.pad(6)
	if c.reading {
		c.within(int(length), BadLength, func() { list(c, &m.Actions, codeAction) })
	} else {
		list(c, &m.Actions, codeAction)
		binary.BigEndian.PutUint16(c.buf[at:], uint16(c.since(at)-8))
	}
	c.rest(&m.Data)
	return m
}
