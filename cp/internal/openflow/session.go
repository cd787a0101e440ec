package openflow

// Hello opens a connection (7.5.1).
type Hello struct {
	// Version is the sender's highest. Zero is sent as 1.3.
	Version uint8
	// Bitmap, if there is one, has bit n set for each version n that the sender speaks.
	Bitmap []uint32
}

// NewHello offers OpenFlow 1.3 and nothing else.
func NewHello() Hello { return Hello{Version: Version, Bitmap: []uint32{1 << Version}} }

// Agrees reports whether m and NewHello settle on OpenFlow 1.3 (6.3.1).
func (m Hello) Agrees() bool {
	if len(m.Bitmap) > 0 {
		return m.Bitmap[0]&(1<<Version) != 0
	}
	return m.Version >= Version
}

func (Hello) kind() kind { return kind{message: typeHello} }

func (m Hello) code(c *coder) Message {
	const versionBitmap = 1
	element := uint16(versionBitmap)
	bitmap := func() {
		list(c, &m.Bitmap, func(word uint32, c *coder) uint32 { numbers(c, &word); return word })
	}
	if !c.reading && len(m.Bitmap) > 0 {
		start := c.mark()
		numbers(c, &element)
		c.sized(2, BadLength, bitmap)
		c.align(start)
	}
	// Unknown elements are skipped, and some peers leave out the last padding.
	for c.reading && len(c.buf) > 0 {
		start := c.mark()
		numbers(c, &element)
		if element == versionBitmap {
			c.sized(2, BadLength, bitmap)
		} else {
			c.sized(2, BadLength, func() { c.pad(len(c.buf)) })
		}
		c.pad(min(-c.since(start)&7, len(c.buf)))
	}
	return m
}

// EchoRequest asks for an EchoReply with the same data (7.5.2).
type EchoRequest struct{ Data []byte }

func (EchoRequest) kind() kind              { return kind{message: 2} }
func (m EchoRequest) code(c *coder) Message { c.rest(&m.Data); return m }

// EchoReply answers an EchoRequest.
type EchoReply struct{ Data []byte }

func (EchoReply) kind() kind              { return kind{message: 3} }
func (m EchoReply) code(c *coder) Message { c.rest(&m.Data); return m }

// Experimenter is an extension's message (7.5.4).
type Experimenter struct {
	Experimenter, Type uint32
	Data               []byte
}

func (Experimenter) kind() kind { return kind{message: 4} }

func (m Experimenter) code(c *coder) Message {
	numbers(c, &m.Experimenter, &m.Type)
	c.rest(&m.Data)
	return m
}

// BarrierRequest is answered once all before it has been done (7.3.8).
type BarrierRequest struct{}

func (BarrierRequest) kind() kind            { return kind{message: 20} }
func (m BarrierRequest) code(*coder) Message { return m }

// BarrierReply answers a BarrierRequest.
type BarrierReply struct{}

func (BarrierReply) kind() kind            { return kind{message: 21} }
func (m BarrierReply) code(*coder) Message { return m }

// A Role is a controller's standing with a switch (6.3.4).
type Role uint32

// The roles.
const (
	RoleNoChange Role = iota
	RoleEqual
	RoleMaster
	RoleSlave
)

// RoleRequest changes or reads the sender's role (7.3.9).
type RoleRequest struct {
	Role       Role
	Generation uint64
}

func (RoleRequest) kind() kind { return kind{message: 24} }

func (m RoleRequest) code(c *coder) Message {
	numbers(c, &m.Role)
	c.pad(4)
	numbers(c, &m.Generation)
	return m
}

// RoleReply answers a RoleRequest.
type RoleReply RoleRequest

func (RoleReply) kind() kind              { return kind{message: 25} }
func (m RoleReply) code(c *coder) Message { return RoleReply(RoleRequest(m).code(c).(RoleRequest)) }

// Async has a bit for each reason for which a connection is sent a message: first
// as master or equal, then as slave (7.3.10).
type Async struct{ PacketIn, PortStatus, FlowRemoved [2]uint32 }

func (a Async) code(c *coder) Async {
	numbers(c, &a.PacketIn[0], &a.PacketIn[1], &a.PortStatus[0], &a.PortStatus[1], &a.FlowRemoved[0], &a.FlowRemoved[1])
	return a
}

// GetAsyncRequest asks for a GetAsyncReply.
type GetAsyncRequest struct{}

func (GetAsyncRequest) kind() kind            { return kind{message: 26} }
func (m GetAsyncRequest) code(*coder) Message { return m }

// GetAsyncReply gives the connection's Async.
type GetAsyncReply Async

func (GetAsyncReply) kind() kind              { return kind{message: 27} }
func (m GetAsyncReply) code(c *coder) Message { return GetAsyncReply(Async(m).code(c)) }

// SetAsync sets the connection's Async.
type SetAsync Async

func (SetAsync) kind() kind              { return kind{message: 28} }
func (m SetAsync) code(c *coder) Message { return SetAsync(Async(m).code(c)) }
