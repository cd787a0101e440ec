package rtnl

import (
	"encoding/binary"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Tables is an inclusive range of table numbers.
type Tables struct{ First, Last uint32 }

// A Filter drops events in the kernel, where they wake nobody and fill no queue.
type Filter struct {
	// Tables holds the few ranges whose route events are wanted.
	Tables []Tables
	// NotFrom, unless zero, is the port of a Writer whose echoes are not wanted.
	NotFrom uint32
}

// Offsets in an event. The kernel always writes RTA_TABLE first.
const (
	offsetType  = 4
	offsetPort  = 12
	offsetTable = unix.SizeofNlMsghdr + unix.SizeofRtMsg + unix.SizeofRtAttr
)

// BPF loads in network order, and netlink is in host order.
func loaded16(v uint16) uint32 { return uint32(binary.BigEndian.Uint16(native.AppendUint16(nil, v))) }
func loaded32(v uint32) uint32 { return binary.BigEndian.Uint32(native.AppendUint32(nil, v)) }

func (f Filter) program() []bpf.Instruction {
	accept, drop := bpf.RetConstant{Val: ^uint32(0)}, bpf.RetConstant{}
	var p []bpf.Instruction
	if f.NotFrom != 0 {
		p = append(p,
			bpf.LoadAbsolute{Off: offsetPort, Size: 4},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: loaded32(f.NotFrom), SkipFalse: 1},
			drop)
	}
	p = append(p,
		bpf.LoadAbsolute{Off: offsetType, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: loaded16(unix.RTM_NEWROUTE), SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: loaded16(unix.RTM_DELROUTE), SkipTrue: 1},
		accept,
		bpf.LoadConstant{Dst: bpf.RegA})
	// Comparing with a range needs the number itself, put together byte by byte.
	for i, shift := range native.AppendUint32(nil, 24<<24|16<<16|8<<8) {
		p = append(p,
			bpf.TAX{},
			bpf.LoadAbsolute{Off: uint32(offsetTable + i), Size: 1},
			bpf.ALUOpConstant{Op: bpf.ALUOpShiftLeft, Val: uint32(shift)},
			bpf.ALUOpX{Op: bpf.ALUOpOr})
	}
	for _, t := range f.Tables {
		p = append(p,
			bpf.JumpIf{Cond: bpf.JumpLessThan, Val: t.First, SkipTrue: 2},
			bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: t.Last, SkipTrue: 1},
			accept)
	}
	return append(p, drop)
}

func (f Filter) attach(fd int) error {
	raw, err := bpf.Assemble(f.program())
	if err != nil {
		return err
	}
	code := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		code[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]})
}
