// Package metric is the link metric of RFC 7181, and its twelve-bit form.
package metric

import "math/bits"

// A Link is the cost of one link in one direction.
type Link uint32

// The range of section 5.6.1.
const (
	Unknown Link = 0
	Minimum Link = 1
	Maximum Link = 1<<24 - 256
)

// A Path is a sum of link metrics.
type Path uint64

// Decode returns the metric in the low twelve bits of code (section 6.2).
func Decode(code uint16) Link { return (257+Link(code&0xff))<<(code>>8&0xf) - 256 }

// Code returns the code of the least metric that has one and is not less than m,
// or else of the nearest.
func (m Link) Code() uint16 {
	v := uint32(min(max(m, Minimum), Maximum)) + 255
	exponent := bits.Len32(v) - 9
	return uint16(exponent)<<8 | uint16(v>>exponent-256)
}

// Rounded returns m as other routers will read it.
func (m Link) Rounded() Link { return Decode(m.Code()) }

// Least returns the lower of two metrics, where Unknown is above all others.
func Least(a, b Link) Link {
	if a == Unknown || b == Unknown {
		return max(a, b)
	}
	return min(a, b)
}
