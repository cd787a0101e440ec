package lab_test

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/mdlayher/packet"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
)

// A station sends and hears test frames on a router's radio.
type station struct {
	t    *testing.T
	conn *packet.Conn
}

func stationOn(t *testing.T, l *lab.Lab, router string) station {
	return station{t, labtest.Listen(t, l, router, packet.Datagram, 0x9000)}
}

func (s station) send(mark byte, size int) {
	frame := make([]byte, size)
	frame[0] = mark
	_, err := s.conn.WriteTo(frame, &packet.Addr{HardwareAddr: net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}})
	must(s.t, err)
}

// next returns the mark of the next frame, or 0 if none comes in time.
func (s station) next(wait time.Duration) byte {
	must(s.t, s.conn.SetReadDeadline(time.Now().Add(wait)))
	var mark [1]byte
	_, _, _ = s.conn.ReadFrom(mark[:]) // A timeout leaves 0.
	return mark[0]
}

// count returns how many frames with a mark come before one with the mark end, which the
// sender repeats until it gets through.
func (s station) count(mark, end byte, from station) (n int) {
	for range 1000 {
		switch s.next(50 * time.Millisecond) {
		case mark:
			n++
		case 0:
			from.send(end, 1)
		case end:
			return n
		}
	}
	s.t.Fatal("no frame gets through")
	return 0
}

func upOnMedium(t *testing.T, m lab.Medium) (l *lab.Lab, r1, r2, r3 station) {
	l = labtest.Up(t, "line:3", lab.Settings{Planes: []string{"static"}, Hello: time.Second, Medium: &m})
	return l, stationOn(t, l, "r1"), stationOn(t, l, "r2"), stationOn(t, l, "r3")
}

func TestMediumReachesOnlyThoseInRange(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		l, r1, r2, r3 := upOnMedium(t, lab.Medium{})
		hears := func(s station, want byte) {
			t.Helper()
			if got := s.next(patience); got != want {
				t.Fatalf("heard frame %d, want %d", got, want)
			}
		}
		r1.send(1, 1)
		hears(r2, 1)
		r2.send(2, 1)
		hears(r1, 2)
		hears(r3, 2)

		_, err := l.Cut(lab.Span{A: "r3", B: "r2"})
		must(t, err)
		r3.send(3, 1)
		r2.send(4, 1)
		hears(r1, 4)
		_, err = l.Mend(lab.Span{A: "r2", B: "r3"})
		must(t, err)
		r3.send(5, 1)
		hears(r2, 5)
		r2.send(6, 1)
		hears(r3, 6)

		must(t, l.Down())
		labtest.AssertNothingLeft(t)
	})
}

func TestMediumLosesItsShare(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		_, r1, r2, _ := upOnMedium(t, lab.Medium{Loss: 0.3})
		heard := 0
		for round := range byte(5) {
			for range 100 {
				r1.send(1, 1)
			}
			heard += r2.count(1, 2+round, r1)
		}
		// That is six standard deviations to each side of 350.
		if heard < 288 || heard > 412 {
			t.Errorf("%d of 500 frames arrived", heard)
		}
	})
}

func TestMediumHasOneRateForAll(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		const rate, size, frames = 64_000, 1000, 3
		l, r1, r2, r3 := upOnMedium(t, lab.Medium{Rate: rate})
		// The agents' messages would take room in the queue.
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		must(t, l.AwaitSilence(ctx))
		start := time.Now()
		for range frames {
			r1.send(1, size)
			r3.send(1, size)
		}
		for range 2 * frames {
			if r2.next(patience) != 1 {
				t.Fatal("a frame that fits the queue was lost")
			}
		}
		// The bucket starts with less than two frames in it.
		if took, least := time.Since(start), (2*frames-2)*size*8*time.Second/rate; took < least {
			t.Errorf("the frames took %v, and need %v at this rate", took, least)
		}
	})
}

func TestParseBitRate(t *testing.T) {
	for text, want := range map[string]lab.BitRate{
		"64kbit": 64_000, "64k": 64_000, "1.5Mbit/s": 1_500_000, "9600": 9600, "1 gbit": 1e9,
		"": 0, "k": 0, "fast": 0, "-64kbit": 0, "NaN": 0, "64kbps": 0, "1bit": 0, "11gbit": 0,
	} {
		if got, err := lab.ParseBitRate(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q gave %d, %v", text, got, err)
		}
	}
}
