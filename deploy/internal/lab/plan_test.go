package lab

import (
	"encoding/json"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.yaml.in/yaml/v4"

	"github.com/magnalium/magnalium/deploy/internal/topology"
)

var update = flag.Bool("update", false, "rewrite the golden files")

func plan(t *testing.T, source string, s Settings) (*Plan, error) {
	t.Helper()
	g, err := topology.Load(source)
	if err != nil {
		t.Fatal(err)
	}
	return NewPlan(g, s)
}

func TestGoldenPlan(t *testing.T) {
	p, err := plan(t, "testdata/awkward.txt", Settings{Name: "x", Planes: []string{"ospf", "static"}, Grace: new(2 * time.Second), NoRepair: true})
	if err != nil {
		t.Fatal(err)
	}
	asJSON, err := json.MarshalIndent(p, "", "  ")
	if err != nil {
		t.Fatal(err)
	}
	var table strings.Builder
	if err := p.WriteTable(&table); err != nil {
		t.Fatal(err)
	}
	for path, got := range map[string]string{"testdata/awkward.json": string(asJSON) + "\n", "testdata/awkward.table": table.String()} {
		if *update {
			if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		want, err := os.ReadFile(path)
		if diff := cmp.Diff(string(want), got); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", path, err, diff)
		}
	}
}

func TestDefaults(t *testing.T) {
	for source, want := range map[string]time.Duration{"line:20": 50 * time.Millisecond, "line:21": 300 * time.Millisecond} {
		p, err := plan(t, source, Settings{})
		if err != nil {
			t.Fatal(err)
		}
		if time.Duration(p.Hello) != want || !p.Repair || !slices.Equal(p.Planes, []Plane{{"sdn", 0}, {"olsr", 102}}) {
			t.Errorf("%s has hello %v, repair %v and planes %v", source, time.Duration(p.Hello), p.Repair, p.Planes)
		}
	}
}

func TestBadSettings(t *testing.T) {
	for want, s := range map[string]Settings{
		`"../x" cannot name a lab`:  {Name: "../x"},
		"up to 32":                  {Name: strings.Repeat("x", 33)},
		`no bootstrap "none"`:       {Bootstrap: "none"},
		"this lab does not have":    {Planes: []string{"olsr"}, Bootstrap: "conform"},
		"point-to-point links only": {Planes: []string{"sdn"}, Medium: &Medium{}},
		"not a share":               {Medium: &Medium{Loss: 30}},
		`there is no plane "rip"`:   {Planes: []string{"rip"}},
		"ospf is given twice":       {Planes: []string{"bird", "ospf"}},
		"cannot be negative":        {Hello: -1},
	} {
		if _, err := plan(t, "paper", s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gave %v, want %s", s, err, want)
		}
	}
}

func TestMissingDaemonNamesItsPackage(t *testing.T) {
	fillers["absent"] = &filler{program: "magnalium-absent", debianPackage: "absent2"}
	defer delete(fillers, "absent")
	p := Plan{Planes: []Plane{{Name: "absent"}}}
	if _, err := p.findPrograms(); err == nil || !strings.Contains(err.Error(), "Debian package absent2") {
		t.Errorf("got %v", err)
	}
}

func TestCosts(t *testing.T) {
	for _, c := range []struct {
		a, b float64
		want [2]int
	}{
		{1, 7, [2]int{1, 7}},
		{2.5, 7, [2]int{25, 70}},
		{0.07, 0.29, [2]int{7, 29}},
		{1, 1e9, [2]int{1, 1000}},
		{1.0 / 3, 1, [2]int{333, 1000}},
	} {
		cost := (&Plan{Links: []Link{{AWeight: c.a, BWeight: c.b}}}).costs(1000)
		if got := [2]int{cost(c.a), cost(c.b)}; got != c.want {
			t.Errorf("%v and %v cost %v, want %v", c.a, c.b, got, c.want)
		}
	}
}

func TestNamesStayTextInConfig(t *testing.T) {
	l := &Lab{Plan: &Plan{Name: "x"}}
	for _, r := range []Router{{Name: "007"}, {Name: "null"}, {Name: "true"}, {Name: "1e3"}} {
		c, err := l.newConfig(r, nil)
		if err != nil {
			t.Fatal(err)
		}
		raw, err := yaml.Marshal(c)
		if err != nil {
			t.Fatal(err)
		}
		var back struct{ Name yaml.Node }
		if err := yaml.Unmarshal(raw, &back); err != nil || back.Name.ShortTag() != "!!str" || back.Name.Value != string(r.Name) {
			t.Errorf("%s was written as\n%s%v", r.Name, raw, err)
		}
	}
}
