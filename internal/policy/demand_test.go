package policy

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
)

func path(names string) paths.Path { return paths.New(paths.Delivered, routers(names)...) }

func demandOf(r Requirement) *Demand { return &Demand{requirements: []*Requirement{&r}} }

func TestCheckAgreesWithAModel(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	verdicts := map[bool]int{}
	for range 20_000 {
		r := Requirement{Via: some(random, 2, everyRouter), Avoid: some(random, 1, everyRouter), MaxHops: random.IntN(5)}
		hops := append([]ident.Router{"in"}, some(random, 5, everyRouter)...)
		met := slices.DeleteFunc(slices.Clone(hops), func(x ident.Router) bool { return !slices.Contains(r.Via, x) })
		complies := slices.Equal(met, r.Via) && (r.MaxHops == 0 || len(hops)-1 <= r.MaxHops) &&
			!slices.ContainsFunc(hops, func(x ident.Router) bool { return slices.Contains(r.Avoid, x) })
		if v := demandOf(r).Check(paths.New(paths.Delivered, hops...)); v.Breaks() == complies {
			t.Fatalf("%v under %+v gives %+v", hops, r, v)
		}
		verdicts[complies]++
	}
	if min(verdicts[true], verdicts[false]) < 1000 {
		t.Errorf("the verdicts are one-sided: %v", verdicts)
	}
}

func TestViolationNamesTheHop(t *testing.T) {
	d := demandOf(Requirement{Name: "r", Via: routers("v w"), Avoid: routers("x"), MaxHops: 3})
	for hops, want := range map[string]Violation{
		"a v w d":   {},
		"v w":       {},
		"a x v w":   {"r", "x", "touches x, which it must avoid"},
		"a w v d":   {"r", "w", "reaches w before the waypoint v"},
		"a v d":     {"r", "d", "reaches d without passing the waypoint w"},
		"a v w b d": {"r", "d", "reaches d after more than 3 hops"},
	} {
		if got := d.Check(path(hops)); got != want {
			t.Errorf("%s: got %+v, want %+v", hops, got, want)
		}
	}
	back := &Demand{answers: &Requirement{Name: "r"}}
	if v := back.CheckReverse(path("d m b a"), path("d m c a")); v.At != "m" || back.CheckReverse(path("d a"), path("d a")).Breaks() {
		t.Errorf("the paths part at m, and the violation is %+v", v)
	}
}

// The model switches the routers of the new path one by one, from its far end, and
// follows a packet that may be anywhere on the old path as they do.
func TestKeepsWaypointsAgreesWithAModel(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 0))
	verdicts := map[bool]int{}
	for range 50_000 {
		d := demandOf(Requirement{Via: some(random, 2, everyRouter)})
		pick := func() paths.Path {
			return paths.New(paths.Delivered, slices.Concat(routers("in"), some(random, 5, everyRouter), routers("out"))...)
		}
		old, fresh := pick(), pick()
		if d.Check(old).Breaks() || d.Check(fresh).Breaks() {
			continue
		}
		safe := true
		for _, nearest := range fresh.Routers() {
			for undisturbed := range old.Len() {
				hops := routers("in")
				for switched := false; hops[len(hops)-1] != "out"; {
					here := hops[len(hops)-1]
					if switched = switched || len(hops) > undisturbed && fresh.From(nearest).Has(here); switched {
						hops = append(hops, fresh.After(here))
					} else {
						hops = append(hops, old.After(here))
					}
				}
				safe = safe && !d.Check(paths.New(paths.Delivered, hops...)).Breaks()
			}
		}
		if d.KeepsWaypoints(old, fresh) != safe {
			t.Fatalf("from %v to %v by %v is safe: %v", old, fresh, d.requirements[0].Via, safe)
		}
		verdicts[safe]++
	}
	if min(verdicts[true], verdicts[false]) < 500 {
		t.Errorf("the verdicts are one-sided: %v", verdicts)
	}
}

func TestExactlyOneEndFollows(t *testing.T) {
	r := &Requirement{Symmetric: true}
	asks, answers, both := &Demand{requirements: []*Requirement{r}}, &Demand{answers: r}, &Demand{[]*Requirement{r}, r}
	a, b := ident.GroupOf("a"), ident.GroupOf("b")
	if asks.Follows(b, a) || !answers.Follows(a, b) || both.Follows(a, b) || !both.Follows(b, a) {
		t.Error("the answers must follow, or else the packets of the higher name")
	}
}
