package openflow

import (
	"bytes"
	"encoding/binary"
	"time"
	"unsafe"
)

// A coder moves values to or from the wire. When writing it only reads the
// values that it is shown. After a failure it reads nothing more.
type coder struct {
	// buf is what is still to be read, or what has been written.
	buf     []byte
	reading bool
	// badLength is the failure for a wrong length in the structure at hand.
	badLength Code
	err       error
}

func (c *coder) fail(code Code) {
	if c.err == nil {
		c.err = code
	}
	if c.reading {
		c.buf = nil
	}
}

// take returns the next n bytes, or nil after failing.
func (c *coder) take(n int) []byte {
	if c.err != nil || n < 0 || n > len(c.buf) {
		c.fail(c.badLength)
		return nil
	}
	taken := c.buf[:n]
	c.buf = c.buf[n:]
	return taken
}

// fixed codes exactly len(b) bytes.
func (c *coder) fixed(b []byte) {
	if c.reading {
		copy(b, c.take(len(b)))
	} else {
		c.buf = append(c.buf, b...)
	}
}

func (c *coder) pad(n int) {
	if c.reading {
		c.take(n)
	} else {
		c.buf = append(c.buf, make([]byte, n)...)
	}
}

// rest codes all that is left of the structure at hand.
func (c *coder) rest(b *[]byte) {
	if c.reading {
		*b = append([]byte(nil), c.take(len(c.buf))...)
	} else {
		c.fixed(*b)
	}
}

// text codes a string in size bytes, of which at least the last is zero.
func (c *coder) text(s *string, size int) {
	if c.reading {
		b, _, _ := bytes.Cut(c.take(size), []byte{0})
		*s = string(b[:min(len(b), size-1)])
		return
	}
	n := min(len(*s), size-1)
	c.buf = append(c.buf, (*s)[:n]...)
	c.pad(size - n)
}

func (c *coder) duration(d *time.Duration) {
	seconds, nanoseconds := uint32(*d/time.Second), uint32(*d%time.Second)
	numbers(c, &seconds, &nanoseconds)
	if c.reading {
		*d = time.Duration(seconds)*time.Second + time.Duration(nanoseconds)
	}
}

// mark returns a position from which since measures.
func (c *coder) mark() int { return len(c.buf) }

func (c *coder) since(mark int) int { return max(len(c.buf)-mark, mark-len(c.buf)) }

// align pads to a multiple of eight bytes from mark.
func (c *coder) align(mark int) { c.pad(-c.since(mark) & 7) }

// within has body read exactly the next n bytes.
func (c *coder) within(n int, badLength Code, body func()) {
	outer := c.badLength
	c.badLength = badLength
	inner := c.take(n)
	after := c.buf
	c.buf = inner
	body()
	if len(c.buf) > 0 {
		c.fail(badLength)
	}
	if c.badLength = outer; c.err == nil {
		c.buf = after
	}
}

// sized codes a 16-bit length and then body. The length also counts itself and
// the given number of bytes before it.
func (c *coder) sized(before int, badLength Code, body func()) {
	at := c.mark()
	var length uint16
	numbers(c, &length)
	if c.reading {
		c.within(int(length)-before-2, badLength, body)
		return
	}
	body()
	binary.BigEndian.PutUint16(c.buf[at:], uint16(before+c.since(at)))
}

type unsigned interface {
	~uint8 | ~uint16 | ~uint32 | ~uint64
}

// numbers codes integers of one type, in network order.
func numbers[T unsigned](c *coder, values ...*T) {
	size := int(unsafe.Sizeof(T(0)))
	for _, v := range values {
		if c.reading {
			*v = T(bigEndian(c.take(size)))
		} else {
			c.buf = appendBigEndian(c.buf, uint64(*v), size)
		}
	}
}

func bigEndian(b []byte) (v uint64) {
	for _, x := range b {
		v = v<<8 | uint64(x)
	}
	return v
}

func appendBigEndian(b []byte, v uint64, size int) []byte {
	for shift := 8 * (size - 1); shift >= 0; shift -= 8 {
		b = append(b, byte(v>>shift))
	}
	return b
}

// list codes items up to the end of the structure at hand.
func list[T any](c *coder, items *[]T, code func(T, *coder) T) {
	if !c.reading {
		for _, item := range *items {
			code(item, c)
		}
		return
	}
	for len(c.buf) > 0 && c.err == nil {
		var zero T
		*items = append(*items, code(zero, c))
	}
}

// byKind indexes the zero values of a family of types by their numbers on the wire.
func byKind[T any, K comparable](kind func(T) K, all ...T) map[K]T {
	index := make(map[K]T, len(all))
	for _, v := range all {
		index[kind(v)] = v
	}
	return index
}

// tagged codes one of a family of types, whose number and length come first.
func tagged[T any](c *coder, v T, family map[uint16]T, number func(T) uint16, code func(T, *coder) T, unknown, badLength Code) T {
	var n uint16
	if !c.reading {
		n = number(v)
	}
	start := c.mark()
	numbers(c, &n)
	if c.reading {
		var known bool
		if v, known = family[n]; !known {
			c.fail(unknown)
			return v
		}
	}
	c.sized(2, badLength, func() { v = code(v, c) })
	if c.since(start)%8 != 0 {
		c.fail(badLength)
	}
	return v
}
