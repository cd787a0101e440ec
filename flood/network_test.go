package flood

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
)

const (
	hello   = 100 * time.Millisecond
	latency = 100 * time.Microsecond
)

var testKey = []byte("0123456789abcdef0123456789abcdef")

// A network runs routers in simulated time, and checks every event against the
// model: sessions open and close in turn, each is paired with one session of the
// neighbour, and what it delivers is a prefix of what was sent on that one.
type network struct {
	t       testing.TB
	random  *rand.Rand
	now     time.Time
	routers []*router
	media   []*medium
	flying  []flight
	talks   []*talk

	// radio is given to the routers that are added.
	radio        Radio
	loss, repeat float64
	jitter       time.Duration
	// tape holds every frame that was put on a medium while recording was on.
	recording bool
	tape      []flight
}

type router struct {
	*Node
	cfg    Config
	links  []netif.Interface
	addrs  []netip.Addr
	open   map[ident.Router]*talk
	used   map[uint64]bool
	events []Event
	dead   bool
	// old routers are made to look like the release before reports and bundles.
	old bool
}

// A talk is one side of a session.
type talk struct {
	session Session
	number  uint32
	sent    [][]byte
	got     int
	// urgent holds the messages of sent that may overtake and have not arrived.
	urgent [][]byte
	// source feeds this talk, and sink is fed by it.
	source, sink *talk
	last         Event
}

type end struct {
	router *router
	index  ident.IfIndex
	mute   bool
}

type medium struct {
	ends []*end
	// mtu, if not zero, is that of a switch that the ends know nothing of.
	mtu int
	// rate, if not zero, is the bytes a second of a channel on which frames wait
	// for one another. It is busy until free.
	rate int
	free time.Time
	// apart reports whether two routers are out of each other's range.
	apart func(a, b *router) bool
}

type flight struct {
	at   time.Time
	to   *end
	data []byte
}

func newNetwork(t testing.TB, seed uint64) *network {
	return &network{t: t, random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0), radio: DefaultRadio()}
}

// pair returns a network of a and b, with their session up over so many links.
func pair(t testing.TB, links int) (w *network, a, b *router) {
	w = newNetwork(t, 1)
	a, b = w.add("a"), w.add("b")
	for range links {
		w.connect(a, b)
	}
	w.run(hello / 10)
	w.wantUp(a, b)
	return w, a, b
}

func (w *network) add(name ident.Router) *router {
	r := &router{cfg: Config{Name: name, Key: testKey, Hello: hello, Radio: w.radio}}
	w.routers = append(w.routers, r)
	w.restart(r)
	return r
}

func (w *network) restart(r *router) {
	binary.BigEndian.PutUint64(r.cfg.Seed[:], w.random.Uint64())
	r.Node, r.open, r.used = New(r.cfg, w.now), map[ident.Router]*talk{}, map[uint64]bool{}
	w.apply(r)
}

func (w *network) apply(r *router) {
	r.SetInterfaces(w.now, r.links, r.addrs)
	w.drain(r)
}

func (w *network) connect(routers ...*router) *medium {
	m := &medium{}
	w.media = append(w.media, m)
	for i, r := range routers {
		index := ident.IfIndex(len(r.links) + 1)
		addr := netip.AddrFrom4([4]byte{10, 0, byte(len(w.media)), byte(i + 1)})
		r.links = append(r.links, netif.Interface{
			Index: index, Ethernet: true, MAC: netif.MAC{2, 0, 0, 0, byte(len(w.media)), byte(i)}, MTU: 1500, Up: true,
			Addrs: []netip.Prefix{netip.PrefixFrom(addr, 24)},
		})
		m.ends = append(m.ends, &end{router: r, index: index})
	}
	for _, r := range routers {
		w.apply(r)
	}
	return m
}

func (e *end) link() *netif.Interface { return &e.router.links[e.index-1] }

func (w *network) drain(r *router) {
	out := r.Drain(w.now)
	for _, e := range out.Events {
		w.check(r, e)
	}
	for _, f := range out.Frames {
		for _, m := range w.media {
			if i := slices.IndexFunc(m.ends, func(e *end) bool { return e.router == r && e.index == f.Link }); i >= 0 {
				w.transmit(m, m.ends[i], f.Data)
			}
		}
	}
}

func (w *network) transmit(m *medium, from *end, data []byte) {
	size := len(data) - 14
	if link := from.link(); !link.Up || size > link.MTU {
		w.t.Fatalf("%s sent %d bytes on %+v", from.router.name, size, link)
	}
	sent := w.now
	if m.rate > 0 {
		m.free = later(m.free, w.now).Add(time.Duration(len(data)) * time.Second / time.Duration(m.rate))
		sent = m.free
	}
	for _, to := range m.ends {
		dst, data := netif.MAC(data), data
		if m.apart != nil && m.apart(from.router, to.router) {
			continue
		}
		if to == from || from.mute || dst != wire.Broadcast && dst != to.link().MAC || size > to.link().MTU || m.mtu > 0 && size > m.mtu {
			continue
		}
		if from.router.old || to.router.old {
			data = w.age(data)
		}
		if w.recording {
			w.tape = append(w.tape, flight{to: to, data: data})
		}
		for again := true; again; again = w.random.Float64() < w.repeat {
			if w.random.Float64() >= w.loss {
				at := sent.Add(latency + time.Duration(w.random.Int64N(int64(w.jitter)+1)))
				i, _ := slices.BinarySearchFunc(w.flying, at.Add(1), func(f flight, t time.Time) int { return f.at.Compare(t) })
				w.flying = slices.Insert(w.flying, i, flight{at, to, data})
			}
		}
	}
}

// age strips from a frame what the last release neither sends nor reads.
func (w *network) age(data []byte) []byte {
	codec := wire.NewCodec(testKey)
	f, err := codec.Decode(data)
	if err != nil || f.Type > wire.Data {
		w.t.Fatalf("an old router meets a frame of type %d: %v", f.Type, err)
	}
	f.Flags, f.Reports = f.Flags&(wire.Accepted|wire.WantReply|wire.Resumed), nil
	return codec.Encode(&f)
}

func (w *network) check(r *router, e Event) {
	r.events = append(r.events, e)
	k := r.open[e.Session.Neighbor]
	if e.Kind == Up {
		if k != nil || r.used[e.Session.ID] {
			w.t.Fatalf("%s: %v came up over an open session, or twice", r.name, e.Session)
		}
		k = &talk{session: e.Session, number: uint32(len(w.talks))}
		w.talks = append(w.talks, k)
		r.open[e.Session.Neighbor], r.used[e.Session.ID] = k, true
	}
	if k == nil || k.session != e.Session {
		w.t.Fatalf("%s: %v for %v, which is not open", r.name, e.Kind, e.Session)
	}
	switch e.Kind {
	case Up, Changed:
		if k.last = e; len(e.Links) == 0 {
			w.t.Fatalf("%s: %v without a link", r.name, e.Kind)
		}
	case Down:
		delete(r.open, e.Session.Neighbor)
	case Message:
		if k.source == nil {
			k.source = w.talks[binary.BigEndian.Uint32(e.Payload)]
			if k.source.sink != nil || k.sink != nil && k.sink != k.source || k.source.source != nil && k.source.source != k {
				w.t.Fatalf("%s: %v is not paired one to one", r.name, e.Session)
			}
			k.source.sink = k
		}
		if src := k.source; len(src.urgent) > 0 && bytes.Equal(e.Payload, src.urgent[0]) {
			i := k.got + slices.IndexFunc(src.sent[k.got:], func(m []byte) bool { return bytes.Equal(m, e.Payload) })
			src.sent, src.urgent = slices.Insert(slices.Delete(src.sent, i, i+1), k.got, e.Payload), src.urgent[1:]
		}
		if k.got >= len(k.source.sent) || !bytes.Equal(e.Payload, k.source.sent[k.got]) {
			w.t.Fatalf("%s: message %d of %v is not the one that was sent", r.name, k.got, e.Session)
		}
		k.got++
	}
}

// send queues messages of random bytes, if there is a session. The first of a
// session starts with the number of its talk.
func (w *network) send(from, to *router, sizes ...int) {
	k := from.open[to.name]
	if k == nil {
		return
	}
	for _, size := range sizes {
		var msg []byte
		if len(k.sent) == 0 {
			msg, size = binary.BigEndian.AppendUint32(msg, k.number), max(size, 4)
		}
		for len(msg) < size {
			msg = binary.BigEndian.AppendUint64(msg, w.random.Uint64())
		}
		k.sent = append(k.sent, bytes.Clone(msg[:size]))
		from.Send(w.now, k.session, msg[:size])
	}
	w.drain(from)
}

// step runs the next thing that happens by limit, and reports whether there was one.
func (w *network) step(limit time.Time) bool {
	at, due := limit, (*router)(nil)
	for _, r := range w.routers {
		if d := r.Deadline(); !r.dead && !d.After(at) {
			at, due = d, r
		}
	}
	w.now = later(w.now, at)
	return due != nil && w.tick(due)
}

func (w *network) tick(r *router) bool {
	r.Tick(w.now)
	w.drain(r)
	if !r.Deadline().After(w.now) {
		w.t.Fatalf("%s would spin: its deadline has passed just after a tick", r.name)
	}
	return true
}

func (w *network) run(d time.Duration) {
	for limit := w.now.Add(d); ; {
		if len(w.flying) == 0 || w.flying[0].at.After(limit) {
			if !w.step(limit) {
				return
			}
		} else if f := w.flying[0]; !w.step(f.at) {
			if w.flying = w.flying[1:]; !f.to.router.dead {
				f.to.router.Receive(w.now, f.to.index, f.data)
				w.drain(f.to.router)
			}
		}
	}
}

// until runs until done, and fails if that takes more than limit of simulated time.
func (w *network) until(limit time.Duration, what string, done func() bool) {
	w.t.Helper()
	for deadline := w.now.Add(limit); !done(); w.run(time.Millisecond) {
		if w.now.After(deadline) {
			w.t.Fatalf("not within %v: %s", limit, what)
		}
	}
}

func (w *network) wantUp(a, b *router) {
	w.t.Helper()
	if a.open[b.name] == nil || b.open[a.name] == nil {
		w.t.Fatalf("no session: %s has %q, %s has %q", a.name, w.rows(a), b.name, w.rows(b))
	}
}

// exchange sends the messages each way, and waits until all has been acknowledged.
func (w *network) exchange(limit time.Duration, a, b *router, sizes ...int) {
	w.t.Helper()
	w.wantUp(a, b)
	ka, kb := a.open[b.name], b.open[a.name]
	w.send(a, b, sizes...)
	w.send(b, a, sizes...)
	w.until(limit, "delivery", func() bool { return ka.got == len(kb.sent) && kb.got == len(ka.sent) && a.Idle() && b.Idle() })
}

func (w *network) rows(r *router) (rows []string) {
	for _, n := range r.Neighbors(w.now) {
		rows = append(rows, fmt.Sprintf("%s %d %s", n.Name, n.Link, n.State))
	}
	return rows
}

func (w *network) wantRows(r *router, want ...string) {
	w.t.Helper()
	if got := w.rows(r); !slices.Equal(got, want) {
		w.t.Fatalf("%s shows %q, want %q", r.name, got, want)
	}
}

// wantEvents checks the events other than messages since the last call.
// wantEvents leaves out the messages, and the news that a link is overdue.
func (w *network) wantEvents(r *router, want ...EventKind) {
	w.t.Helper()
	var got []EventKind
	for _, e := range r.events {
		if e.Kind != Message && !slices.ContainsFunc(e.Links, func(l Link) bool { return l.Overdue }) {
			got = append(got, e.Kind)
		}
	}
	if r.events = nil; !slices.Equal(got, want) {
		w.t.Fatalf("%s saw %v, want %v", r.name, got, want)
	}
}

func (w *network) forget() {
	for _, r := range w.routers {
		r.events = nil
	}
}
