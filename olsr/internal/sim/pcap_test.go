package sim

import (
	"encoding/binary"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"
)

const (
	pcapMagic              = 0xa1b2c3d4
	pcapHeader, pcapRecord = 24, 16
	linkEthernet, linkRaw  = 1, 101
)

// A datagram is a UDP payload in a recording.
type datagram struct {
	at      time.Time
	mac     [6]byte
	source  netip.Addr
	payload []byte
}

// readPcap reads Ethernet frames of unfragmented UDP without IP options.
func readPcap(t testing.TB, path string) []datagram {
	t.Helper()
	le := binary.LittleEndian
	b, err := os.ReadFile(path)
	if err != nil || le.Uint32(b) != pcapMagic || le.Uint32(b[20:]) != linkEthernet {
		t.Fatalf("%s is no recording of Ethernet: %v", path, err)
	}
	var all []datagram
	for b = b[pcapHeader:]; len(b) > 0; b = b[pcapRecord+le.Uint32(b[8:]):] {
		frame := b[pcapRecord:][:le.Uint32(b[8:])]
		d := datagram{at: time.Unix(int64(le.Uint32(b)), int64(le.Uint32(b[4:]))*1000), mac: [6]byte(frame[6:])}
		ip := frame[14:]
		if ip[0]>>4 == 4 {
			d.source, d.payload = netip.AddrFrom4([4]byte(ip[12:])), ip[28:]
		} else {
			d.source, d.payload = netip.AddrFrom16([16]byte(ip[8:])), ip[48:]
		}
		all = append(all, d)
	}
	return all
}

// writePcap records datagrams as they would go to the MANET groups.
func writePcap(t *testing.T, path string, all []datagram) {
	t.Helper()
	le, be := binary.LittleEndian, binary.BigEndian
	var b []byte
	for _, word := range []uint32{pcapMagic, 4<<16 | 2, 0, 0, 1 << 16, linkRaw} {
		b = le.AppendUint32(b, word)
	}
	for _, d := range all {
		size := uint16(8 + len(d.payload))
		ip := slices.Concat(be.AppendUint16([]byte{0x60, 0, 0, 0}, size), []byte{17, 1}, d.source.AsSlice(), netip.MustParseAddr("ff02::6d").AsSlice())
		if d.source.Is4() {
			ip = slices.Concat(be.AppendUint16([]byte{0x45, 0}, 20+size), []byte{0, 0, 0, 0, 1, 17, 0, 0}, d.source.AsSlice(), []byte{224, 0, 0, 109})
		}
		// tshark checks no checksum by default, but IPv6 forbids one of zero.
		for _, field := range []uint16{269, 269, size, 1} {
			ip = be.AppendUint16(ip, field)
		}
		ip = append(ip, d.payload...)
		for _, word := range []int{int(d.at.Unix()), d.at.Nanosecond() / 1000, len(ip), len(ip)} {
			b = le.AppendUint32(b, uint32(word))
		}
		b = append(b, ip...)
	}
	if err := os.WriteFile(path, b, 0o644); err != nil {
		t.Fatal(err)
	}
}
