package openflow

// The types of multipart body (7.3.5).
const (
	bodyDesc          = 0
	bodyFlow          = 1
	bodyAggregate     = 2
	bodyTable         = 3
	bodyPortStats     = 4
	bodyTableFeatures = 12
	bodyPortDesc      = 13
	bodyExperimenter  = 0xffff
)

// MaxBody is the room in one part of a multipart message.
const MaxBody = MaxLength - 16

// part codes the rest of a multipart header: whether more parts follow.
func (c *coder) part(more *bool) {
	var flags uint16
	if *more {
		flags = 1
	}
	numbers(c, &flags)
	*more = flags&1 != 0
	c.pad(4)
}

// single codes the rest of the header of a multipart message that has one part.
func (c *coder) single() { c.part(new(bool)) }

// ExperimenterRequest is an extension's multipart request (7.3.5.15).
type ExperimenterRequest struct {
	More               bool
	Experimenter, Type uint32
	Data               []byte
}

func (ExperimenterRequest) kind() kind { return kind{typeMultipartRequest, bodyExperimenter} }

func (m ExperimenterRequest) code(c *coder) Message {
	c.part(&m.More)
	numbers(c, &m.Experimenter, &m.Type)
	c.rest(&m.Data)
	return m
}

// ExperimenterReply answers an ExperimenterRequest.
type ExperimenterReply ExperimenterRequest

func (ExperimenterReply) kind() kind { return kind{typeMultipartReply, bodyExperimenter} }

func (m ExperimenterReply) code(c *coder) Message {
	return ExperimenterReply(ExperimenterRequest(m).code(c).(ExperimenterRequest))
}
