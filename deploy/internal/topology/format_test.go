package topology

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest"
)

func sample(t testing.TB, name string) string {
	t.Helper()
	raw, err := os.ReadFile("testdata/awkward." + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(raw)
}

func TestOneNetworkInEachFormat(t *testing.T) {
	for format, loopLine := range map[string]int{"graphml": 15, "gml": 13, "json": 6} {
		want := &Graph{
			Routers: []Router{{"Zurich", "Zürich"}, {"hub", ""}, {"hub-2", "hub"}, {"AT-T-1", "AT&T 1"}, {"4", ""}},
			Links:   []Link{{0, 1, 2.5, 2.5}, {0, 1, 3, 3}, {2, 3, 1, 4}},
		}
		if format == "graphml" {
			want.Links[1] = Link{1, 0, 3, 3}
		}
		for _, file := range []string{"net", "net." + format, "misnamed.xml"} {
			want.Notes = []string{fmt.Sprintf(`%s:%d: left out the link from "hub" to itself`, file, loopLine)}
			got, err := Parse(file, sample(t, format))
			if diff := cmp.Diff(want, got); err != nil || diff != "" {
				t.Errorf("%s as %s: %v\n%s", format, file, err, diff)
			}
		}
	}
}

func TestContainerlab(t *testing.T) {
	want := &Graph{
		Routers: []Router{{"a", ""}, {"007", ""}, {"Zurich", "Zürich"}, {"alone", ""}},
		Links:   []Link{{0, 1, 1, 1}, {1, 0, 1, 1}, {0, 2, 1, 1}},
		Notes: []string{
			`net:18: left out the link from "a" to itself`,
			"net:19: left out a link that leads outside the lab", "net:20: left out a link that leads outside the lab",
		},
	}
	if diff := cmp.Diff(want, parse(t, sample(t, "clab.yml"))); diff != "" {
		t.Error(diff)
	}
}

func TestNetJSONCollectionWithRepeats(t *testing.T) {
	g := parse(t, `{"type": "NetworkCollection", "collection": [{"type": "NetworkRoutes"},
		{"type": "NetworkGraph", "nodes": [{"id": "a"}, {"id": "b"},
			{"id": "b"}], "links": [{"source": "a", "target": "b"},
			{"source": "a", "target": "b"},
			{"source": "b", "target": "a", "cost": 2}]},
		{"type": "NetworkGraph"}]}`)
	want := &Graph{
		Routers: []Router{{"a", ""}, {"b", ""}, {"b-2", "b"}},
		Links:   []Link{{0, 1, 1, 2}},
		Notes: []string{
			"net:6: left out this graph: only the first of a collection is read",
			`net:3: the node "b" is declared again: its links go to the first, and this one has none`,
			"net:4: left out the link that is repeated with its node",
		},
	}
	if diff := cmp.Diff(want, g); diff != "" {
		t.Error(diff)
	}
}

func TestXMLInTheEncodingThatItDeclares(t *testing.T) {
	for name, e := range map[string]encoding.Encoding{"ISO-8859-1": charmap.ISO8859_1, "UTF-16": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)} {
		file := filepath.Join(t.TempDir(), "net")
		text, _ := e.NewEncoder().String(strings.Replace(sample(t, "graphml"), "UTF-8", name, 1))
		if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
		if got := load(t, file).Routers[0].Label; got != "Zürich" {
			t.Errorf("%s gave %q", name, got)
		}
	}
}

func TestGMLInLatin1(t *testing.T) {
	file := filepath.Join(t.TempDir(), "net")
	if err := os.WriteFile(file, []byte("# \xa9\ngraph [node [id 1 label \"Z\xfcrich\"] node [id 2] edge [source 1 target 2]]"), 0o644); err != nil {
		t.Fatal(err)
	}
	if got := load(t, file).Routers[0].Label; got != "Zürich" {
		t.Errorf("the label is %q", got)
	}
}

func TestAWeightAttributeMayBeZero(t *testing.T) {
	want := &Graph{Routers: []Router{{"1", ""}, {"2", ""}}, Links: []Link{{0, 1, 1, 1}}, Notes: []string{"net:1: took the weight 0 as 1"}}
	for _, text := range []string{
		`graph [node [id 1] node [id 2] edge [source 1 target 2 weight 0]]`,
		`{"type": "NetworkGraph", "nodes": [{"id": 1}, {"id": 2}], "links": [{"source": 1, "target": 2, "cost": 0}]}`,
		`<graphml><key id="w" attr.name="weight"><default>0.0</default></key><graph><node id="1"/><node id="2"/><edge source="1" target="2"/></graph></graphml>`,
	} {
		if diff := cmp.Diff(want, parse(t, text)); diff != "" {
			t.Errorf("%s\n%s", text, diff)
		}
	}
}

func TestAnEdgeListMayStartLikeMarkup(t *testing.T) {
	if diff := cmp.Diff([]Router{{"b-x-b", "<b>x</b>"}, {"c", ""}}, parse(t, "<b>x</b> c\n").Routers); diff != "" {
		t.Error(diff)
	}
}

func TestNotesAreBounded(t *testing.T) {
	notes := parse(t, "a b\n"+strings.Repeat("a a\n", maxNotes+5)).Notes
	if len(notes) != maxNotes+1 || notes[maxNotes] != "net: and 5 more notes" {
		t.Errorf("the notes are %q", notes)
	}
}

func TestBadFiles(t *testing.T) {
	const (
		graphml = "<graphml><graph>\n<node id='a'/>\n"
		netjson = "{\"type\": \"NetworkGraph\",\n\"nodes\": [{\"id\": \"a\"}],\n"
		clab    = "topology:\n  nodes: {a: {}}\n  links:\n"
		ghost   = `this link leads to "ghost", and no such node is declared`
	)
	laughs := "a0: &a0 [x, x]\n"
	for i := range 30 {
		laughs += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d]\n", i+1, i)
	}
	for _, c := range [][3]string{
		{"n", graphml + "<edge source='a' target='ghost'/></graph></graphml>", "n:3: " + ghost},
		{"n", graphml + "<edge source='a'/></graph></graphml>", "n:3: this link does not name both"},
		{"n", graphml + "<node id='a'/></graph></graphml>", `n:3: the node "a" is declared twice`},
		{"n", graphml + "<node/></graph></graphml>", "n:3: this node has no id"},
		{"n", graphml + "<hyperedge/></graph></graphml>", "n:3: hyperedges are not supported"},
		{"n", graphml + "</graph><graph/></graphml>", "n:3: a second graph"},
		{"n", graphml + "</graph></graphml>", "n: there is no link"},
		{"n", graphml, "n:3: not valid XML: unexpected EOF"},
		{"n", "<!DOCTYPE g [<!ENTITY e 'text'>]>\n<graphml>&e;</graphml>", "n:2: not valid XML: invalid character entity &e;"},
		{"n", "<html></html>", "n: this is not GraphML"},
		{"n.graphml", "a b", "this is not GraphML"},
		{"n", strings.Repeat("<a>", 100), "n:1: values are nested deeper than the limit of 64"},

		{"n", "graph [\nnode [id 1]\nedge [source 1 target \"ghost\"]]", "n:3: " + ghost},
		{"n", "graph [\nnode [id 1] node [id 2]\nedge [source 1 target 2 weight -1]]", `n:3: the weight "-1"`},
		{"n", "graph [\nnode [id 1", "n:2: not valid GML: the [ of node is never closed"},
		{"n", "graph [\nlabel \"x ]", "n:2: not valid GML: the quotation mark after label"},
		{"n", "graph [\nnode [id]]", "n:2: not valid GML: id has no value"},
		{"n", "graph []\n]", `n:2: not valid GML: found "]"`},
		{"n.GML", "a b", "this is not GML"},
		{"n", strings.Repeat("graph [", 100), "nested deeper"},

		{"n", netjson + `"links": [{"source": "ghost", "target": "a"}]}`, "n:3: " + ghost},
		{"n", netjson + "\"links\": [1,\n]}", "n:4: not valid JSON"},
		{"n", netjson, "not valid JSON: unexpected EOF"},
		{"n", "{}\n{}", "n:2: not valid JSON: more follows"},
		{"n", `{"type": "NetworkRoutes"}`, `n:1: this is not a NetJSON NetworkGraph: its type is "NetworkRoutes"`},
		{"n.json", "", "not valid JSON"},
		{"n", strings.Repeat("[", 100), "nested deeper"},
		{"n", "[" + strings.Repeat("0,", maxElements), "more values than the limit"},

		{"n", clab + "  - endpoints:\n    - a:eth1\n    - ghost:eth1", "n:6: " + ghost},
		{"n", clab + "  - {type: host, endpoint: {node: ghost}}", "n:4: " + ghost},
		{"n", clab + "  - endpoints: [a:eth1]", "n:4: a link needs two endpoints"},
		{"n", clab + "{{- range $i := seq 1 .n }}\n", "n:4: this is a template, and {{- range $i := seq 1 .n }} is not filled in"},
		{"n", clab + "  - endpoints: ['r{{ $i }}:eth1', a:eth1]", "n:4: this is a template, and {{ $i }} is"},
		{"n", "{% set n = 3 %}\n" + clab, "n:1: this is a template, and {% set n = 3 %} is"},
		{"n", clab + "  - endpoints: ['${PEER}:eth1', a:eth1]", "n:4: this is a template, and ${PEER} is"},
		{"n", "topology:\n  nodes:\n    r$N:", "n:3: this is a template, and $N is"},
		{"n", "topology:\n  nodes:\n    a:\n    a:", `n:4: the node "a" is declared twice`},
		{"n", "topology:\n\tnodes:", "n:2: not valid YAML: indent with spaces"},
		{"n", "name: a\ninterfaces: [eth0]", "n: this is not a containerlab topology"},
		{"n.yml", "", "this is not a containerlab topology"},
		{"n", "a: &a [*a]", "nested deeper"},
		{"n", laughs, "more values than the limit"},
	} {
		if _, err := Parse(c[0], c[1]); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%.90q gave %v, want %s", c[1], err, c[2])
		}
	}
}

func TestPublishedTopologies(t *testing.T) {
	for file, want := range map[string][2]int{
		"rocketfuel/as1755.weights.intra":       {87, 161},
		"rocketfuel/as1239.weights.intra":       {315, 972},
		"topology-zoo/Abilene.graphml":          {11, 14},
		"topology-zoo/Abilene.gml":              {11, 14},
		"topology-zoo/Geant2012.graphml":        {40, 61},
		"topology-zoo/Interoute.graphml":        {110, 156},
		"topology-zoo/Cogentco.graphml":         {197, 245},
		"topology-zoo/Cogentco.gml":             {197, 245},
		"topology-zoo/Kdl.graphml":              {754, 899},
		"netjson/ninux-roma.json":               {147, 191},
		"netjson/olsr2_netjson.json":            {19, 20},
		"containerlab/frr01.clab.yml":           {6, 6},
		"containerlab/clos01.clab.yml":          {5, 4},
		"containerlab/25-link-vars-ip.clab.yml": {3, 4},
	} {
		g := load(t, nettest.Data(t, file))
		if got := [2]int{len(g.Routers), len(g.Links)}; got != want {
			t.Errorf("%s has %v routers and links, want %v", file, got, want)
		}
		checkGraph(t, g)
	}
}

func checkGraph(t *testing.T, g *Graph) {
	t.Helper()
	seen := map[ident.Router]bool{}
	for _, r := range g.Routers {
		if seen[r.Name] || !IsSimple(string(r.Name)) || ident.Check(r.Name) != nil || IsSimple(r.Label) && !seen[ident.Router(r.Label)] {
			t.Fatalf("%+v is unfit, repeated or needlessly renamed", r)
		}
		seen[r.Name] = true
	}
	for _, l := range g.Links {
		if l.A == l.B || max(l.A, l.B) >= len(g.Routers) || !(l.AB > 0 && l.BA > 0) {
			t.Fatalf("%+v is no link", l)
		}
	}
}

func fuzz(f *testing.F, read reader, seeds ...string) {
	for _, seed := range seeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		d := newDraft("net")
		if err := read(d, text); err != nil {
			if !strings.HasPrefix(err.Error(), "net:") {
				t.Fatalf("%q does not name the file", err)
			}
		} else if g, err := d.finish(); err == nil {
			checkGraph(t, g)
		}
	})
}

func FuzzParse(f *testing.F) {
	byContent := func(d *draft, text string) error { return readerFor(d.file, text)(d, text) }
	fuzz(f, byContent, "a b\nb a 2.5\na a # c", "é/ .. 1e3\n-x e", "graph [", "a+b a/b\na-b a-b-2")
}

func FuzzGraphML(f *testing.F)      { fuzz(f, readGraphML, sample(f, "graphml")) }
func FuzzGML(f *testing.F)          { fuzz(f, readGML, sample(f, "gml")) }
func FuzzNetJSON(f *testing.F)      { fuzz(f, readNetJSON, sample(f, "json")) }
func FuzzContainerlab(f *testing.F) { fuzz(f, readContainerlab, sample(f, "clab.yml")) }
