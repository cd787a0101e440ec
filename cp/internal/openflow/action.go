package openflow

// An Action is a value of one of this package's action types (7.2.5).
type Action interface {
	actionType() uint16
	code(*coder) Action
}

// WholePacket, as an Output's MaxLength, asks for all of the packet and no buffering.
const WholePacket = 0xffff

var actions = byKind[Action](Action.actionType,
	Output{}, CopyTTLOut{}, CopyTTLIn{}, SetMPLSTTL{}, DecMPLSTTL{}, PushVLAN{},
	PopVLAN{}, PushMPLS{}, PopMPLS{}, SetQueue{}, Group{}, SetIPTTL{},
	DecIPTTL{}, SetField{}, PushPBB{}, PopPBB{}, ExperimenterAction{},
)

func codeAction(a Action, c *coder) Action {
	return tagged(c, a, actions, Action.actionType, Action.code, ActionBadType, ActionBadLength)
}

// Output sends the packet by a port. MaxLength is how much of it PortController gets.
type Output struct {
	Port      PortNo
	MaxLength uint16
}

func (Output) actionType() uint16 { return 0 }

func (a Output) code(c *coder) Action {
	numbers(c, &a.Port)
	numbers(c, &a.MaxLength)
	c.pad(6)
	return a
}

// CopyTTLOut copies the TTL to the outermost header.
type CopyTTLOut struct{}

func (CopyTTLOut) actionType() uint16     { return 11 }
func (a CopyTTLOut) code(c *coder) Action { c.pad(4); return a }

// CopyTTLIn copies the TTL from the outermost header.
type CopyTTLIn struct{}

func (CopyTTLIn) actionType() uint16     { return 12 }
func (a CopyTTLIn) code(c *coder) Action { c.pad(4); return a }

// SetMPLSTTL sets the outermost label's TTL.
type SetMPLSTTL struct{ TTL uint8 }

func (SetMPLSTTL) actionType() uint16     { return 15 }
func (a SetMPLSTTL) code(c *coder) Action { numbers(c, &a.TTL); c.pad(3); return a }

// DecMPLSTTL lowers the outermost label's TTL.
type DecMPLSTTL struct{}

func (DecMPLSTTL) actionType() uint16     { return 16 }
func (a DecMPLSTTL) code(c *coder) Action { c.pad(4); return a }

// PushVLAN adds a VLAN tag.
type PushVLAN struct{ EtherType EtherType }

func (PushVLAN) actionType() uint16     { return 17 }
func (a PushVLAN) code(c *coder) Action { numbers(c, &a.EtherType); c.pad(2); return a }

// PopVLAN removes a VLAN tag.
type PopVLAN struct{}

func (PopVLAN) actionType() uint16     { return 18 }
func (a PopVLAN) code(c *coder) Action { c.pad(4); return a }

// PushMPLS adds a label.
type PushMPLS struct{ EtherType EtherType }

func (PushMPLS) actionType() uint16     { return 19 }
func (a PushMPLS) code(c *coder) Action { numbers(c, &a.EtherType); c.pad(2); return a }

// PopMPLS removes a label. EtherType is that of what is left.
type PopMPLS struct{ EtherType EtherType }

func (PopMPLS) actionType() uint16     { return 20 }
func (a PopMPLS) code(c *coder) Action { numbers(c, &a.EtherType); c.pad(2); return a }

// SetQueue chooses the queue for an Output.
type SetQueue struct{ Queue uint32 }

func (SetQueue) actionType() uint16     { return 21 }
func (a SetQueue) code(c *coder) Action { numbers(c, &a.Queue); return a }

// Group hands the packet to a group.
type Group struct{ Group GroupID }

func (Group) actionType() uint16     { return 22 }
func (a Group) code(c *coder) Action { numbers(c, &a.Group); return a }

// SetIPTTL sets the TTL or hop limit.
type SetIPTTL struct{ TTL uint8 }

func (SetIPTTL) actionType() uint16     { return 23 }
func (a SetIPTTL) code(c *coder) Action { numbers(c, &a.TTL); c.pad(3); return a }

// DecIPTTL lowers the TTL or hop limit.
type DecIPTTL struct{}

func (DecIPTTL) actionType() uint16     { return 24 }
func (a DecIPTTL) code(c *coder) Action { c.pad(4); return a }

// SetField rewrites a header field.
type SetField struct{ Field Field }

func (SetField) actionType() uint16 { return 25 }

func (a SetField) code(c *coder) Action {
	start := c.mark()
	a.Field = a.Field.code(c)
	c.pad(-(4 + c.since(start)) & 7)
	return a
}

// PushPBB adds a backbone header.
type PushPBB struct{ EtherType EtherType }

func (PushPBB) actionType() uint16     { return 26 }
func (a PushPBB) code(c *coder) Action { numbers(c, &a.EtherType); c.pad(2); return a }

// PopPBB removes a backbone header.
type PopPBB struct{}

func (PopPBB) actionType() uint16     { return 27 }
func (a PopPBB) code(c *coder) Action { c.pad(4); return a }

// ExperimenterAction is an extension's action, kept unread. Data includes its padding.
type ExperimenterAction struct {
	Experimenter uint32
	Data         []byte
}

func (ExperimenterAction) actionType() uint16 { return 0xffff }
func (a ExperimenterAction) code(c *coder) Action {
	numbers(c, &a.Experimenter)
	c.rest(&a.Data)
	return a
}
