package stream

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/magnalium/magnalium/flood/internal/wire"
)

// ErrTooLong means that the stream announced a message beyond MaxMessage.
var ErrTooLong = errors.New("message too long")

// A Receiver puts segments back together. The zero value is ready for use.
type Receiver struct {
	next  uint64
	stamp wire.Stamp
	// early is sorted, and its runs neither touch nor overlap.
	early []run

	length    [lengthLen]byte
	lengthGot int
	// message is the record that is being read, and pieces those that came of a message.
	message, pieces []byte
}

type run struct {
	offset uint64
	bytes  []byte
}

func (r run) end() uint64 { return r.offset + uint64(len(r.bytes)) }

// Receive takes a segment, which it does not retain, and gives deliver each
// message that is now whole. After an error the stream is of no further use.
func (r *Receiver) Receive(s wire.Segment, deliver func([]byte)) error {
	r.stamp = max(r.stamp, s.Stamp)
	in := run{s.Offset, s.Bytes}
	if len(in.bytes) == 0 || in.end() > r.next+windowBytes {
		return nil
	}
	if in.offset > r.next {
		r.keep(in)
		return nil
	}
	for {
		if in.end() > r.next {
			fresh := in.bytes[r.next-in.offset:]
			r.next = in.end()
			if err := r.split(fresh, deliver); err != nil {
				return err
			}
		}
		if len(r.early) == 0 || r.early[0].offset > r.next {
			return nil
		}
		in = r.early[0]
		r.early = slices.Delete(r.early, 0, 1)
	}
}

// keep stores a run that came early, joined with those that it touches.
func (r *Receiver) keep(in run) {
	first := 0
	for first < len(r.early) && r.early[first].end() < in.offset {
		first++
	}
	last := first
	for last < len(r.early) && r.early[last].offset <= in.end() {
		last++
	}
	if first == last && len(r.early) == maxRanges {
		return
	}
	joined := run{offset: in.offset}
	if first < last && r.early[first].offset <= in.offset {
		joined = r.early[first]
	}
	joined.extend(in)
	if first < last {
		joined.extend(r.early[last-1])
	}
	r.early = slices.Replace(r.early, first, last, joined)
}

// extend appends whatever of next lies beyond r. There is no gap between them.
func (r *run) extend(next run) {
	if next.end() > r.end() {
		r.bytes = append(r.bytes, next.bytes[r.end()-next.offset:]...)
	}
}

// split cuts bytes that are in order into messages. A message's memory grows
// with what arrives, not with what its length claims.
func (r *Receiver) split(b []byte, deliver func([]byte)) error {
	for len(b) > 0 {
		n := copy(r.length[r.lengthGot:], b)
		r.lengthGot, b = r.lengthGot+n, b[n:]
		if r.lengthGot < lengthLen {
			break
		}
		word := binary.BigEndian.Uint32(r.length[:])
		marks, length := word&(morePieces|lastPiece), int(word&^(morePieces|lastPiece))
		if length > MaxMessage || marks != 0 && len(r.pieces)+length > MaxMessage {
			return ErrTooLong
		}
		n = min(length-len(r.message), len(b))
		if r.message, b = append(r.message, b[:n]...), b[n:]; len(r.message) < length {
			break
		}
		switch marks {
		case 0:
			deliver(r.message)
		case lastPiece:
			deliver(append(r.pieces, r.message...))
			r.pieces = nil
		default:
			r.pieces = append(r.pieces, r.message...)
		}
		r.message, r.lengthGot = nil, 0
	}
	return nil
}

// Ack describes what has arrived.
func (r *Receiver) Ack() wire.Ack {
	ack := wire.Ack{Next: r.next, Stamp: r.stamp}
	for _, e := range r.early {
		ack.Ranges = append(ack.Ranges, wire.Range{Start: uint32(e.offset - r.next), End: uint32(e.end() - r.next)})
	}
	return ack
}
