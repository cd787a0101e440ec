package openflow

import (
	"encoding/binary"
	"io"
)

const (
	// Version is OpenFlow 1.3's number on the wire.
	Version = 4
	// HeaderLength and MaxLength bound the size of a message.
	HeaderLength = 8
	MaxLength    = 0xffff
)

// An XID pairs a reply with its request.
type XID uint32

// A Message is a value of one of this package's message types.
type Message interface {
	kind() kind
	code(*coder) Message
}

// A kind is a message's type and, for a multipart message, the type of its body.
type kind struct {
	message uint8
	body    uint16
}

const (
	typeHello            = 0
	typeError            = 1
	typeMultipartRequest = 18
	typeMultipartReply   = 19
)

func (k kind) multipart() bool {
	return k.message == typeMultipartRequest || k.message == typeMultipartReply
}

var messages = byKind[Message](Message.kind,
	Hello{}, Error{}, EchoRequest{}, EchoReply{}, Experimenter{}, FeaturesRequest{}, FeaturesReply{},
	GetConfigRequest{}, GetConfigReply{}, SetConfig{}, PacketIn{}, FlowRemoved{}, PortStatus{}, PacketOut{},
	FlowMod{}, GroupMod{}, PortMod{}, TableMod{}, BarrierRequest{}, BarrierReply{}, RoleRequest{}, RoleReply{},
	GetAsyncRequest{}, GetAsyncReply{}, SetAsync{}, MeterMod{},
	DescRequest{}, DescReply{}, FlowStatsRequest{}, FlowStatsReply{}, AggregateRequest{}, AggregateReply{},
	TableStatsRequest{}, TableStatsReply{}, PortStatsRequest{}, PortStatsReply{},
	TableFeaturesRequest{}, TableFeaturesReply{}, PortDescRequest{}, PortDescReply{},
	ExperimenterRequest{}, ExperimenterReply{},
)

// Append appends the encoded message to b. It fails, and leaves b as it was, if the
// message would be longer than MaxLength.
func Append(b []byte, xid XID, m Message) ([]byte, error) {
	c := coder{buf: b}
	k, version := m.kind(), uint8(Version)
	if hello, ok := m.(Hello); ok && hello.Version != 0 {
		version = hello.Version
	}
	numbers(&c, &version, &k.message)
	c.sized(2, BadLength, func() {
		numbers(&c, &xid)
		if k.multipart() {
			numbers(&c, &k.body)
		}
		m.code(&c)
	})
	if c.since(len(b)) > MaxLength {
		c.fail(BadLength)
	}
	if c.err != nil {
		return b, c.err
	}
	return c.buf, nil
}

// Decode reads exactly one message, which keeps no reference to b. A failure is
// always the Code to answer with, and comes with the XID. Only Hello and Error are
// taken in other versions of the protocol.
func Decode(b []byte) (XID, Message, error) {
	var (
		c       = coder{buf: b, reading: true, badLength: BadLength}
		version uint8
		k       kind
		length  uint16
		xid     XID
	)
	numbers(&c, &version, &k.message)
	numbers(&c, &length)
	numbers(&c, &xid)
	if int(length) != len(b) {
		c.fail(BadLength)
	}
	if version != Version && k.message != typeHello && k.message != typeError {
		c.fail(BadVersion)
	}
	if k.multipart() {
		numbers(&c, &k.body)
	}
	m, known := messages[k]
	switch {
	case !known && k.multipart():
		c.fail(BadMultipart)
	case !known:
		c.fail(BadType)
	case k.message == typeHello:
		m = Hello{Version: version}
	}
	if c.err == nil {
		c.within(len(c.buf), BadLength, func() { m = m.code(&c) })
	}
	if c.err != nil {
		return xid, nil, c.err
	}
	return xid, m, nil
}

// Split is a bufio.SplitFunc that cuts a stream into messages. The Scanner's default
// buffer holds the longest. After a failure the stream cannot be followed any further.
func Split(data []byte, atEOF bool) (advance int, message []byte, err error) {
	if len(data) >= HeaderLength {
		length := int(binary.BigEndian.Uint16(data[2:]))
		if length < HeaderLength {
			return 0, nil, BadLength
		}
		if length <= len(data) {
			return length, data[:length], nil
		}
	}
	if atEOF && len(data) > 0 {
		return 0, nil, io.ErrUnexpectedEOF
	}
	return 0, nil, nil
}
