package datapath

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/headerspace"
)

const (
	// sampleEvery is the most time between ticks while the switch is Sampling.
	sampleEvery = 250 * time.Millisecond
	// maxSightings bounds each of the two generations of sightings.
	maxSightings = 2048
)

// A tuple is the five fields of a data packet.
type tuple struct {
	src, dst     netip.Addr
	proto        headerspace.Proto
	sport, dport uint16
}

// sightings remember when the latest kinds of data packet were last seen.
type sightings struct{ young, old map[tuple]time.Time }

// Sampling reports whether some data flow has an idle timeout. The owner should then
// call Sample before each Tick, for the packets that have crossed the ports since the last.
func (s *Switch) Sampling() bool { return s.table.idleData > 0 }

// Sample notes the start of a frame that the kernel has received or sent.
func (s *Switch) Sample(now time.Time, frame []byte) {
	t, ok := tupleOf(frame)
	if !ok || s.config.InBand() && t.proto == headerspace.TCP &&
		(netip.AddrPortFrom(t.src, t.sport) == s.config.Controller || netip.AddrPortFrom(t.dst, t.dport) == s.config.Controller) {
		return
	}
	if s.seen.young == nil || len(s.seen.young) == maxSightings {
		s.seen = sightings{young: map[tuple]time.Time{}, old: s.seen.young}
	}
	s.seen.young[t] = now
}

// tupleOf does not look past IPv6 extension headers.
func tupleOf(frame []byte) (t tuple, ok bool) {
	if len(frame) < ipAt+20 {
		return t, false
	}
	ip, header := frame[ipAt:], 0
	switch etherType := openflow.EtherType(binary.BigEndian.Uint16(frame[12:])); {
	case etherType == openflow.EtherIPv4:
		t = tuple{src: netip.AddrFrom4([4]byte(ip[12:])), dst: netip.AddrFrom4([4]byte(ip[16:])), proto: headerspace.Proto(ip[9])}
		if laterFragment := binary.BigEndian.Uint16(ip[6:])&0x1fff != 0; laterFragment {
			return t, true
		}
		header = 4 * int(ip[0]&15)
	case etherType == openflow.EtherIPv6 && len(ip) >= 40:
		t = tuple{src: netip.AddrFrom16([16]byte(ip[8:])), dst: netip.AddrFrom16([16]byte(ip[24:])), proto: headerspace.Proto(ip[6])}
		header = 40
	default:
		return t, false
	}
	if t.proto.HasPorts() && len(ip) >= header+4 {
		t.sport, t.dport = binary.BigEndian.Uint16(ip[header:]), binary.BigEndian.Uint16(ip[header+2:])
	}
	return t, true
}

func (t tuple) in(m headerspace.Match) bool {
	within := func(port uint16, r headerspace.Ports) bool {
		return r == headerspace.Ports{} || r.First <= port && port <= r.Last
	}
	return m.Dst.Contains(t.dst) && (!m.Src.IsValid() || m.Src.Contains(t.src)) &&
		(m.Proto == 0 || m.Proto == t.proto) && within(t.sport, m.SPort) && within(t.dport, m.DPort)
}

// lastUsed is when a flow last had a packet, as far as is known. A data flow is given
// every sighting that it matches, even if a higher priority took that packet.
func (s *Switch) lastUsed(f *flow) time.Time {
	used := f.added
	if f.runs != nil {
		used = f.runs.used
	}
	if !f.idleData() {
		return used
	}
	for _, key := range f.keys() {
		for _, generation := range [...]map[tuple]time.Time{s.seen.young, s.seen.old} {
			for t, at := range generation {
				if at.After(used) && t.in(key.Match) {
					used = at
				}
			}
		}
	}
	return used
}
