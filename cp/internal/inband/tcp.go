package inband

import "golang.org/x/sys/unix"

// RetrySoon has a TCP socket retransmit at short intervals, so that a channel is
// back soon after its path is mended.
func RetrySoon(fd int) error {
	// TCP_RTO_MAX_MS came with Linux 6.15, and takes no less than this. Older kernels
	// only back off further.
	const tcpRTOMax, milliseconds = 44, 1000
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, tcpRTOMax, milliseconds)
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_THIN_LINEAR_TIMEOUTS, 1)
}
