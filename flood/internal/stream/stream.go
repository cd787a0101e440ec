// Package stream carries messages in order and exactly once over segments that
// may be lost, repeated or reordered.
//
// The stream is one of bytes, in which each message follows its length. So a
// segment can be cut again when the MTU shrinks, and small messages share one.
// Offsets have 64 bits and never wrap.
package stream

const (
	// MaxMessage is the length of the longest message.
	MaxMessage = 16 << 20
	// MaxQueued bounds the memory that a sender's waiting messages hold.
	MaxQueued = 128 << 20

	// windowBytes and windowSegments bound what is sent beyond the first byte
	// that is missing. A full window fits a socket's default buffer.
	windowBytes    = 128 << 10
	windowSegments = 64
	// maxRanges is the most gaps that a full window can have.
	maxRanges = windowSegments / 2
	lengthLen = 4

	// A message may be sent in pieces of pieceLen, whose lengths are marked. Whole
	// messages may come between them.
	pieceLen   = 256
	morePieces = 1 << 31
	lastPiece  = 1 << 30
)
