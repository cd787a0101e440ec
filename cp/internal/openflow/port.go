package openflow

import (
	"net"
	"time"
)

// A MAC is an Ethernet address.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// A PortNo names a port of a switch. Real ports run from 1 to PortMax.
type PortNo uint32

// The reserved ports (7.2.1).
const (
	PortMax        PortNo = 0xffffff00
	PortIn         PortNo = 0xfffffff8
	PortTable      PortNo = 0xfffffff9
	PortNormal     PortNo = 0xfffffffa
	PortFlood      PortNo = 0xfffffffb
	PortAll        PortNo = 0xfffffffc
	PortController PortNo = 0xfffffffd
	PortLocal      PortNo = 0xfffffffe
	PortAny        PortNo = 0xffffffff
)

// Physical reports whether p can be a real port.
func (p PortNo) Physical() bool { return p > 0 && p <= PortMax }

// PortConfig holds a port's administrative settings.
type PortConfig uint32

// The settings of a port.
const (
	PortDown       PortConfig = 1 << 0
	PortNoPacketIn PortConfig = 1 << 6
)

// PortState holds what a switch observes of a port.
type PortState uint32

// The states of a port.
const (
	LinkDown PortState = 1 << iota
	Blocked
	Live
)

// A Port describes one port (7.2.1).
type Port struct {
	No     PortNo
	MAC    MAC
	Name   string
	Config PortConfig
	State  PortState
	// These four are bitmaps of link modes.
	Current, Advertised, Supported, Peer uint32
	// CurrentSpeed and MaxSpeed are in kbit/s.
	CurrentSpeed, MaxSpeed uint32
}

// Up reports whether the port is enabled and has a link.
func (p Port) Up() bool { return p.Config&PortDown == 0 && p.State&LinkDown == 0 }

func (p Port) code(c *coder) Port {
	numbers(c, &p.No)
	c.pad(4)
	c.fixed(p.MAC[:])
	c.pad(2)
	c.text(&p.Name, 16)
	numbers(c, &p.Config)
	numbers(c, &p.State)
	numbers(c, &p.Current, &p.Advertised, &p.Supported, &p.Peer, &p.CurrentSpeed, &p.MaxSpeed)
	return p
}

// A PortReason says why a PortStatus was sent.
type PortReason uint8

// The reasons for a PortStatus.
const (
	PortAdded PortReason = iota
	PortDeleted
	PortModified
)

// PortStatus reports a change of a port (7.4.3).
type PortStatus struct {
	Reason PortReason
	Port   Port
}

func (PortStatus) kind() kind { return kind{message: 12} }

func (m PortStatus) code(c *coder) Message {
	numbers(c, &m.Reason)
	c.pad(7)
	m.Port = m.Port.code(c)
	return m
}

// PortMod changes those settings of a port that are in Mask (7.3.4.3).
type PortMod struct {
	Port         PortNo
	MAC          MAC
	Config, Mask PortConfig
	Advertise    uint32
}

func (PortMod) kind() kind { return kind{message: 16} }

func (m PortMod) code(c *coder) Message {
	numbers(c, &m.Port)
	c.pad(4)
	c.fixed(m.MAC[:])
	c.pad(2)
	numbers(c, &m.Config, &m.Mask)
	numbers(c, &m.Advertise)
	c.pad(4)
	return m
}

// PortDescRequest asks for a PortDescReply (7.3.5.7).
type PortDescRequest struct{}

func (PortDescRequest) kind() kind              { return kind{typeMultipartRequest, bodyPortDesc} }
func (m PortDescRequest) code(c *coder) Message { c.single(); return m }

// PortDescReply lists ports.
type PortDescReply struct {
	More  bool
	Ports []Port
}

func (PortDescReply) kind() kind { return kind{typeMultipartReply, bodyPortDesc} }

func (m PortDescReply) code(c *coder) Message {
	c.part(&m.More)
	list(c, &m.Ports, Port.code)
	return m
}

// PortStatsRequest asks for the counters of one port, or of all with PortAny (7.3.5.6).
type PortStatsRequest struct{ Port PortNo }

func (PortStatsRequest) kind() kind { return kind{typeMultipartRequest, bodyPortStats} }

func (m PortStatsRequest) code(c *coder) Message {
	c.single()
	numbers(c, &m.Port)
	c.pad(4)
	return m
}

// Uncounted is the value of a counter that the switch does not keep.
const Uncounted = ^uint64(0)

// PortStats are one port's counters.
type PortStats struct {
	Port                                                 PortNo
	RxPackets, TxPackets, RxBytes, TxBytes               uint64
	RxDropped, TxDropped, RxErrors, TxErrors             uint64
	RxFrameErrors, RxOverErrors, RxCRCErrors, Collisions uint64
	Duration                                             time.Duration
}

func (s PortStats) code(c *coder) PortStats {
	numbers(c, &s.Port)
	c.pad(4)
	numbers(c, &s.RxPackets, &s.TxPackets, &s.RxBytes, &s.TxBytes, &s.RxDropped, &s.TxDropped,
		&s.RxErrors, &s.TxErrors, &s.RxFrameErrors, &s.RxOverErrors, &s.RxCRCErrors, &s.Collisions)
	c.duration(&s.Duration)
	return s
}

// PortStatsReply answers a PortStatsRequest.
type PortStatsReply struct {
	More  bool
	Ports []PortStats
}

func (PortStatsReply) kind() kind { return kind{typeMultipartReply, bodyPortStats} }

func (m PortStatsReply) code(c *coder) Message {
	c.part(&m.More)
	list(c, &m.Ports, PortStats.code)
	return m
}
