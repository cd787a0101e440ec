package conform

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"testing"
	"time"
)

func largestFrame(k *keyring) frame {
	f := k.originate(message{
		kind: updReq, subject: idOf(1), session: 2, challenge: 3, echo: 4, sequence: 5, version: 6, state: Active, rank: 7,
		controller: controllerID, first: 8, last: 9, neighbors: slices.Repeat([]Neighbor{{idOf(2), 10}}, maxNeighbors),
	})
	f.from, f.plane, f.link, f.counter, f.route = k.id, k.plane, 11, 12, slices.Repeat([]Hop{{idOf(3), 13}}, MaxRank)
	return f
}

func TestFrame(t *testing.T) {
	k := newKeyring(Config{ID: idOf(9), Plane: testPlane, Keys: [][]byte{testKey}})
	want := largestFrame(&k)
	b := k.seal(want)
	if got, err := k.open(append(slices.Clone(b), 0, 0, 0, 0)); err != nil || !reflect.DeepEqual(*got, want) || len(b) > 1514 {
		t.Fatalf("%d bytes and padding gave %+v, %v", len(b), got, err)
	}
	for i := range b {
		if _, err := k.open(b[:i]); !errors.Is(err, ErrMalformed) {
			t.Fatalf("cut to %d bytes: %v", i, err)
		}
		b[i] ^= 1
		if f, _ := k.open(b); f != nil {
			t.Fatalf("byte %d is not authenticated", i)
		}
		b[i] ^= 1
	}
}

// FuzzFrame also gives whatever decodes a valid key, to reach the state machines.
func FuzzFrame(f *testing.F) {
	k := newKeyring(Config{ID: idOf(0), Plane: testPlane, Keys: [][]byte{testKey}})
	f.Add(k.seal(largestFrame(&k)))
	for kind := regReq; kind <= reboot; kind++ {
		f.Add(k.seal(frame{message: message{kind: kind, subject: idOf(1)}}))
		f.Add(k.seal(frame{message: message{kind: kind, subject: idOf(2)}, route: []Hop{{idOf(1), 2}}}))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		got, own, err := decode(b)
		if err != nil {
			return
		}
		if again := got.encode(); !bytes.Equal(again[6:], own[6:len(own)-tagLen]) {
			t.Fatalf("%x encodes back as %x", own, again)
		}
		n := newNetwork(t, 1, 3).line()
		n.form()
		sender := n.switches[0].Switch
		got.session = n.switches[1].session
		got.proof = k.originate(got.message).proof
		sender.send(sender.ports[0], got)
		n.step(0, sender.Tick(n.now))
		n.deliver(controllerEnd, k.seal(got))
		n.run(10 * time.Millisecond)
	})
}
