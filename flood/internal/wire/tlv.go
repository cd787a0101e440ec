package wire

import (
	"math"
	"net/netip"
	"time"
)

const (
	tlvHeader     = 3
	segmentHeader = 16
)

type tlvType uint8

const (
	tlvTo tlvType = 1 + iota
	tlvBeacon
	tlvHeard
	tlvFlags
	tlvChallenge
	tlvEcho
	tlvLink4
	tlvLink6
	tlvRouter4
	tlvRouter6
	tlvEpochs
	tlvAck
	tlvSegment
	tlvReports
	tlvText
	tlvPart
)

// shapes gives the length of each value's fixed part, and of the items that
// follow it. Where there are no items, a reader ignores what follows.
var shapes = [...]struct{ fixed, item int }{
	tlvTo: {8, 0}, tlvBeacon: {22, 0}, tlvHeard: {0, 8}, tlvFlags: {1, 0},
	tlvChallenge: {8, 0}, tlvEcho: {8, 0},
	tlvLink4: {0, 4}, tlvLink6: {0, 16}, tlvRouter4: {0, 4}, tlvRouter6: {0, 16},
	tlvEpochs: {16, 0}, tlvAck: {16, 8}, tlvSegment: {segmentHeader, 1},
	tlvReports: {0, 1}, tlvText: {0, 1}, tlvPart: {9, 1},
}

func appendHeader(b []byte, t tlvType, items int) []byte {
	return be.AppendUint16(append(b, byte(t)), uint16(shapes[t].fixed+items*shapes[t].item))
}

func appendWord(b []byte, t tlvType, v uint64) []byte {
	if v == 0 {
		return b
	}
	return be.AppendUint64(appendHeader(b, t, 0), v)
}

// appendAddrs appends those of addrs that are of t's family.
func appendAddrs(b []byte, t tlvType, addrs []netip.Addr) []byte {
	var value []byte
	for _, a := range addrs {
		if a.BitLen() == 8*shapes[t].item {
			value = append(value, a.AsSlice()...)
		}
	}
	if len(value) == 0 {
		return b
	}
	return append(appendHeader(b, t, len(value)/shapes[t].item), value...)
}

func appendTLVs(b []byte, f *Frame) []byte {
	b = appendWord(b, tlvTo, uint64(f.To))
	if f.Beacon != (Beacon{}) {
		b = be.AppendUint64(appendHeader(b, tlvBeacon, 0), f.Beacon.Incarnation)
		b = be.AppendUint32(b, uint32(f.Beacon.Interval.Microseconds()))
		b = be.AppendUint32(b, f.Beacon.Seq)
		b = be.AppendUint32(b, f.Beacon.Revision)
		b = be.AppendUint16(b, f.Beacon.MTU)
	}
	if len(f.Heard) > 0 {
		b = appendHeader(b, tlvHeard, len(f.Heard))
		for _, id := range f.Heard {
			b = be.AppendUint64(b, uint64(id))
		}
	}
	if f.Flags != 0 {
		b = append(appendHeader(b, tlvFlags, 0), byte(f.Flags))
	}
	b = appendWord(b, tlvChallenge, uint64(f.Challenge))
	b = appendWord(b, tlvEcho, uint64(f.Echo))
	b = appendAddrs(b, tlvLink4, f.LinkAddrs)
	b = appendAddrs(b, tlvLink6, f.LinkAddrs)
	b = appendAddrs(b, tlvRouter4, f.RouterAddrs)
	b = appendAddrs(b, tlvRouter6, f.RouterAddrs)
	if f.Epochs != (Epochs{}) {
		b = be.AppendUint64(appendHeader(b, tlvEpochs, 0), f.Epochs.Sender)
		b = be.AppendUint64(b, f.Epochs.Receiver)
	}
	if f.Ack.Stamp != 0 {
		b = be.AppendUint64(appendHeader(b, tlvAck, len(f.Ack.Ranges)), f.Ack.Next)
		b = be.AppendUint64(b, uint64(f.Ack.Stamp))
		for _, r := range f.Ack.Ranges {
			b = be.AppendUint32(be.AppendUint32(b, r.Start), r.End)
		}
	}
	for _, s := range f.Segments {
		b = be.AppendUint64(appendHeader(b, tlvSegment, len(s.Bytes)), s.Offset)
		b = append(be.AppendUint64(b, uint64(s.Stamp)), s.Bytes...)
	}
	if len(f.Reports) > 0 {
		b = appendHeader(b, tlvReports, len(f.Reports))
		for _, r := range f.Reports {
			b = append(b, r.encode())
		}
	}
	return appendParts(b, f.Parts)
}

// readTLVs fills f from b, and reports whether b was well formed.
func readTLVs(f *Frame, b []byte) bool {
	var texts [][]byte
	for len(b) > 0 {
		if len(b) < tlvHeader {
			return false
		}
		t, end := tlvType(b[0]), tlvHeader+int(be.Uint16(b[1:]))
		if end > len(b) {
			return false
		}
		if int(t) < len(shapes) && !readValue(f, t, b[tlvHeader:end], &texts) {
			return false
		}
		b = b[end:]
	}
	return true
}

func readValue(f *Frame, t tlvType, v []byte, texts *[][]byte) bool {
	shape := shapes[t]
	if len(v) < shape.fixed || shape.item > 0 && (len(v)-shape.fixed)%shape.item != 0 {
		return false
	}
	switch t {
	case tlvTo:
		f.To = PortID(be.Uint64(v))
	case tlvBeacon:
		f.Beacon = Beacon{
			Incarnation: be.Uint64(v),
			Interval:    time.Duration(be.Uint32(v[8:])) * time.Microsecond,
			Seq:         be.Uint32(v[12:]),
			Revision:    be.Uint32(v[16:]),
			MTU:         be.Uint16(v[20:]),
		}
		return f.Beacon.Interval >= MinInterval && f.Beacon.Interval <= MaxInterval && f.Beacon.MTU >= MinMTU
	case tlvHeard:
		for ; len(v) > 0; v = v[shape.item:] {
			f.Heard = append(f.Heard, PortID(be.Uint64(v)))
		}
	case tlvFlags:
		f.Flags = Flags(v[0])
	case tlvChallenge:
		f.Challenge = Nonce(be.Uint64(v))
	case tlvEcho:
		f.Echo = Nonce(be.Uint64(v))
	case tlvLink4, tlvLink6:
		f.LinkAddrs = readAddrs(f.LinkAddrs, v, shape.item)
	case tlvRouter4, tlvRouter6:
		f.RouterAddrs = readAddrs(f.RouterAddrs, v, shape.item)
	case tlvEpochs:
		f.Epochs = Epochs{Sender: be.Uint64(v), Receiver: be.Uint64(v[8:])}
		return f.Epochs.Sender != 0
	case tlvAck:
		f.Ack = Ack{Next: be.Uint64(v), Stamp: Stamp(be.Uint64(v[8:]))}
		for v = v[shape.fixed:]; len(v) > 0; v = v[shape.item:] {
			f.Ack.Ranges = append(f.Ack.Ranges, Range{Start: be.Uint32(v), End: be.Uint32(v[4:])})
		}
		return f.Ack.Stamp != 0
	case tlvSegment:
		s := Segment{Offset: be.Uint64(v), Stamp: Stamp(be.Uint64(v[8:])), Bytes: v[shape.fixed:]}
		f.Segments = append(f.Segments, s)
		return s.Stamp != 0 && s.Offset <= math.MaxInt64
	case tlvReports:
		for _, b := range v {
			f.Reports = append(f.Reports, decodeReport(b))
		}
	case tlvText:
		*texts = append(*texts, v)
	case tlvPart:
		p, ok := readPart(v, *texts)
		f.Parts = append(f.Parts, p)
		return ok
	}
	return true
}

func readAddrs(addrs []netip.Addr, v []byte, size int) []netip.Addr {
	for ; len(v) > 0; v = v[size:] {
		a, _ := netip.AddrFromSlice(v[:size])
		addrs = append(addrs, a)
	}
	return addrs
}
