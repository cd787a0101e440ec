// Package packetcost times the kernel's forwarding, for benchmarks. Frames that are
// sent into a veth are routed at its far end on the sender's own thread, so the time
// of the call covers all that befalls them.
package packetcost

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// MaxFlows is the most frames that Measure takes, and Packets how many it sends.
	MaxFlows = 1024
	Packets  = 100 * MaxFlows
	// A burst is short, so that on a busy machine most are not interrupted.
	burst = 128
)

// Nobody is an address that no link has, so a frame to it is dropped as it arrives.
var Nobody = net.HardwareAddr{2, 0, 0, 0xff, 0xff, 0xff}

// Frame returns a UDP datagram that in IPv4 fills the shortest Ethernet frame.
func Frame(to net.HardwareAddr, src, dst netip.AddrPort) []byte {
	const udpSize, ipv4Size = 26, 46
	addresses := slices.Concat(src.Addr().AsSlice(), dst.Addr().AsSlice())
	header := slices.Concat([]byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, udpSize, unix.IPPROTO_UDP, 64}, addresses)
	if dst.Addr().Is4() {
		header = slices.Concat([]byte{8, 0, 0x45, 0, 0, ipv4Size, 0, 0, 0x40, 0, 64, unix.IPPROTO_UDP, 0, 0}, addresses)
		sum := 0
		for word := range slices.Chunk(header[2:], 2) {
			sum += int(binary.BigEndian.Uint16(word))
		}
		binary.BigEndian.PutUint16(header[12:], ^uint16(sum%0xffff))
	}
	udp := make([]byte, udpSize)
	for i, v := range []uint16{src.Port(), dst.Port(), udpSize} {
		binary.BigEndian.PutUint16(udp[2*i:], v)
	}
	return slices.Concat(to, Nobody, header, udp)
}

// Measure sends frames in turn by a link of this thread's namespace, and returns the
// nanoseconds that each takes in the median burst.
func Measure(link int, frames [][]byte) (float64, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	err = errors.Join(unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: link}), unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1))
	if err != nil {
		return 0, err
	}
	messages := make([]struct {
		unix.Msghdr
		sent uint32
	}, MaxFlows)
	for i := range messages {
		frame := frames[i%len(frames)]
		messages[i].Iov = &unix.Iovec{Base: &frame[0]}
		messages[i].Iov.SetLen(len(frame))
		messages[i].SetIovlen(1)
	}
	runtime.GC()
	times := make([]float64, Packets/burst)
	for i := range times {
		start := time.Now()
		if sent, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&messages[i*burst%MaxFlows])), burst, 0, 0, 0); sent != burst {
			return 0, fmt.Errorf("sent %d frames of %d: %w", int(sent), burst, errno)
		}
		times[i] = float64(time.Since(start).Nanoseconds()) / burst
	}
	return Median(times), nil
}

// Median returns the middle one of some values.
func Median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
