package policy

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/wire"
)

func prefixes(texts ...string) []netip.Prefix {
	var list []netip.Prefix
	for _, s := range texts {
		list = append(list, netip.MustParsePrefix(s))
	}
	return list
}

func routers(names string) []ident.Router { return slices.Collect(ident.Split(names)) }

// some picks up to most different items, in any order.
func some[T any](random *rand.Rand, most int, from []T) []T {
	var picked []T
	for _, i := range random.Perm(len(from))[:random.IntN(most+1)] {
		picked = append(picked, from[i])
	}
	return picked
}

// The universe is small, so that requirements overlap and packets fall on their edges.
var (
	everyRouter = routers("a b c d e")
	everyPrefix = prefixes("0.0.0.0/0", "10.0.0.0/29", "10.0.0.0/30", "10.0.0.2/31", "10.0.0.5/32", "::/0", "fd00::/125", "fd00::4/126", "fd00::5/128")
	everyRange  = []headerspace.Ports{{First: 2, Last: 2}, {First: 1, Last: 3}, {First: 3, Last: 4}, {First: 4, Last: 65535}}
)

func randomRequirement(random *rand.Rand, name string) Requirement {
	for {
		r := Requirement{
			Name: name, Dst: some(random, 2, everyPrefix), Src: some(random, 1, everyPrefix), From: some(random, random.IntN(3), everyRouter),
			Proto: some(random, 2, []headerspace.Proto{headerspace.TCP, headerspace.UDP, headerspace.ICMP}),
			DPort: some(random, 2, everyRange), SPort: some(random, random.IntN(2), everyRange), Deny: random.IntN(4) == 0,
		}
		if !r.Deny {
			r.Via, r.Avoid, r.MaxHops, r.Symmetric = some(random, 1, everyRouter), some(random, 2, everyRouter), 3*random.IntN(2), random.IntN(4) == 0
		}
		if r.Check() == nil {
			return r
		}
	}
}

func randomPacket(random *rand.Rand) headerspace.Packet {
	format := []string{"10.0.0.%d", "fd00::%d"}[random.IntN(2)]
	addr := func() netip.Addr { return netip.MustParseAddr(fmt.Sprintf(format, random.IntN(9))) }
	p := headerspace.Packet{Dst: addr(), Src: addr(), Proto: []headerspace.Proto{headerspace.TCP, headerspace.UDP, headerspace.ICMP, 47}[random.IntN(4)]}
	if p.Proto.HasPorts() {
		p.DPort, p.SPort = uint16(1+random.IntN(5)), uint16(1+random.IntN(5))
	}
	return p
}

// A world is what the router a has heard of who owns what.
type world struct {
	owned       map[ident.Router][]netip.Prefix
	justStarted bool
}

func (w world) sources(t *testing.T, policy []Requirement) Sources {
	t.Helper()
	now := time.Unix(1, 0)
	registry := owner.New("a", 1, now)
	registry.Own(now, w.owned["a"])
	for _, r := range everyRouter[1:] {
		if list, known := w.owned[r]; known {
			if err := registry.Receive(now, r, &wire.Owned{Router: r, Version: wire.Version{Boot: 1, Seq: 1}, Life: time.Hour, Whole: true, Add: list}); err != nil {
				t.Fatal(err)
			}
		}
	}
	return SourcesOf(policy, registry, w.justStarted)
}

// matches is the obvious reading of a requirement.
func (w world) matches(r Requirement, p headerspace.Packet) bool {
	longest := func(list []netip.Prefix, a netip.Addr) int {
		bits := -1
		for _, prefix := range list {
			if prefix.Contains(a) {
				bits = max(bits, prefix.Bits())
			}
		}
		return bits
	}
	within := func(list []netip.Prefix, a netip.Addr) bool { return len(list) == 0 || longest(list, a) >= 0 }
	among := func(list []headerspace.Ports, port uint16) bool {
		return len(list) == 0 || slices.ContainsFunc(list, func(r headerspace.Ports) bool { return r.First <= port && port <= r.Last })
	}
	best := -1
	for _, list := range w.owned {
		best = max(best, longest(list, p.Src))
	}
	from := len(r.From) == 0 || slices.ContainsFunc(r.From, func(router ident.Router) bool {
		if list, known := w.owned[router]; known {
			return best >= 0 && longest(list, p.Src) == best
		}
		return !r.Deny && (best <= 0 || w.justStarted)
	})
	return from && within(r.Dst, p.Dst) && within(r.Src, p.Src) && (len(r.Proto) == 0 || slices.Contains(r.Proto, p.Proto)) &&
		among(r.DPort, p.DPort) && among(r.SPort, p.SPort)
}

// A treatment is all that a table says of one packet.
type treatment struct {
	Denial, Steering        string
	Listed                  bool
	Avoided                 ident.Group
	Claimed, Symmetric      bool
	Answers, ReverseClaimed bool
}

func (w world) treatment(policy []Requirement, p headerspace.Packet) (want treatment) {
	back := headerspace.Packet{Dst: p.Src, Src: p.Dst, Proto: p.Proto, DPort: p.SPort, SPort: p.DPort}
	for _, r := range policy {
		whole := len(r.Via) > 0 || r.MaxHops > 0 || r.Symmetric
		if w.matches(r, back) {
			want.Answers, want.ReverseClaimed = want.Answers || r.Symmetric, want.ReverseClaimed || whole
		}
		switch {
		case !w.matches(r, p):
		case !r.Deny:
			want.Steering += r.Name
			want.Avoided = want.Avoided.Union(ident.GroupOf(r.Avoid...))
			want.Claimed, want.Symmetric = want.Claimed || whole, want.Symmetric || r.Symmetric
		case want.Denial == "":
			want.Denial, want.Listed = r.Name, true
		}
	}
	want.Claimed, want.ReverseClaimed = want.Claimed || want.Answers, want.ReverseClaimed || want.Symmetric
	return want
}

func (t *Table) treatment(p headerspace.Packet) treatment {
	box := p.Box()
	d := t.Demand(&box)
	got := treatment{Avoided: t.Avoided(&box), Claimed: d.Claimed(), Symmetric: d.Symmetric(), ReverseClaimed: t.ReverseDemand(&box).Claimed()}
	if r := t.Denial(&box); r != nil {
		got.Denial = r.Name
	}
	got.Listed = slices.ContainsFunc(t.Denials, func(m headerspace.Match) bool {
		_, meets := m.Box().Intersect(box)
		return meets
	})
	if d != nil {
		got.Answers = d.answers != nil
		for _, r := range d.requirements {
			got.Steering += r.Name
		}
	}
	return got
}

func TestTableAgreesWithAModel(t *testing.T) {
	var denied, overlapping, answering int
	for seed := range uint64(400) {
		random := rand.New(rand.NewPCG(seed, 0))
		w := world{map[ident.Router][]netip.Prefix{}, random.IntN(4) == 0}
		for _, r := range everyRouter[:3+random.IntN(3)] {
			w.owned[r] = some(random, 3, everyPrefix)
		}
		var policy []Requirement
		for i := range random.IntN(9) {
			policy = append(policy, randomRequirement(random, fmt.Sprint(i)))
		}
		table := Compile(policy, w.sources(t, policy))
		for range 200 {
			p := randomPacket(random)
			got, want := table.treatment(p), w.treatment(policy, p)
			if got != want {
				t.Fatalf("seed %d: %+v\nunder %+v\nin %+v\ngot  %+v\nwant %+v", seed, p, policy, w, got, want)
			}
			for count, is := range map[*int]bool{&denied: want.Listed, &overlapping: len(want.Steering) > 1, &answering: want.Answers} {
				if is {
					*count++
				}
			}
		}
	}
	if min(denied, overlapping, answering) < 1000 {
		t.Errorf("too few packets are denied (%d), under several requirements (%d) or answers (%d)", denied, overlapping, answering)
	}
}

func TestSteeredDestinationsAreThoseNamed(t *testing.T) {
	table := Compile([]Requirement{
		{Dst: prefixes("10.0.0.1/32", "0.0.0.0/0"), Src: prefixes("10.0.0.2/32"), Avoid: routers("x")},
		{Dst: prefixes("10.0.0.3/32"), Src: prefixes("10.0.0.4/32"), Symmetric: true},
		{Dst: prefixes("10.0.0.5/32"), Deny: true},
	}, Sources{})
	for last, want := range []bool{false, true, false, true, true, false} {
		if box := headerspace.To(prefixes(fmt.Sprintf("10.0.0.%d/32", last))[0]); table.IsSteered(&box) != want {
			t.Errorf("%v is steered: %v", box, !want)
		}
	}
}
