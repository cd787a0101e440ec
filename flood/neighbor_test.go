package flood

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
)

func TestAtRestOnlyHellosAreSentAndOnlyTheyWake(t *testing.T) {
	w, a, _ := pair(t, 3)
	w.run(hello)
	before := a.Counters()
	for range 100 {
		if a.Deadline() != a.nextHello {
			t.Fatalf("wakes %v before its hello", a.nextHello.Sub(a.Deadline()))
		}
		w.run(hello / 10)
	}
	after := a.Counters()
	if after.Sent-before.Sent != 30 || a.Neighbors(w.now)[0].Quality != 1 {
		t.Errorf("%d frames; %+v", after.Sent-before.Sent, a.Neighbors(w.now))
	}
	t.Logf("a hello has %d bytes", (after.SentBytes-before.SentBytes)/30)
}

func TestThreeMissedHellosOfTheSenderLoseIt(t *testing.T) {
	w, a, b := pair(t, 1)
	a.SetHello(w.now, hello/10)
	w.run(5 * hello)
	b.dead = true
	w.run(a.Neighbors(w.now)[0].LastHeard.Add(3*hello - 1).Sub(w.now))
	w.wantRows(a, "b 1 up")
	w.run(1)
	w.wantRows(a, "b 1 lost")
	w.wantEvents(a, Up, Down)
	if w.now = w.now.Add(lostShown); len(w.rows(a)) > 0 {
		t.Error("the row never ages")
	}
}

func TestALinkIsOverdueHalfAnIntervalBeforeItIsLost(t *testing.T) {
	w, a, _ := pair(t, 1)
	w.run(5 * hello)
	silence := func(lasting time.Duration, want bool) {
		t.Helper()
		w.media[0].ends[1].mute = true
		if w.run(a.Neighbors(w.now)[0].LastHeard.Add(lasting).Sub(w.now)); a.open["b"].last.Links[0].Overdue != want {
			t.Fatalf("after %v of silence, the link is overdue: %v", lasting, !want)
		}
	}
	silence(5*hello/2-1, false)
	silence(5*hello/2, true)
	w.media[0].ends[1].mute = false
	w.run(2 * hello)
	w.wantEvents(a, Up, Changed)
	// It has dropped hellos now, and so gets the whole time.
	silence(3*hello-1, false)
}

func TestAPauseOfEveryRouterLosesNobody(t *testing.T) {
	w, a, _ := pair(t, 1)
	w.now = w.now.Add(600 * hello)
	w.run(5 * hello)
	w.wantEvents(a, Up)
}

func TestCarrierActsAtOnce(t *testing.T) {
	w, a, b := pair(t, 1)
	for _, up := range []bool{false, true} {
		for _, r := range w.routers {
			r.links[0].Up = up
			w.apply(r)
		}
		if !up {
			w.wantEvents(a, Up, Down)
		}
	}
	w.run(6 * latency)
	w.wantUp(a, b)
}

func TestOneWayLink(t *testing.T) {
	w, a, b := pair(t, 1)
	w.media[0].ends[0].mute = true
	w.run(4 * hello)
	w.wantRows(a, "b 1 one-way")
	w.wantRows(b, "a 1 lost")
	w.wantEvents(a, Up, Down)
	w.restart(a)
	w.run(3 * hello)
	w.wantRows(a, "b 1 one-way")
	w.wantEvents(a)
}

func TestSlowerHellosLoseNobodyEvenIfTheNewsIsLost(t *testing.T) {
	w, a, b := pair(t, 1)
	w.media[0].ends[0].mute = true
	a.SetHello(w.now, 100*hello)
	w.run(hello)
	w.media[0].ends[0].mute = false
	w.run(10 * hello)
	before := a.Counters().Sent
	w.run(500 * hello)
	w.wantEvents(b, Up)
	if sent := a.Counters().Sent - before; sent != 5 {
		t.Errorf("%d frames in five intervals", sent)
	}
}

func TestKeys(t *testing.T) {
	w, a, b := pair(t, 1)
	for _, key := range [][]byte{[]byte("another key"), nil} {
		w.forget()
		a.SetKey(w.now, key)
		w.run(5 * hello)
		w.wantRows(a, "b 1 wrong-key")
		w.wantRows(b, "a 1 wrong-key")
		b.SetKey(w.now, key)
		w.run(hello)
		w.wantRows(a, "b 1 up")
		w.wantEvents(a, Down, Up)
	}
	a.SetKey(w.now, testKey)
	w.run(hello)
	b.SetKey(w.now, testKey)
	w.exchange(hello, a, b, 10)
	w.wantEvents(a)
	if a.SetKey(w.now, testKey); len(a.Drain(w.now).Frames) > 0 {
		t.Error("the same key had an effect")
	}
}

func TestChangesToAnInterfaceKeepTheSession(t *testing.T) {
	w, a, b := pair(t, 1)
	a.links[0].Name, a.links[0].MAC[1], a.links[0].Addrs = "renamed", 9, nil
	a.addrs = []netip.Addr{netip.MustParseAddr("fd00::1"), netip.MustParseAddr("10.9.0.1")}
	w.apply(a)
	w.exchange(hello, a, b, 10)
	w.run(hello)
	w.wantEvents(b, Up, Changed)
	got := b.open["a"].last
	if !reflect.DeepEqual(got.Links, []Link{{Index: 1}}) || !slices.Equal(got.Addrs, []netip.Addr{a.addrs[1], a.addrs[0]}) {
		t.Errorf("%+v", got)
	}
}

func TestTheFullestFramesFitTheLeastMTU(t *testing.T) {
	w := newNetwork(t, 1)
	a, b := w.add(ident.Router(strings.Repeat("a", ident.MaxLen))), w.add("b")
	w.connect(a, b)
	local := netip.MustParsePrefix("fe80::1/64")
	for i := range 100 {
		addr := netip.AddrFrom16([16]byte{0xfd, 15: byte(i)})
		a.addrs, a.links[0].Addrs = append(a.addrs, addr), append(a.links[0].Addrs, netip.PrefixFrom(addr, 64))
	}
	a.links[0].Addrs, a.links[0].MTU = append(a.links[0].Addrs, local), wire.MinMTU
	w.restart(a)
	w.run(hello)
	w.exchange(hello, a, b, 9000)
	got := b.open[a.name].last
	if addrs := got.Links[0].Addrs; len(got.Addrs) != 16 || len(addrs) < 8 || !slices.Contains(addrs, local.Addr()) {
		t.Errorf("%+v", got)
	}
	f := wire.Frame{Name: a.name, Beacon: a.beacon(a.ports[0]), Heard: make([]wire.PortID, maxPerLink)}
	if size := a.codec.Size(&f); size > wire.MinMTU {
		t.Errorf("a full hello has %d bytes", size)
	}
}

func TestNeighboursOnALinkAreBounded(t *testing.T) {
	w := newNetwork(t, 1)
	w.radio.Jitter = false
	for i := range maxPerLink + 2 {
		w.add(ident.Router(fmt.Sprint("r", i)))
	}
	hub, m := w.routers[0], w.connect(w.routers[0])
	for i, r := range w.routers[1:] {
		r.links = slices.Clone(hub.links)
		r.links[0].MAC[1] = byte(i + 1)
		w.media = append(w.media, &medium{ends: []*end{m.ends[0], {router: r, index: 1}}})
		w.apply(r)
		w.run(8 * latency)
	}
	if len(hub.open) != maxPerLink || hub.Counters().Crowded == 0 {
		t.Errorf("%d sessions; %+v", len(hub.open), hub.Counters())
	}
}

func TestOurOwnInterfacesAreNoNeighbours(t *testing.T) {
	w := newNetwork(t, 1)
	a := w.add("a")
	w.connect(a, a)
	w.run(5 * hello)
	w.wantRows(a)
	w.wantEvents(a)
}

func TestAnotherRouterWithOurName(t *testing.T) {
	w := newNetwork(t, 1)
	a := w.add("a")
	w.connect(a, w.add("a"))
	w.run(5 * hello)
	w.wantRows(a, "a 1 duplicate-name")
	w.wantEvents(a)
}

func TestTwoNeighboursWithOneNameDoNotFlap(t *testing.T) {
	w, a, b := pair(t, 1)
	twin := w.add("b")
	w.connect(a, twin)
	w.run(50 * hello)
	w.wantRows(a, "b 1 duplicate-name", "b 2 up")
	w.wantEvents(a, Up, Down, Up)
	twin.dead = true
	w.run(5 * hello)
	w.exchange(hello, a, b, 10)
	w.wantRows(a, "b 1 up", "b 2 lost")
}
