package openflow

// A GroupID names a group.
type GroupID uint32

// GroupAny stands for no group in particular.
const GroupAny GroupID = 0xffffffff

// A Command is what a GroupMod or MeterMod does.
type Command uint16

// The commands for groups and meters.
const (
	Add Command = iota
	Modify
	Delete
)

// A GroupType says which of a group's buckets get a packet (5.6.1).
type GroupType uint8

// A Bucket is one of a group's lists of actions.
type Bucket struct {
	Weight     uint16
	WatchPort  PortNo
	WatchGroup GroupID
	Actions    []Action
}

func (b Bucket) code(c *coder) Bucket {
	c.sized(0, GroupBadBucket, func() {
		numbers(c, &b.Weight)
		numbers(c, &b.WatchPort)
		numbers(c, &b.WatchGroup)
		c.pad(4)
		list(c, &b.Actions, codeAction)
	})
	return b
}

// GroupMod changes the group table (7.3.4.2).
type GroupMod struct {
	Command Command
	Type    GroupType
	Group   GroupID
	Buckets []Bucket
}

func (GroupMod) kind() kind { return kind{message: 15} }

func (m GroupMod) code(c *coder) Message {
	numbers(c, &m.Command)
	numbers(c, &m.Type)
	c.pad(1)
	numbers(c, &m.Group)
	list(c, &m.Buckets, Bucket.code)
	return m
}
