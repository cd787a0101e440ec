package inband

import (
	"encoding/binary"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// Experimenter numbers our extension of OpenFlow, with a locally administered OUI.
const Experimenter = 0x00024d47

// The types of the extension's multipart messages.
const (
	// TypeIdentity asks for all of an Identity.
	TypeIdentity = 1
	// TypeBrief leaves out the prefixes, as suits a controller that has seen a new port.
	TypeBrief = 2
)

// TypeChanged is the type of the Experimenter message by which a switch says that its
// Identity has changed.
const TypeChanged = 3

// The limits of an Identity.
const (
	MaxPrefixes = 200_000
	MaxPorts    = 4096
	MaxName     = 255
)

// An Identity is what our switch tells a controller about its router. On the wire it
// is a list of records, each a type, a length and a value, in as many parts as it takes.
type Identity struct {
	Name string
	// Address is the control address, if there is one.
	Address netip.Addr
	// Weights has the cost of sending by each port.
	Weights  map[openflow.PortNo]uint32
	Prefixes []netip.Prefix
}

const (
	recordName = 1 + iota
	recordAddress
	recordWeight
	recordPrefix
)

// Request asks for an Identity, with TypeIdentity or TypeBrief.
func Request(requestType uint32) openflow.ExperimenterRequest {
	return openflow.ExperimenterRequest{Experimenter: Experimenter, Type: requestType}
}

// Replies returns the parts of the answer to a Request of that type.
func (id Identity) Replies(requestType uint32) []openflow.ExperimenterReply {
	var parts []openflow.ExperimenterReply
	var data []byte
	finish := func(more bool) {
		parts = append(parts, openflow.ExperimenterReply{More: more, Experimenter: Experimenter, Type: requestType, Data: data})
		data = nil
	}
	add := func(record byte, value []byte) {
		if len(data)+2+len(value) > openflow.MaxBody-8 {
			finish(true)
		}
		data = append(append(data, record, byte(len(value))), value...)
	}
	add(recordName, []byte(id.Name[:min(len(id.Name), MaxName)]))
	if id.Address.Is4() {
		add(recordAddress, id.Address.AsSlice())
	}
	for _, port := range slices.Sorted(maps.Keys(id.Weights)) {
		add(recordWeight, binary.BigEndian.AppendUint64(nil, uint64(port)<<32|uint64(id.Weights[port])))
	}
	if requestType == TypeIdentity {
		for _, p := range id.Prefixes {
			add(recordPrefix, append(p.Addr().AsSlice(), byte(p.Bits())))
		}
	}
	finish(false)
	return parts
}

// Merge adds one part of an answer to id. It skips records of unknown types.
func (id *Identity) Merge(part openflow.ExperimenterReply) error {
	if part.Experimenter != Experimenter {
		return errors.New("the reply is of another extension")
	}
	for data := part.Data; len(data) > 0; data = data[2+int(data[1]):] {
		if len(data) < 2 || len(data) < 2+int(data[1]) || !id.read(data[0], data[2:2+int(data[1])]) {
			return errors.New("the identity has a malformed record")
		}
		if len(id.Prefixes) > MaxPrefixes || len(id.Weights) > MaxPorts {
			return errors.New("the identity has too many prefixes or ports")
		}
	}
	return nil
}

func (id *Identity) read(record byte, value []byte) bool {
	switch record {
	case recordName:
		id.Name = string(value)
	case recordAddress:
		id.Address, _ = netip.AddrFromSlice(value)
		return id.Address.Is4()
	case recordWeight:
		if len(value) != 8 {
			return false
		}
		if id.Weights == nil {
			id.Weights = map[openflow.PortNo]uint32{}
		}
		id.Weights[openflow.PortNo(binary.BigEndian.Uint32(value))] = binary.BigEndian.Uint32(value[4:])
	case recordPrefix:
		var p netip.Prefix
		if p.UnmarshalBinary(value) != nil || !p.IsValid() {
			return false
		}
		id.Prefixes = append(id.Prefixes, p.Masked())
	}
	return true
}
