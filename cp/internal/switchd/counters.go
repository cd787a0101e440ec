package switchd

import (
	"encoding/binary"
	"math"
	"unsafe"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// readCounters uses /proc/net/dev because netlink would wait for whoever is
// changing links, in any namespace.
func readCounters() map[string]openflow.PortStats {
	fs, err := procfs.NewDefaultFS()
	if err != nil {
		return nil
	}
	lines, _ := fs.NetDev() // Without it the counters read as zero.
	counters := make(map[string]openflow.PortStats, len(lines))
	for name, l := range lines {
		counters[name] = openflow.PortStats{
			RxPackets: l.RxPackets, TxPackets: l.TxPackets, RxBytes: l.RxBytes, TxBytes: l.TxBytes,
			RxDropped: l.RxDropped, TxDropped: l.TxDropped, RxErrors: l.RxErrors, TxErrors: l.TxErrors,
			RxFrameErrors: l.RxFrame, RxOverErrors: l.RxFIFO, RxCRCErrors: openflow.Uncounted, Collisions: l.TxCollisions,
		}
	}
	return counters
}

// linkSpeed returns what an interface's driver reports, in Mbit/s, or zero.
func linkSpeed(name string) uint32 {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(fd)
	// These are struct ethtool_cmd and struct ifreq.
	const speedLow, speedHigh = 12, 28
	command := binary.NativeEndian.AppendUint32(make([]byte, 0, 44), unix.ETHTOOL_GSET)[:44]
	request := struct {
		name [unix.IFNAMSIZ]byte
		data *byte
		_    [16]byte
	}{data: &command[0]}
	copy(request.name[:], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return 0
	}
	speed := uint32(binary.NativeEndian.Uint16(command[speedHigh:]))<<16 | uint32(binary.NativeEndian.Uint16(command[speedLow:]))
	if speed == math.MaxUint32 {
		return 0
	}
	return speed
}
