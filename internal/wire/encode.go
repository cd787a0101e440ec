package wire

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
)

// The first byte of a message.
const (
	kindPaths = 1 + iota
	kindOffers
	kindProbe
	kindOwned
	kindWantOwned
	kindClaim
	kindDetours
	kindTurn
)

const (
	offerHeld   = 1 << 0
	offerPlanes = 1 << 1
	// The other bits of an offer's flags are its weakness.
	offerWeaknessShift = 2

	ownedWhole  = 1 << 0
	claimAlters = 1 << 0
	claimDead   = 1 << 1
)

// Encode returns a message's bytes.
func Encode(m Message) []byte {
	w := writers.Get().(*writer)
	if m.encode(w); len(w.names) > pooledNames || len(w.buf) > pooledBytes {
		return w.buf
	}
	data := slices.Clone(w.buf)
	w.buf = w.buf[:0]
	clear(w.names)
	writers.Put(w)
	return data
}

var writers = sync.Pool{New: func() any { return &writer{names: map[ident.Router]uint64{}} }}

func (m *Paths) encode(w *writer) {
	w.byte(kindPaths)
	w.text(string(m.Plane))
	writeEntries(w, m.Entries, w.path)
}

func (m *Offers) encode(w *writer) {
	w.byte(kindOffers)
	// The weak planes come last, where the release that did not know them stops reading.
	var trailer writer
	writeEntries(w, m.Entries, func(o Offer) {
		w.byte(flag(o.Held, offerHeld) | flag(!o.WeakPlanes.IsEmpty(), offerPlanes) | byte(o.Weakness)<<offerWeaknessShift)
		w.path(o.Path)
		w.group(o.Movers)
		if names := o.WeakPlanes.Names(); len(names) > 0 {
			trailer.count(len(names))
			for _, name := range names {
				trailer.text(string(name))
			}
		}
	})
	w.buf = append(w.buf, trailer.buf...)
}

func (m *Probe) encode(w *writer) {
	w.byte(kindProbe)
	w.byte(byte(m.Phase))
	w.uint64(m.ID)
	w.path(m.Path)
	w.group(m.Movers)
	w.boxes(m.Boxes)
}

func (m *Owned) encode(w *writer) {
	w.byte(kindOwned)
	w.byte(flag(m.Whole, ownedWhole))
	w.router(m.Router)
	w.uint64(m.Version.Seq)
	w.uint64(m.Version.Boot)
	w.uint64(m.Policy)
	w.count(int(m.Life / time.Second))
	w.prefixes(m.Add)
	w.prefixes(m.Remove)
}

func (m *WantOwned) encode(w *writer) {
	w.byte(kindWantOwned)
	w.router(m.Router)
}

func (m *Claim) encode(w *writer) {
	w.byte(kindClaim)
	w.byte(flag(m.Alters, claimAlters) | flag(m.Dead, claimDead))
	w.byte(byte(m.Stage))
	w.uint64(m.ID)
	w.path(m.Path)
	w.text(string(m.Plane))
	w.text(string(m.Rival))
	w.boxes(m.Boxes)
}

func (m *Detours) encode(w *writer) {
	w.byte(kindDetours)
	writeEntries(w, m.Entries, func(d Detour) { w.buf = binary.AppendUvarint(w.buf, uint64(d)) })
}

func (m *Turn) encode(w *writer) {
	w.byte(kindTurn)
	w.uint64(m.Herd)
	w.path(m.Path)
	w.group(m.Movers)
}

func flag(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}

type writer struct {
	buf   []byte
	names map[ident.Router]uint64
}

func (w *writer) byte(b byte)     { w.buf = append(w.buf, b) }
func (w *writer) count(n int)     { w.buf = binary.AppendUvarint(w.buf, uint64(n)) }
func (w *writer) uint64(n uint64) { w.buf = binary.BigEndian.AppendUint64(w.buf, n) }

func (w *writer) text(s string) {
	w.count(len(s))
	w.buf = append(w.buf, s...)
}

// router spells a name out the first time, and gives its number after that.
func (w *writer) router(r ident.Router) {
	n, seen := w.names[r]
	w.buf = binary.AppendUvarint(w.buf, n)
	if !seen {
		w.text(string(r))
		w.names[r] = uint64(len(w.names) + 1)
	}
}

func (w *writer) group(g ident.Group) {
	w.count(g.Len())
	for r := range g.All() {
		w.router(r)
	}
}

func (w *writer) path(p paths.Path) {
	w.byte(byte(p.Fate()))
	w.count(p.Len())
	for r := range p.All() {
		w.router(r)
	}
}

func (w *writer) boxes(boxes []headerspace.Box) {
	w.count(len(boxes))
	for _, b := range boxes {
		w.buf = headerspace.AppendBox(w.buf, b)
	}
}

func (w *writer) prefixes(prefixes []netip.Prefix) {
	w.count(len(prefixes))
	for _, p := range prefixes {
		w.buf = headerspace.AppendPrefix(w.buf, p)
	}
}

// writeEntries writes each value once, with all of its boxes. The boxes of one
// message never overlap, so their order does not matter.
func writeEntries[V comparable](w *writer, entries []Entry[V], value func(V)) {
	type class struct {
		value V
		count int
		boxes []byte
	}
	var classes []class
	index := map[V]int{}
	for _, e := range entries {
		i, ok := index[e.Value]
		if !ok {
			i, classes = len(classes), append(classes, class{value: e.Value})
			index[e.Value] = i
		}
		classes[i].count++
		classes[i].boxes = headerspace.AppendBox(classes[i].boxes, e.Box)
	}
	w.count(len(classes))
	for _, c := range classes {
		value(c.value)
		w.count(c.count)
		w.buf = append(w.buf, c.boxes...)
	}
}
