package switchd

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// etherType is where a frame has its EtherType.
const etherType = 12

var (
	take       = bpf.RetConstant{Val: 1 << 16}
	leave      = bpf.RetConstant{Val: 0}
	everyFrame = []bpf.Instruction{take}
	// everyStart is enough of a frame for its five fields.
	everyStart = []bpf.Instruction{bpf.RetConstant{Val: 96}}
)

// controlFilter takes IPv4 packets from or to the controller that are for another
// Ethernet address than the link's. The kernel routes only those that are for the
// link's, so no packet goes both ways, and data is done with in three instructions.
//
// Its socket must be one of every EtherType. One of IPv4 alone would get each packet
// after the kernel's routing does, which would therefore have to copy them all.
func controlFilter(controller netip.AddrPort) []bpf.Instruction {
	const source, destination = 26, 30
	address := binary.BigEndian.Uint32(controller.Addr().AsSlice())
	return []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OTHERHOST, SkipFalse: 8},
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipFalse: 6},
		bpf.LoadAbsolute{Off: etherType, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IP, SkipFalse: 4},
		bpf.LoadAbsolute{Off: source, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: address, SkipTrue: 3},
		bpf.LoadAbsolute{Off: destination, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: address, SkipTrue: 1},
		leave,
		take,
	}
}

// agentEtherType is that of the frames between agents, which are no plane's business.
const agentEtherType = 0x88b5

// neverTrapped are the EtherTypes that the kernel, the agent or another socket sees to.
var neverTrapped = []openflow.EtherType{openflow.EtherIPv4, openflow.EtherIPv6, inband.EtherType, agentEtherType}

// trapFilter takes every other frame.
func trapFilter() []bpf.Instruction {
	filter := []bpf.Instruction{bpf.LoadAbsolute{Off: etherType, Size: 2}}
	for i, t := range neverTrapped {
		filter = append(filter, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(t), SkipTrue: uint8(len(neverTrapped) - i)})
	}
	return append(filter, take, leave)
}
