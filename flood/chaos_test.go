package flood

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"
)

// chaos runs three routers, on parallel links and a shared one, through random
// faults. Then it mends all, and checks that they come to rest in agreement.
func chaos(t *testing.T, seed uint64) *network {
	w := newNetwork(t, seed)
	a, b, c := w.add("a"), w.add("b"), w.add("c")
	w.connect(a, b)
	w.connect(a, b)
	w.connect(a, b, c, c)
	w.recording = true
	w.loss, w.repeat = 0.4*w.random.Float64(), 0.2*w.random.Float64()
	w.jitter = []time.Duration{0, time.Millisecond, 20 * time.Millisecond, 4 * hello}[seed%4]
	for range 120 {
		w.disturb()
		w.run(time.Duration(w.random.ExpFloat64() * float64(hello) / 4))
	}

	w.loss, w.jitter = 0, 0
	for _, m := range w.media {
		for _, e := range m.ends {
			e.mute, e.link().Up = false, true
			e.router.SetPaused(false)
			w.apply(e.router)
		}
	}
	w.run(maxHold + 20*hello)
	for i, r := range w.routers {
		peer := w.routers[(i+1)%3]
		w.exchange(time.Minute, r, peer, 10, 3000)
		if got := r.open[peer.name].last.Addrs; !slices.Equal(got, peer.addrs) {
			t.Fatalf("%s believes that %s has %v, not %v", r.name, peer.name, got, peer.addrs)
		}
	}
	w.wantRows(a, "b 1 up", "b 2 up", "b 3 up", "c 3 up")
	w.wantRows(c, "a 1 up", "a 2 up", "b 1 up", "b 2 up")
	if links := a.open["b"].last.Links; len(links) != 3 {
		t.Fatalf("a was told of the links %v", links)
	}
	return w
}

func (w *network) disturb() {
	i := w.random.IntN(3)
	r, peer := w.routers[i], w.routers[(i+1+w.random.IntN(2))%3]
	m := w.media[w.random.IntN(len(w.media))]
	e := m.ends[w.random.IntN(len(m.ends))]
	switch w.random.IntN(24) {
	case 0:
		w.restart(r)
	case 1, 2:
		if k := r.open[peer.name]; k != nil {
			r.Reset(w.now, k.session)
		}
	case 3, 4:
		e.mute = !e.mute
	case 5, 6:
		e.link().Up = !e.link().Up
	case 7:
		e.link().MTU = []int{576, 1500, 9500}[w.random.IntN(3)]
	case 8:
		e.link().MAC[1]++
	case 9:
		r.addrs = []netip.Addr{netip.AddrFrom4([4]byte{10, 9, 9, byte(w.random.Uint32())})}
	case 10:
		r.SetHello(w.now, hello/2<<w.random.IntN(3))
	case 11:
		r.SetPaused(w.random.IntN(3) == 0)
	case 12, 13:
		for range min(len(w.tape), 20) {
			e.router.Receive(w.now, e.index, w.tape[w.random.IntN(len(w.tape))].data)
		}
	default:
		w.send(r, peer, w.random.IntN(8), w.random.IntN(1<<w.random.IntN(17)))
	}
	w.apply(e.router)
	w.apply(r)
}

func TestChaos(t *testing.T) {
	for seed := range uint64(80) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { chaos(t, seed) })
	}
}

func TestOneSeedGivesOneRun(t *testing.T) {
	first, second := chaos(t, 2), chaos(t, 2)
	if !slices.EqualFunc(first.tape, second.tape, func(a, b flight) bool { return slices.Equal(a.data, b.data) }) {
		t.Error("the frames differ")
	}
	if !reflect.DeepEqual(first.routers[0].events, second.routers[0].events) {
		t.Error("the events differ")
	}
}
