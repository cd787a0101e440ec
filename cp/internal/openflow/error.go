package openflow

import "fmt"

// A Code is an error's type, in the high half, and its code (7.4.4). For an
// extension's error the type is 0xffff.
type Code uint32

var errorTypes = [...]string{
	"hello failed", "bad request", "bad action", "bad instruction", "bad match",
	"flow-mod failed", "group-mod failed", "port-mod failed", "table-mod failed", "queue operation failed",
	"switch configuration failed", "role request failed", "meter-mod failed", "table features failed",
}

func (c Code) Error() string {
	name := "error"
	if int(c>>16) < len(errorTypes) {
		name = errorTypes[c>>16]
	}
	return fmt.Sprintf("OpenFlow %s (type %d, code %d)", name, uint16(c>>16), uint16(c))
}

// Error refuses the message with the same XID. Data has the start of that message,
// or text after a Hello, or begins with the number of the extension that it belongs to.
type Error struct {
	Code Code
	Data []byte
}

// Refusal returns the Error for an encoded request. It quotes as much of it as fits,
// since a decoder finds fault with a message that is cut short.
func Refusal(code Code, request []byte) Error {
	return Error{code, append([]byte(nil), request[:min(len(request), MaxLength-12)]...)}
}

func (Error) kind() kind { return kind{message: typeError} }

func (m Error) code(c *coder) Message {
	numbers(c, &m.Code)
	c.rest(&m.Data)
	return m
}

// The codes of "hello failed".
const (
	HelloIncompatible Code = 0<<16 + iota
	HelloDenied
)

// The codes of "bad request".
const (
	BadVersion Code = 1<<16 + iota
	BadType
	BadMultipart
	BadExperimenter
	BadExperimenterType
	Denied
	BadLength
	BufferEmpty
	BufferUnknown
	BadTable
	IsSlave
	BadPort
	BadPacket
	MultipartOverflow
)

// The codes of "bad action".
const (
	ActionBadType Code = 2<<16 + iota
	ActionBadLength
	ActionBadExperimenter
	ActionBadExperimenterType
	ActionBadOutPort
	ActionBadArgument
	ActionDenied
	ActionTooMany
	ActionBadQueue
	ActionBadOutGroup
	ActionMatchInconsistent
	ActionUnsupportedOrder
	ActionBadTag
	ActionBadSetType
	ActionBadSetLength
	ActionBadSetArgument
)

// The codes of "bad instruction".
const (
	InstructionUnknown Code = 3<<16 + iota
	InstructionUnsupported
	InstructionBadTable
	InstructionUnsupportedMetadata
	InstructionUnsupportedMetadataMask
	InstructionBadExperimenter
	InstructionBadExperimenterType
	InstructionBadLength
	InstructionDenied
)

// The codes of "bad match".
const (
	MatchBadType Code = 4<<16 + iota
	MatchBadLength
	MatchBadTag
	MatchBadMACMask
	MatchBadAddressMask
	MatchBadWildcards
	MatchBadField
	MatchBadValue
	MatchBadMask
	MatchBadPrerequisite
	MatchDuplicateField
	MatchDenied
)

// The codes of "flow-mod failed".
const (
	FlowUnknown Code = 5<<16 + iota
	FlowTableFull
	FlowBadTable
	FlowOverlap
	FlowDenied
	FlowBadTimeout
	FlowBadCommand
	FlowBadFlags
)

// The codes of "group-mod failed".
const (
	GroupExists Code = 6<<16 + iota
	GroupInvalid
	GroupWeightUnsupported
	GroupOutOfGroups
	GroupOutOfBuckets
	GroupChainingUnsupported
	GroupWatchUnsupported
	GroupLoop
	GroupUnknown
	GroupChained
	GroupBadType
	GroupBadCommand
	GroupBadBucket
	GroupBadWatch
	GroupDenied
)

// The codes of "port-mod failed".
const (
	PortModBadPort Code = 7<<16 + iota
	PortModBadMAC
	PortModBadConfig
	PortModBadAdvertise
	PortModDenied
)

// The codes of "table-mod failed".
const (
	TableModBadTable Code = 8<<16 + iota
	TableModBadConfig
	TableModDenied
)

// The codes of "switch configuration failed".
const (
	ConfigBadFlags Code = 10<<16 + iota
	ConfigBadLength
	ConfigDenied
)

// The codes of "role request failed".
const (
	RoleStale Code = 11<<16 + iota
	RoleUnsupported
	RoleBadRole
)

// The codes of "meter-mod failed".
const (
	MeterFailed Code = 12<<16 + iota
	MeterExists
	MeterInvalid
	MeterUnknown
	MeterBadCommand
	MeterBadFlags
	MeterBadRate
	MeterBadBurst
	MeterBadBand
	MeterBadBandValue
	MeterOutOfMeters
	MeterOutOfBands
)

// The codes of "table features failed".
const (
	TableFeaturesBadTable Code = 13<<16 + iota
	TableFeaturesBadMetadata
	TableFeaturesBadType
	TableFeaturesBadLength
	TableFeaturesBadArgument
	TableFeaturesDenied
)
