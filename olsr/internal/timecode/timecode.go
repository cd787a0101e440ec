// Package timecode is the one-byte representation of time of RFC 5497.
package timecode

import (
	"sort"
	"time"
)

// Decode returns the time that a code stands for, with C as 1/1024 s.
func Decode(code uint8) time.Duration {
	eighths := int64(8+code&7) << (code >> 3)
	// This is a second divided by 8 × 1024, with the common factor taken out.
	return time.Duration(eighths * 1953125 / 16)
}

// Encode returns the code of the shortest time not less than d, or the longest.
func Encode(d time.Duration) uint8 {
	return uint8(sort.Search(0xff, func(code int) bool { return Decode(uint8(code)) >= d }))
}

// Select returns the time that a time TLV's value gives to a router so many hops
// from the originator (section 6). It fails if the value is no list of times.
func Select(value []byte, hops int) (time.Duration, bool) {
	if len(value)%2 == 0 {
		return 0, false
	}
	for len(value) > 1 && hops > int(value[1]) {
		value = value[2:]
	}
	return Decode(value[0]), true
}
