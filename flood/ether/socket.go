package ether

import (
	"log/slog"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/packetsock"
)

// complainEvery spaces the log lines about one link's failed writes, or a feed's bad lines.
const complainEvery = time.Minute

// A socket sends and receives our frames on one link.
type socket struct {
	*packetsock.Socket
	index      ident.IfIndex
	complained time.Time
}

func listen(index ident.IfIndex) (*socket, error) {
	// The kernel also passes up frames for other stations and for other VLANs.
	s, err := packetsock.Listen(index, wire.EtherType, []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OTHERHOST, SkipTrue: 1},
		bpf.RetConstant{Val: 1 << 16},
		bpf.RetConstant{Val: 0},
	})
	if err != nil {
		return nil, err
	}
	return &socket{Socket: s, index: index}, nil
}

// write reports whether the kernel took a frame.
func (s *socket) write(frame []byte, log *slog.Logger) bool {
	err := s.Write(frame)
	if err != nil && time.Since(s.complained) > complainEvery {
		s.complained = time.Now()
		log.Debug("cannot send a frame", "ifindex", s.index, "error", err)
	}
	return err == nil
}
