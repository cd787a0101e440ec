package openflow

import "fmt"

// A DatapathID names a switch.
type DatapathID uint64

func (d DatapathID) String() string { return fmt.Sprintf("%016x", uint64(d)) }

// Capabilities are a switch's optional features.
type Capabilities uint32

// The capabilities.
const (
	CapFlowStats Capabilities = 1 << iota
	CapTableStats
	CapPortStats
	CapGroupStats
)

// FeaturesRequest asks for a FeaturesReply (7.3.1).
type FeaturesRequest struct{}

func (FeaturesRequest) kind() kind            { return kind{message: 5} }
func (m FeaturesRequest) code(*coder) Message { return m }

// FeaturesReply introduces a switch.
type FeaturesReply struct {
	DatapathID          DatapathID
	Buffers             uint32
	Tables, AuxiliaryID uint8
	Capabilities        Capabilities
}

func (FeaturesReply) kind() kind { return kind{message: 6} }

func (m FeaturesReply) code(c *coder) Message {
	numbers(c, &m.DatapathID)
	numbers(c, &m.Buffers)
	numbers(c, &m.Tables, &m.AuxiliaryID)
	c.pad(2)
	numbers(c, &m.Capabilities)
	c.pad(4)
	return m
}

// Config is a switch's configuration (7.3.2). Flags of zero treat fragments as any packet.
type Config struct{ Flags, MissSendLength uint16 }

func (m Config) code(c *coder) Config { numbers(c, &m.Flags, &m.MissSendLength); return m }

// GetConfigRequest asks for a GetConfigReply.
type GetConfigRequest struct{}

func (GetConfigRequest) kind() kind            { return kind{message: 7} }
func (m GetConfigRequest) code(*coder) Message { return m }

// GetConfigReply gives the Config.
type GetConfigReply Config

func (GetConfigReply) kind() kind              { return kind{message: 8} }
func (m GetConfigReply) code(c *coder) Message { return GetConfigReply(Config(m).code(c)) }

// SetConfig sets the Config.
type SetConfig Config

func (SetConfig) kind() kind              { return kind{message: 9} }
func (m SetConfig) code(c *coder) Message { return SetConfig(Config(m).code(c)) }

// DescRequest asks for a DescReply (7.3.5.1).
type DescRequest struct{}

func (DescRequest) kind() kind              { return kind{typeMultipartRequest, bodyDesc} }
func (m DescRequest) code(c *coder) Message { c.single(); return m }

// DescReply describes a switch for people.
type DescReply struct{ Manufacturer, Hardware, Software, Serial, Datapath string }

func (DescReply) kind() kind { return kind{typeMultipartReply, bodyDesc} }

func (m DescReply) code(c *coder) Message {
	c.single()
	c.text(&m.Manufacturer, 256)
	c.text(&m.Hardware, 256)
	c.text(&m.Software, 256)
	c.text(&m.Serial, 32)
	c.text(&m.Datapath, 256)
	return m
}
