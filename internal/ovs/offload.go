package ovs

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// FinishChecksums turns an interface's transmit checksum offload off, and with it that of
// segmentation. A veth would otherwise hand the switch frames whose checksums are not
// filled in, which it forwards as they are, and TCP would stall. It acts in the namespace
// of the calling thread.
func FinishChecksums(name string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	// These are struct ethtool_value and struct ifreq.
	value := struct{ command, on uint32 }{command: unix.ETHTOOL_STXCSUM}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&value)}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("turning checksum offload off on %s: %w", name, errno)
	}
	return nil
}
