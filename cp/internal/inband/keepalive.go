package inband

import (
	"encoding/binary"
	"time"
)

// The bounds of the time between keep-alives.
const (
	MinHello = 5 * time.Millisecond
	MaxHello = time.Minute
)

// A KeepAlive is the payload of a KindKeepAlive frame: the interval in milliseconds,
// in two bytes, and a byte of flags.
type KeepAlive struct {
	Interval time.Duration
	// Deaf says that the sender has stopped hearing keep-alives on this link, so that
	// both ends give up a link that fails one way.
	Deaf bool
}

// Marshal returns the payload.
func (k KeepAlive) Marshal() []byte {
	var flags byte
	if k.Deaf {
		flags = 1
	}
	return append(binary.BigEndian.AppendUint16(nil, uint16(k.Interval.Milliseconds())), flags)
}

// ParseKeepAlive reads a payload, and ignores whatever a later version may add.
func ParseKeepAlive(b []byte) (KeepAlive, bool) {
	if len(b) < 3 {
		return KeepAlive{}, false
	}
	k := KeepAlive{Interval: time.Duration(binary.BigEndian.Uint16(b)) * time.Millisecond, Deaf: b[2]&1 != 0}
	return k, k.Interval >= MinHello && k.Interval <= MaxHello
}
