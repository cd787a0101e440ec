package stream

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
)

// FuzzReceiver delivers overlapping pieces of a known stream in any order, and
// then the whole of it. Each message must come out once.
func FuzzReceiver(f *testing.F) {
	f.Add([]byte{40, 10, 60, 10, 45, 20, 30, 90, 0, 3})
	f.Add([]byte{9, 1, 7, 1, 8, 1, 5, 0})
	var q queue
	var want [][]byte
	for n := range 20 {
		want = append(want, []byte("abcdefghijklmnopqrstuvwxyz")[n/4:n])
		q.push(Message{Bytes: want[n]})
	}
	whole := q.take(q.bytes)
	f.Fuzz(func(t *testing.T, pieces []byte) {
		var r Receiver
		var got [][]byte
		for piece := range slices.Chunk(append(pieces[:len(pieces)&^1:len(pieces)&^1], 0, 255), 2) {
			from := min(int(piece[0]), len(whole))
			to := min(from+int(piece[1]), len(whole))
			seg := wire.Segment{Offset: uint64(from), Stamp: 1, Bytes: bytes.Clone(whole[from:to])}
			if err := r.Receive(seg, func(m []byte) { got = append(got, m) }); err != nil {
				t.Fatal(err)
			}
			clear(seg.Bytes)
		}
		if !slices.EqualFunc(got, want, bytes.Equal) || len(r.early) > 0 {
			t.Errorf("got %q, with %v left", got, r.early)
		}
	})
}

func TestAReceiverHoldsOnlyWhatArrivedAndFitsItsWindow(t *testing.T) {
	var r Receiver
	receive := func(offset int, b ...byte) {
		if err := r.Receive(wire.Segment{Offset: uint64(offset), Stamp: 1, Bytes: b}, nil); err != nil {
			t.Fatal(err)
		}
	}
	receive(0, 1, 0, 0, 0, 'x')
	receive(5+windowBytes, 'x')
	if cap(r.message) > 64 || len(r.early) > 0 {
		t.Errorf("holds %d bytes and %v", cap(r.message), r.early)
	}
	for i := range 1000 {
		receive(10+2*i, 'x')
	}
	if len(r.early) != maxRanges {
		t.Errorf("holds %d runs", len(r.early))
	}
}

func TestAGapIsRepeatedBeforeTheTimeout(t *testing.T) {
	now := time.Unix(0, 0)
	s, r := NewSender(now), Receiver{}
	s.Push(Message{Bytes: make([]byte, 296)})
	for i := range 3 {
		if seg, _, _ := s.Next(now, 100); i != 1 {
			_ = r.Receive(seg, nil)
		}
	}
	if s.Acknowledge(now, wire.Ack{Next: 301, Stamp: 1}) {
		t.Error("believed an acknowledgement of bytes that were never sent")
	}
	s.Acknowledge(now.Add(time.Millisecond), r.Ack())
	now = now.Add(minTimeout / 2)
	s.Tick(now)
	if seg, repeat, _ := s.Next(now, 100); !repeat || seg.Offset != 100 {
		t.Errorf("sent %+v", seg)
	}
	if seg, _, ok := s.Next(now, 100); ok {
		t.Errorf("also sent %+v", seg)
	}
}

func TestPiecesMayNotAddUpBeyondTheLongestMessage(t *testing.T) {
	var r Receiver
	piece := append([]byte{0x80, 1, 0, 0}, make([]byte, 1<<16)...)
	for i := range MaxMessage>>16 + 1 {
		err := r.Receive(wire.Segment{Offset: r.next, Stamp: 1, Bytes: piece}, nil)
		if (err != nil) != (i == MaxMessage>>16) {
			t.Fatalf("piece %d: %v", i, err)
		}
	}
}
