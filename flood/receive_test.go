package flood

import (
	"bytes"
	"fmt"
	"reflect"
	"testing"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
)

// harmless gives r a frame, checks that no row or session changes, and returns
// the reasons under which it was counted.
func (w *network) harmless(r *router, link ident.IfIndex, frame []byte) Counters {
	w.t.Helper()
	rows := r.Neighbors(w.now)
	r.counters, r.events = Counters{}, nil
	r.Receive(w.now, link, frame)
	counted := r.Counters()
	w.drain(r)
	if after := r.Neighbors(w.now); !reflect.DeepEqual(rows, after) || len(r.events) > 0 {
		w.t.Fatalf("frame %x turned %+v into %+v, with events %v", frame, rows, after, r.events)
	}
	counted.Received, counted.ReceivedBytes = 0, 0
	return counted
}

// forge returns a data frame as the next from r to its neighbour on link 1, after edit.
func forge(r *router, edit func(*wire.Frame)) []byte {
	p := r.ports[0]
	a := p.live[0]
	p.counter++
	f := wire.Frame{Dst: a.mac, Src: p.mac, Type: wire.Data, Name: r.name, From: p.id, Counter: p.counter, To: a.id, Epochs: a.peer.epochs()}
	edit(&f)
	return r.codec.Encode(&f)
}

func TestBadFramesAreCountedAndHarmless(t *testing.T) {
	w, a, b := pair(t, 2)
	good := forge(a, func(*wire.Frame) {})
	with := func(i int, v byte) []byte {
		frame := bytes.Clone(good)
		frame[i] = v
		return frame
	}
	for _, c := range []struct {
		name  string
		link  ident.IfIndex
		frame []byte
		want  Counters
	}{
		{"empty", 1, nil, Counters{Truncated: 1}},
		{"cut short", 1, good[:len(good)-1], Counters{Truncated: 1}},
		{"other source", 1, with(7, 0xee), Counters{Unauthenticated: 1}},
		{"other counter", 1, with(30, 0x11), Counters{Unauthenticated: 1}},
		{"next version", 1, with(14, 2), Counters{UnknownVersion: 1}},
		{"length too small", 1, with(17, 3), Counters{Malformed: 1}},
		{"next type", 1, forge(a, func(f *wire.Frame) { f.Type = 9 }), Counters{UnknownType: 1}},
		{"no epochs", 1, forge(a, func(f *wire.Frame) { f.Epochs = wire.Epochs{} }), Counters{Malformed: 1}},
		{"bad name", 1, forge(a, func(f *wire.Frame) { f.Name = "a\n" }), Counters{Malformed: 1}},
		{"other link", 2, good, Counters{Misdirected: 1}},
		{"unknown link", 7, good, Counters{Misdirected: 1}},
	} {
		if got := w.harmless(b, c.link, c.frame); got != c.want {
			t.Errorf("%s: counted as %+v", c.name, got)
		}
	}
	w.exchange(hello, a, b, 10)
}

func TestReplayIsCountedAndHarmless(t *testing.T) {
	for name, since := range map[string]func(w *network, a, b *router){
		"nothing":           func(*network, *router, *router) {},
		"a reset":           func(w *network, a, _ *router) { a.Reset(w.now, a.open["b"].session); w.drain(a) },
		"sender restarts":   func(w *network, a, _ *router) { w.restart(a) },
		"receiver restarts": func(w *network, _, b *router) { w.restart(b) },
		"both restart":      func(w *network, a, b *router) { w.restart(a); w.restart(b) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newNetwork(t, 1)
			w.recording = true
			a, b := w.add("a"), w.add("b")
			w.connect(a, b)
			w.connect(a, b)
			w.run(2 * hello)
			w.exchange(hello, a, b, 10, 5000)
			w.run(hello / 2)
			w.recording = false
			since(w, a, b)
			w.run(hello)
			for _, f := range w.tape {
				for _, link := range []ident.IfIndex{1, 2} {
					c := w.harmless(f.to.router, link, f.data)
					if c.Replayed+c.Unproven+c.Misdirected != 1 || link == f.to.index && f.to.router == b && name != "both restart" && c.Replayed != 1 {
						t.Fatalf("frame %x on link %d was counted as %+v", f.data, link, c)
					}
				}
			}
			w.run(5 * hello)
			w.exchange(hello, a, b, 10)
			w.wantEvents(a)
			w.wantEvents(b)
		})
	}
}

func TestReplayCannotKeepADeadNeighbourOrRaiseIt(t *testing.T) {
	w := newNetwork(t, 1)
	w.recording = true
	a, b := w.add("a"), w.add("b")
	w.connect(a, b)
	w.run(5 * hello)
	w.recording, a.dead = false, true
	replay := func() {
		for _, f := range w.tape {
			b.Receive(w.now, 1, f.data)
			w.drain(b)
			w.run(hello / 2)
		}
	}
	replay()
	w.wantEvents(b, Up, Down)
	w.restart(b)
	replay()
	w.wantEvents(b)
}

func TestDataWithheldFromAnEarlierSession(t *testing.T) {
	w, a, b := pair(t, 1)
	a.Send(w.now, a.open["b"].session, []byte("stale"))
	withheld := a.Drain(w.now).Frames[0].Data
	b.Reset(w.now, b.open["a"].session)
	w.drain(b)
	w.run(hello)
	if c := w.harmless(b, 1, withheld); c != (Counters{Replayed: 1}) {
		t.Errorf("counted as %+v", c)
	}
	w.exchange(hello, a, b, 10)
}

func TestAStreamThatClaimsTooMuchIsReset(t *testing.T) {
	w, a, b := pair(t, 1)
	b.Receive(w.now, 1, forge(a, func(f *wire.Frame) { f.Segments = []wire.Segment{{Stamp: 1, Bytes: []byte{0xff, 0, 0, 0}}} }))
	w.drain(b)
	w.run(hello)
	w.wantEvents(a, Up, Down, Up)
}

func TestStrangersAreBoundedAndAge(t *testing.T) {
	w, _, b := pair(t, 1)
	other := wire.NewCodec(nil)
	next := other.Encode(&wire.Frame{Name: "z"})
	next[14]++
	b.Receive(w.now, 1, next)
	b.Receive(w.now, 1, other.Encode(&wire.Frame{Name: "\x1b[2J"}))
	w.wantRows(b, "a 1 up", "z 1 unknown-version")
	for i := range 1000 {
		b.Receive(w.now, 1, other.Encode(&wire.Frame{Name: ident.Router(fmt.Sprint("x", i))}))
	}
	if rows := w.rows(b); len(rows) != 1+maxPerLink {
		t.Errorf("%d rows", len(rows))
	}
	w.run(strangerShown + hello)
	w.wantRows(b, "a 1 up")
}

func TestReplayWindowAgainstASet(t *testing.T) {
	random := newNetwork(t, 1).random
	base := uint64(1<<64 - 5000)
	w, newest, seen := windowAfter(base), 0, map[int]bool{}
	for range 50_000 {
		i := newest + random.IntN(1300) - 1200
		if random.IntN(500) == 0 {
			i += 3000
		}
		want := i > 0 && i > newest-replaySpan && !seen[i]
		if got := w.accept(base + uint64(i)); got != want {
			t.Fatalf("counter %d after %d: accepted %v", i, newest, got)
		}
		seen[i], newest = true, max(newest, i)
	}
}

// FuzzNeighbour plays a neighbour that has the key and sends anything. Once it
// has restarted, a session must follow.
func FuzzNeighbour(f *testing.F) {
	f.Add(uint64(0), uint64(1), uint64(0), uint8(0), []byte{0, 0, 0, 1, 7})
	f.Add(uint64(1<<62), uint64(1<<63), uint64(3000), uint8(3), []byte{1})
	f.Fuzz(func(t *testing.T, offset, stamp, acked uint64, epoch uint8, data []byte) {
		w, a, b := pair(t, 1)
		b.Send(w.now, b.open["a"].session, make([]byte, 5000))
		b.Drain(w.now)
		b.Receive(w.now, 1, data)
		b.Receive(w.now, 1, forge(a, func(f *wire.Frame) {
			f.Epochs.Sender += uint64(epoch)
			f.Ack = wire.Ack{Next: acked, Stamp: wire.Stamp(stamp), Ranges: []wire.Range{{Start: uint32(offset), End: uint32(stamp)}}}
			f.Segments = []wire.Segment{{Offset: offset, Stamp: wire.Stamp(stamp), Bytes: data}}
		}))
		b.Drain(w.now)
		b.SetInterfaces(w.now, nil, nil)
		b.Drain(w.now)
		clear(b.open)
		w.restart(a)
		w.apply(b)
		w.run(hello)
		w.exchange(hello, a, b, 10)
	})
}

func TestOnlyATimelyEchoOfOurChallengeIsBelieved(t *testing.T) {
	w := newNetwork(t, 1)
	b := w.add("b")
	w.connect(b)
	p := b.ports[0]
	f := wire.Frame{Dst: p.mac, Type: wire.Greeting, Name: "a", From: 1, To: p.id, Beacon: wire.Beacon{Interval: wire.MaxInterval, MTU: 1500}}
	believes := func(echo wire.Nonce) bool {
		f.Counter, f.Echo = f.Counter+1, echo
		b.Receive(w.now, 1, b.codec.Encode(&f))
		return len(p.live) > 0
	}
	if believes(0) || believes(p.candidates[0].nonce+1) {
		t.Fatal("believed a wrong echo")
	}
	if w.run(3 * challengeLife); believes(p.candidates[0].nonce) {
		t.Fatal("believed a late echo")
	}
	if !believes(p.candidates[0].nonce) {
		t.Fatal("refused the right echo")
	}
}
