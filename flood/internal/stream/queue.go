package stream

import "encoding/binary"

// slotCost is charged for each waiting message, so that empty ones count too.
const slotCost = 32

// A queue holds messages by reference until their bytes are cut into segments.
type queue struct {
	messages [][]byte
	// taken counts the bytes read of the first message, its length included.
	taken int
	// bytes counts those that are left to read.
	bytes int
}

func (q *queue) push(msg []byte) bool {
	if len(msg) > MaxMessage || q.bytes+len(msg)+slotCost*len(q.messages) > MaxQueued {
		return false
	}
	q.messages = append(q.messages, msg)
	q.bytes += lengthLen + len(msg)
	return true
}

// take removes and returns the next n bytes, of which there must be enough.
func (q *queue) take(n int) []byte {
	out := make([]byte, n)
	q.bytes -= n
	for rest := out; len(rest) > 0; {
		msg := q.messages[0]
		if q.taken < lengthLen {
			var length [lengthLen]byte
			binary.BigEndian.PutUint32(length[:], uint32(len(msg)))
			n = copy(rest, length[q.taken:])
		} else {
			n = copy(rest, msg[q.taken-lengthLen:])
		}
		rest, q.taken = rest[n:], q.taken+n
		if q.taken == lengthLen+len(msg) {
			q.messages[0] = nil
			q.messages, q.taken = q.messages[1:], 0
		}
	}
	if q.bytes == 0 {
		q.messages = nil
	}
	return out
}
