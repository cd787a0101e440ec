package stream

import (
	"cmp"
	"encoding/binary"
)

// slotCost is charged for each waiting record, so that empty ones count too.
const slotCost = 32

// A Message is something to send. The sender does not copy its bytes.
type Message struct {
	Bytes []byte
	// ID rises with each message. Senders that are given the same bytes under the
	// same ID can keep in step.
	ID uint64
	// Urgent messages overtake the others that have not begun.
	Urgent bool
	// Pieces lets urgent messages overtake most of this one even once it has begun.
	// The receiver must be known to understand that.
	Pieces bool
}

// A Place is a position among the messages, comparable between senders.
type Place struct {
	record recordID
	taken  int
}

// Compare orders places as their messages were given.
func (p Place) Compare(q Place) int {
	return cmp.Or(cmp.Compare(p.record.message, q.record.message), cmp.Compare(p.record.piece, q.record.piece), cmp.Compare(p.taken, q.taken))
}

// A recordID has piece 0 for a whole message.
type recordID struct {
	message uint64
	piece   uint32
}

// A record is a message or a piece of one. In the stream it follows its length.
type record struct {
	id    recordID
	marks uint32
	bytes []byte
}

func (r *record) size() int { return lengthLen + len(r.bytes) }

// A queue holds records by reference until their bytes are cut into segments.
type queue struct {
	// front holds the record that has begun and the urgent ones, and back the rest.
	front, back []record
	// taken counts the bytes read of the first record, its length included.
	taken int
	// bytes counts those that are left to read, and urgent those up to the end of
	// the last urgent record.
	bytes, urgent int
}

func (q *queue) len() int { return len(q.front) + len(q.back) }

func (q *queue) at(i int) *record {
	if i < len(q.front) {
		return &q.front[i]
	}
	return &q.back[i-len(q.front)]
}

func (q *queue) push(m Message) bool {
	if len(m.Bytes) > MaxMessage || q.bytes+len(m.Bytes)+slotCost*q.len() > MaxQueued {
		return false
	}
	r := record{id: recordID{message: m.ID}, bytes: m.Bytes}
	if m.Urgent {
		if q.urgent == 0 && len(q.front) > 0 {
			q.urgent = q.front[0].size() - q.taken
		}
		q.front, q.bytes, q.urgent = append(q.front, r), q.bytes+r.size(), q.urgent+r.size()
		return true
	}
	for m.Pieces && len(r.bytes) > pieceLen {
		r.id.piece++
		q.back, q.bytes = append(q.back, record{r.id, morePieces, r.bytes[:pieceLen]}), q.bytes+lengthLen+pieceLen
		r.marks, r.bytes = lastPiece, r.bytes[pieceLen:]
	}
	if r.marks == lastPiece {
		r.id.piece++
	}
	q.back, q.bytes = append(q.back, r), q.bytes+r.size()
	return true
}

// take removes and returns the next n bytes, of which there must be enough.
func (q *queue) take(n int) []byte {
	out := make([]byte, n)
	q.bytes, q.urgent = q.bytes-n, max(q.urgent-n, 0)
	for rest := out; len(rest) > 0; {
		r := q.at(0)
		if q.taken < lengthLen {
			var length [lengthLen]byte
			binary.BigEndian.PutUint32(length[:], r.marks|uint32(len(r.bytes)))
			n = copy(rest, length[q.taken:])
		} else {
			n = copy(rest, r.bytes[q.taken-lengthLen:])
		}
		if rest, q.taken = rest[n:], q.taken+n; q.taken == r.size() {
			q.pop()
			q.taken = 0
		}
	}
	if q.bytes == 0 {
		q.front, q.back = nil, nil
	} else if q.taken > 0 && len(q.front) == 0 {
		begun := q.pop()
		q.front = append(q.front, begun)
	}
	return out
}

func (q *queue) pop() record {
	list := &q.front
	if len(q.front) == 0 {
		list = &q.back
	}
	r := (*list)[0]
	(*list)[0] = record{}
	*list = (*list)[1:]
	return r
}

// Common returns how many of their next bytes, up to limit, senders at one place
// have in common. It stops short at any of the other places, from which a larger
// group can go on.
func Common(group []*Sender, others []Place, limit int) int {
	first := &group[0].queue
	n, from := 0, first.taken
	for i := 0; i < first.len() && n < limit; i, from = i+1, 0 {
		r := first.at(i)
		for _, s := range group[1:] {
			if i >= s.queue.len() || s.queue.at(i).id != r.id {
				return n
			}
		}
		to := r.size()
		for _, p := range others {
			if p.record == r.id && n+p.taken-from > 0 && p.taken >= from {
				to = min(to, p.taken)
			}
		}
		if n += to - from; to < r.size() {
			break
		}
	}
	return min(n, limit)
}
