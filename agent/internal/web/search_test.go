package web

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/agent/internal/report"
)

type classPage = report.Page[report.Class]

func lines(classes []report.Class) (all []string) {
	for _, c := range classes {
		for _, set := range c.Sets.Sets {
			all = append(all, fmt.Sprint(set, " ", c.Plane, " ", c.Verdict))
		}
	}
	return all
}

func TestPagesMakeUpTheWholeTable(t *testing.T) {
	s := newSite(100)
	want := lines(fetch[report.LEC](t, s, "/lec").Classes)
	var got []string
	for offset := 0; offset < len(want)+20; offset += 7 {
		page := fetch[classPage](t, s, fmt.Sprint("/lec/rows?limit=7&offset=", offset))
		if got = append(got, lines(page.Rows)...); page.Total != len(want) || len(page.Rows) > 7 {
			t.Fatalf("at %d there are %d rows of %d, and the table has %d", offset, len(page.Rows), page.Total, len(want))
		}
	}
	if slices.Sort(got); len(want) < 200 || !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("the pages hold\n%q\nand the table\n%q", got, want)
	}
}

func TestSearch(t *testing.T) {
	s := newSite(200)
	for words, want := range map[string]string{
		"20.0.2.77":             "20.0.2.0/24 half black-hole; 20.0.2.0/24 full ok",
		"20.0.2.128/25 ok":      "20.0.2.0/24 full ok",
		"20.0.2. far":           "20.0.2.0/24 full ok",
		"20.0.4.0/22 half":      "20.0.4.0/24 half ok; 20.0.6.0/24 half black-hole",
		"20.0.4.0/22 BLACK":     "20.0.6.0/24 half black-hole",
		"20.1 20.1.142 wrong":   "20.1.142.0/24 half black-hole",
		"full no-ssh":           "20.0.0.0/24 proto tcp dport 22 full violation",
		"20.0.3.1":              "",
		"fd00:":                 "",
		"far black-hole":        "",
		"20.0.2.1 <script> far": "",
	} {
		if got := strings.Join(lines(fetch[classPage](t, s, "/lec/rows?q="+url.QueryEscape(words)).Rows), "; "); got != want {
			t.Errorf("%s finds %q, want %q", words, got, want)
		}
	}

	grouped := fetch[classPage](t, s, "/lec/rows?group=true&plane=half&q=black")
	if grouped.Total != 1 || grouped.Rows[0].SetCount != 100 || len(grouped.Rows[0].Sets.Sets) != 3 {
		t.Errorf("the black holes are %+v", grouped)
	}
	for words, want := range map[string]int{"full": 100, "denied": 1, "eth1+20.1": 72, "repair": 0} {
		if got := fetch[report.Page[report.Assignment]](t, s, "/assignments/rows?q="+words).Total; got != want {
			t.Errorf("%s finds %d assignments, want %d", words, got, want)
		}
	}
}

func TestPaths(t *testing.T) {
	want := []report.Hop{{Plane: "full", From: "near", To: "far", Right: 9, Carries: 4}, {Plane: "half", From: "near", To: "far", Right: 5, Carries: 5}}
	if got := fetch[report.Graph](t, newSite(9), "/paths"); !slices.Equal(got.Hops, want) || got.Routers[0] != (report.Node{Name: "far", Address: nth(0).Addr()}) {
		t.Errorf("got %+v", got)
	}
}

func FuzzSearch(f *testing.F) {
	s := newSite(4)
	all := lines(fetch[classPage](f, s, "/lec/rows").Rows)
	for _, seed := range []string{"20.0.2.", "fd00:1: far", "::ffff:20.0.0.0/120", "fe80::1%x", "20.0.0.1/"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, words string) {
		if len(strings.Fields(words)) > maxWords {
			return
		}
		for _, line := range lines(fetch[classPage](t, s, "/lec/rows?q="+url.QueryEscape(words)).Rows) {
			if !slices.Contains(all, line) {
				t.Fatalf("it finds %q, which is no row", line)
			}
		}
	})
}

// BenchmarkPage is each question of the page, with 100,000 prefixes in two planes.
func BenchmarkPage(b *testing.B) {
	s := newSite(100_000)
	for _, c := range []struct {
		name, route string
		rows        int
	}{
		{"first", "/lec/rows?limit=20", 20},
		{"last", "/lec/rows?limit=20&offset=199980", 20},
		{"address", "/lec/rows?q=22.7.8.9", 2},
		{"verdict", "/lec/rows?limit=20&q=black-hole", 20},
		{"assignments", "/assignments/rows?limit=20&offset=99980", 20},
		{"paths", "/paths", 0},
		{"planes", "/planes", 0},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if got := len(fetch[report.Page[struct{}]](b, s, c.route).Rows); got != c.rows {
					b.Fatalf("%d rows", got)
				}
			}
		})
	}
}
