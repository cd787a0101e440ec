package wire

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
)

// TextOverhead is what a run of bytes takes in a bundle beyond its length.
const TextOverhead = tlvHeader

// ReferenceSize returns the most that a part takes to make such a run its segment.
func ReferenceSize(offset uint64, stamp Stamp) int {
	return len(appendVarints(make([]byte, 0, 3*binary.MaxVarintLen64), offset, uint64(stamp), MaxMTU))
}

// A Part is what a data frame would tell one port. In a bundle, segments with
// equal bytes share them.
type Part struct {
	To       PortID
	Flags    Flags
	Epochs   Epochs
	Ack      Ack
	Segments []Segment
}

// Size returns what p takes in a bundle, without its segments.
func (p *Part) Size() int { return len(p.appendHead(make([]byte, 0, 64))) }

// Unbundle turns a bundle into the data frame that it holds for a port, and
// reports whether there is one.
func (f *Frame) Unbundle(to PortID) bool {
	i := slices.IndexFunc(f.Parts, func(p Part) bool { return p.To == to })
	if i >= 0 {
		p := f.Parts[i]
		f.Type, f.To, f.Flags, f.Epochs, f.Ack, f.Segments, f.Parts = Data, to, p.Flags, p.Epochs, p.Ack, p.Segments, nil
	}
	return i >= 0
}

func appendVarints(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

func (p *Part) appendHead(b []byte) []byte {
	b = append(be.AppendUint64(appendHeader(b, tlvPart, 0), uint64(p.To)), byte(p.Flags))
	b = appendVarints(b, p.Epochs.Sender, p.Epochs.Receiver, uint64(p.Ack.Stamp))
	if p.Ack.Stamp != 0 {
		b = appendVarints(b, p.Ack.Next, uint64(len(p.Ack.Ranges)))
		for _, r := range p.Ack.Ranges {
			b = appendVarints(b, uint64(r.Start), uint64(r.End))
		}
	}
	return b
}

// appendParts appends each part after those of its texts that are new.
func appendParts(b []byte, parts []Part) []byte {
	var texts [][]byte
	var indices []int
	for _, p := range parts {
		indices = indices[:0]
		for _, s := range p.Segments {
			i := slices.IndexFunc(texts, func(t []byte) bool { return bytes.Equal(t, s.Bytes) })
			if i < 0 {
				i, texts = len(texts), append(texts, s.Bytes)
				b = append(appendHeader(b, tlvText, len(s.Bytes)), s.Bytes...)
			}
			indices = append(indices, i)
		}
		start := len(b)
		b = p.appendHead(b)
		for i, s := range p.Segments {
			b = appendVarints(b, s.Offset, uint64(s.Stamp), uint64(indices[i]))
		}
		be.PutUint16(b[start+1:], uint16(len(b)-start-tlvHeader))
	}
	return b
}

// varints reads numbers until one is missing or out of range. It then yields zeros.
type varints struct {
	rest []byte
	bad  bool
}

func (v *varints) next(least, most uint64) uint64 {
	x, n := binary.Uvarint(v.rest)
	if n <= 0 || x < least || x > most {
		v.rest, v.bad = nil, true
		return 0
	}
	v.rest = v.rest[n:]
	return x
}

// readPart reads a part whose segments refer to texts, and reports whether it is well formed.
func readPart(value []byte, texts [][]byte) (Part, bool) {
	p := Part{To: PortID(be.Uint64(value)), Flags: Flags(value[8])}
	v := varints{rest: value[shapes[tlvPart].fixed:]}
	p.Epochs = Epochs{Sender: v.next(1, math.MaxUint64), Receiver: v.next(0, math.MaxUint64)}
	if p.Ack.Stamp = Stamp(v.next(0, math.MaxUint64)); p.Ack.Stamp != 0 {
		p.Ack.Next = v.next(0, math.MaxUint64)
		for range v.next(0, uint64(len(v.rest))) {
			p.Ack.Ranges = append(p.Ack.Ranges, Range{Start: uint32(v.next(0, math.MaxUint32)), End: uint32(v.next(0, math.MaxUint32))})
		}
	}
	for len(v.rest) > 0 {
		s := Segment{Offset: v.next(0, math.MaxInt64), Stamp: Stamp(v.next(1, math.MaxUint64))}
		i := v.next(0, math.MaxUint16)
		if i >= uint64(len(texts)) {
			return p, false
		}
		s.Bytes = texts[i]
		p.Segments = append(p.Segments, s)
	}
	return p, !v.bad && p.To != 0
}
