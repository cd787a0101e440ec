package headerspace

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

// The tests draw the ends of ranges from a few points, the ends of each field
// among them, so that boxes meet and touch often.
func somePoint(r *rand.Rand, family Family, f field, spread uint64) point {
	all := family.domain(f)
	if r.IntN(4) == 0 {
		return all.hi.minus(point{lo: r.Uint64N(2)})
	}
	p := point{lo: all.lo.lo + r.Uint64N(spread)}
	if all.hi.hi != 0 && r.IntN(3) == 0 {
		p.hi = 1
	}
	return p
}

func someBox(r *rand.Rand, spread uint64) Box {
	b := Family(r.IntN(2)).All()
	for f := range fields {
		n := uint64(4)
		if f == dst {
			n = spread
		} else if r.IntN(4) > 0 {
			continue
		}
		s := span{somePoint(r, b.family, f, n), somePoint(r, b.family, f, n)}
		if f == dst && r.IntN(40) > 0 {
			s.hi = s.lo
		}
		if s.empty() {
			s.lo, s.hi = s.hi, s.lo
		}
		b.set(f, s)
	}
	return b
}

func somePacket(r *rand.Rand, spread uint64) Packet {
	f := Family(r.IntN(2))
	return Packet{
		Dst: f.addr(somePoint(r, f, dst, spread)), Src: f.addr(somePoint(r, f, src, 5)),
		Proto: Proto(somePoint(r, f, proto, 5).lo),
		DPort: uint16(somePoint(r, f, dport, 5).lo), SPort: uint16(somePoint(r, f, sport, 5).lo),
	}
}

func holds(b Box, p Packet) bool {
	_, ok := b.Intersect(p.Box())
	return ok
}

// A history is the slow, obvious map: the last box that holds a packet decides.
type history []stroke

type stroke struct {
	box   Box
	value int
}

func (h history) get(p Packet) int {
	for _, s := range slices.Backward(h) {
		if holds(s.box, p) {
			return s.value
		}
	}
	return 0
}

func someMap(r *rand.Rand, spread uint64, strokes int) (*Map[int], history) {
	var (
		m Map[int]
		h history
	)
	for range strokes {
		s := stroke{someBox(r, spread), r.IntN(4)}
		m.Set(s.box, s.value)
		h = append(h, s)
	}
	return &m, h
}

func TestMapAgreesWithItsHistory(t *testing.T) {
	for seed := range uint64(60) {
		r := rand.New(rand.NewPCG(seed, 0))
		spread := []uint64{6, 40, 1500}[seed%3]
		m, h := someMap(r, spread, int(spread))
		frozen, then := m.Snapshot(), slices.Clone(h)
		for range spread {
			s := stroke{someBox(r, spread), r.IntN(4)}
			differs := false
			for _, v := range m.Within(s.box) {
				differs = differs || v != s.value
			}
			if got := m.Set(s.box, s.value); got != differs {
				t.Fatalf("seed %d: Set(%v) reported a change: %v, want %v", seed, s.box, got, differs)
			}
			h = append(h, s)
		}
		for range 300 {
			p := somePacket(r, spread)
			if m.Get(p) != h.get(p) || frozen.Get(p) != then.get(p) {
				t.Fatalf("seed %d: %v is %d and was %d, want %d and %d", seed, p, m.Get(p), frozen.Get(p), h.get(p), then.get(p))
			}
		}
	}
}

func TestFormDependsOnlyOnValues(t *testing.T) {
	for seed := range uint64(30) {
		r := rand.New(rand.NewPCG(seed, 1))
		m, _ := someMap(r, 400, 500)
		var strokes history
		for b, v := range m.All() {
			strokes = append(strokes, stroke{b, v})
		}
		r.Shuffle(len(strokes), func(i, j int) { strokes[i], strokes[j] = strokes[j], strokes[i] })
		var again Map[int]
		for _, s := range strokes {
			again.Set(s.box, s.value)
		}
		if !maps.Equal(maps.Collect(m.All()), maps.Collect(again.All())) || m.Size() != again.Size() {
			t.Fatalf("seed %d: the same values in another order gave another form", seed)
		}
		for _, s := range strokes {
			m.Set(s.box, 0)
		}
		if m.Size() != 2 {
			t.Fatalf("seed %d: an emptied map holds %d ranges, want one for each family", seed, m.Size())
		}
	}
}

func TestPiecesPartitionABoxByEveryMapConsulted(t *testing.T) {
	for seed := range uint64(40) {
		r := rand.New(rand.NewPCG(seed, 2))
		a, ha := someMap(r, 6, 12)
		b, hb := someMap(r, 6, 12)
		var pieces history
		for _, all := range Everything() {
			for p := range all.Pieces() {
				v := 10*a.At(p) + b.At(p)
				pieces = append(pieces, stroke{*p, v})
			}
		}
		for range 100 {
			p := somePacket(r, 7)
			found := slices.DeleteFunc(slices.Clone(pieces), func(s stroke) bool { return !holds(s.box, p) })
			if want := 10*ha.get(p) + hb.get(p); len(found) != 1 || found[0].value != want {
				t.Fatalf("seed %d: %v is in the pieces %v, want one with %d", seed, p, found, want)
			}
		}
	}
}

func TestLayersGiveEveryPacketItsValue(t *testing.T) {
	for seed := range uint64(150) {
		r := rand.New(rand.NewPCG(seed, 3))
		m, h := someMap(r, 3, 8)
		for range 20 {
			p := somePacket(r, 3)
			for dsts, layers := range m.Layers(p.Box()) {
				var byTier [Tiers][]int
				for _, l := range layers {
					if l.DPort.Last == 65535 || l.SPort.Last == 65535 {
						t.Fatalf("seed %d: a layer names port 65535", seed)
					}
					if holds(Match{netip.PrefixFrom(dsts.First(), p.Dst.BitLen()), l.Selector}.Box(), p) {
						byTier[l.Tier()] = append(byTier[l.Tier()], l.Value)
					}
				}
				top := Tiers - 1
				for len(byTier[top]) == 0 {
					top--
				}
				if !slices.Equal(byTier[top], []int{h.get(p)}) {
					t.Fatalf("seed %d: %v matches %v at the top, want %d alone", seed, p, byTier[top], h.get(p))
				}
			}
		}
	}
}

func TestPrefixMapMatchesTheLongestPrefix(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 4))
	addr := func() netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(r.IntN(32))}) }
	var m PrefixMap[int]
	model := map[netip.Prefix]int{}
	for range 3000 {
		p := netip.PrefixFrom(addr(), 26+r.IntN(7)).Masked()
		model[p] = r.IntN(3)
		m.Put(p, model[p])

		a, bits, value := addr(), -1, 0
		for p, v := range model {
			if v != 0 && p.Contains(a) && p.Bits() > bits {
				bits, value = p.Bits(), v
			}
		}
		if got := m.Matches().Get(Packet{Dst: a}); got.Bits() != bits || got.Value != value {
			t.Fatalf("%v matched /%d with %d, want /%d with %d", a, got.Bits(), got.Value, bits, value)
		}
	}
}

func TestBoxesReadAsPeopleWriteThem(t *testing.T) {
	m := Match{netip.MustParsePrefix("10.0.0.0/30"), Selector{Proto: TCP, DPort: Ports{22, 22}}}
	var s Map[int]
	s.Set(To(netip.MustParsePrefix("10.0.0.0/29")), 1)
	s.Set(To(netip.MustParsePrefix("10.0.0.7/32")), 0)
	s.Set(m.Box(), 2)
	var got []string
	for b := range s.All() {
		got = append(got, b.String())
	}
	want := []string{
		"10.0.0.0/30 proto 0-5", "10.0.0.0/30 proto tcp dport 1-21", "10.0.0.0/30 proto tcp dport 22",
		"10.0.0.0/30 proto tcp dport 23-65535", "10.0.0.0/30 proto 7-255", "10.0.0.4-10.0.0.6",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestHostBitsFromTheWireAreMasked(t *testing.T) {
	p, _, err := ReadPrefix([]byte{6, 10})
	if want := netip.MustParsePrefix("8.0.0.0/6"); err != nil || p != want {
		t.Errorf("got %v, %v, want %v", p, err, want)
	}
}

func FuzzReadBox(f *testing.F) {
	r := rand.New(rand.NewPCG(1, 5))
	for range 40 {
		b := someBox(r, 9)
		if got, rest, err := ReadBox(AppendBox(nil, b)); err != nil || got != b || len(rest) > 0 {
			f.Fatalf("%v came back as %v, %v", b, got, err)
		}
		f.Add(AppendBox(nil, b))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		b, _, err := ReadBox(data)
		if err != nil {
			return
		}
		var m Map[int]
		m.Set(b, 1)
		if got := maps.Collect(m.All()); len(got) != 1 || got[b] != 1 {
			t.Fatalf("a map of %v holds %v", b, got)
		}
	})
}

func FuzzParseMatchFields(f *testing.F) {
	for _, s := range []string{"tcp", "17", "22", "5000-5010", "10.0.0.0/8", "fd00::1"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		roundTrip(t, s, ParseProto)
		roundTrip(t, s, ParsePorts)
		roundTrip(t, s, ParsePrefix)
	})
}

func roundTrip[T interface {
	comparable
	String() string
}](t *testing.T, s string, parse func(string) (T, error)) {
	if v, err := parse(s); err == nil {
		if again, err := parse(v.String()); err != nil || again != v {
			t.Fatalf("%q reads as %v, which reads as %v, %v", s, v, again, err)
		}
	}
}
