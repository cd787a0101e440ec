package config

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/textfile"
)

const example = `name: Zürich
interfaces: ["eth*", wan0]
prefixes:
  - 10.0.0.1        # an address stands for itself
  - "fd00::/64"
key_file: /etc/magnalium/key
listen: "[::1]:8000"
hello: 50 ms
repair: No
grace: 0s
planes:
  - name: &name ospf
    table: 101
    command: [bird, "", *name, 007]
  - {name: custom, feed: "@custom"}
`

func write(t *testing.T, dir, name, content string) string {
	t.Helper()
	file := filepath.Join(dir, name)
	if err := os.WriteFile(file, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return file
}

// windows saves a text as Windows PowerShell does.
func windows(text string) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"))) {
		raw = append(raw, byte(unit), byte(unit>>8))
	}
	return string(raw)
}

func TestLoadHoweverItWasSaved(t *testing.T) {
	want := &Config{
		Name: "Zürich", Interfaces: []string{"eth*", "wan0"}, KeyFile: "/etc/magnalium/key", Listen: "[::1]:8000", Hello: 50 * time.Millisecond, Radio: flood.DefaultRadio(),
		Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/32"), netip.MustParsePrefix("fd00::/64")},
		Planes:   []Plane{{Name: "ospf", Table: 101, Command: []string{"bird", "", "ospf", "007"}}, {Name: "custom", Feed: "@custom"}},
	}
	for name, text := range map[string]string{
		"plain": example, "mark": "\ufeff" + example, "CRLF": strings.ReplaceAll(example, "\n", "\r\n"), "UTF-16": windows(example),
		"pasted from a page": strings.ReplaceAll(example, " ", "\u00a0"), "markers": "---\n" + example + "---\n",
	} {
		got, err := Load(write(t, t.TempDir(), "f", text))
		if diff := cmp.Diff(want, got, cmpopts.IgnoreUnexported(Config{}, Resources{}), cmpopts.EquateComparable(netip.Prefix{})); diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
	if !want.Runs("eth10") || !want.Runs("wan0") || want.Runs("veth0") || len(want.Warnings()) > 0 {
		t.Errorf("the wrong interfaces match, or there are warnings: %v", want.Warnings())
	}
}

func TestDefaults(t *testing.T) {
	c, err := Parse("f", "name: a\ninsecure: true\nplanes:\n")
	if err != nil {
		t.Fatal(err)
	}
	if c.Listen != "127.0.0.1:7181" || c.Hello != 100*time.Millisecond || !c.Repair || c.Grace != 10*time.Second || len(c.Warnings()) != 3 {
		t.Errorf("got %+v with %q", c, c.Warnings())
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	const plane = "insecure: true\nplanes:\n  - name: p\n    "
	for _, c := range []struct {
		text  string
		line  int
		cause string
	}{
		{"# nothing\n", 1, "empty"},
		{"---\n", 1, "empty"},
		{"\n- a\n", 2, "expected keys"},
		{"name: a\n", 1, "key_file is required"},
		{"insecure: true\nkey_file: k\n", 2, "remove one of the two"},
		{"insecure: true\n---\nname: b\n", 2, "second document"},
		{"insecure: true\n---\n---\nname: b\n", 3, "second document"},
		{"planes:\n\t- name: a\n", 2, "indent with spaces, not tabs"},
		{"name: a\nprefixes: [10.0.0.1\nhello: 1s\n", 3, "from line 2"},
		{"name: a\n\ninterfaces: [*]\n", 3, "not valid YAML"},
		{"name: a\n\nhello: *nowhere\n", 3, "nowhere"},
		{"name: a\n\nhello: \x1b1s\n", 3, "control character"},
		{"name: a\nhelo: 1s\n", 2, `unknown key "helo"`},
		{"name: a\n\nname: b\n", 3, "already given on line 1"},
		{"\nname:\n\n", 2, "name: the value is missing"},
		{"\nname: a b\n", 2, "has a space"},
		{"\nname:\n  - a\n", 2, "expected one value"},
		{"\nname: " + strings.Repeat("x", 65), 2, "longer than 64"},
		{"interfaces:\n  - eth0\n  - 'eth[0'\n", 3, "not an interface name"},
		{"\ninterfaces: eth0 eth1\n", 2, "not an interface name"},
		{"prefixes:\n  - 10.0.0.0/8\n  - 10.36.149.229/6\n", 3, "host bits set: write 8.0.0.0/6, or 10.36.149.229/32"},
		{"prefixes: [::/0,\n  10.0.0.0/33]\n", 2, "not an IPv4 or IPv6 prefix"},
		{"\nlisten: 7181\n", 2, "not an address and a port"},
		{"\nlisten: example.org:80\n", 2, "not an address and a port"},
		{"\nlisten: 127.0.0.1:0\n", 2, "not an address and a port"},
		{"\nhello: 100\n", 2, "with a unit"},
		{"\nhello: 1ms\n", 2, "not between 5ms and 1m"},
		{"\ngrace: -1s\n", 2, "not between"},
		{"\nrepair: maybe\n", 2, "neither true nor false"},
		{"insecure: true\naccept_key_files: [k]\n", 2, "no key is checked"},
		{"\naccept_key_files: [a, b, c, d]\n", 2, "the limit is 3"},
		{"link_quality:\n  threshold: 30\n", 2, "from 0 to 1"},
		{"link_quality:\n  media:\n    - budget: 1000\n", 3, "needs interfaces"},
		{"link_quality:\n  media:\n    - budget: 64kbit\n", 3, "bytes a second"},
		{plane + "feed: /s\nlink_quality:\n  feed: /s\n", 6, "already has the socket"},
		{plane + "openflow: {}\n", 4, "needs --controller, --listen or both"},
		{plane + "openflow:\n      controller: 10.255.0.1\n", 5, "not an IP address and a port"},
		{plane + "openflow: {controller: 10.255.0.1:6653, bootstrap: stp}\n", 4, "stp"},
		{plane + "openflow: {listen: 127.0.0.1:6654}\n", 4, "needs the agent's interfaces"},
		{plane + "openflow: {listen: 127.0.0.1:6654}\n    table: 1\n", 3, "is the bundled switch"},
		{plane + "openflow: {listen: 127.0.0.1:6654}\n    olsr: {}\n", 3, "exactly one source"},
		{plane + "openflow: {listen: 127.0.0.1:6654, run_controller: true}\n", 4, "needs controller"},
		{plane + "openflow: {controller: 10.255.0.1:6653, bootstrap: proactive, run_controller: true}\n", 4, "catalogue"},
		{plane + "openflow: {controller: 10.255.0.1:6653, bootstrap: conform}\ninterfaces: eth0\n", 4, "needs key_file"},
		{plane + "openflow: {controller: 10.255.0.1:6653}\n  - name: q\n    openflow: {controller: 10.255.0.1:6633}\ninterfaces: eth0\n", 6, "already has a controller"},
		{"planes:\n  - ospf\n", 2, "expected keys"},
		{"planes:\n  - table: 1\n", 2, "needs a name"},
		{"planes:\n  - {name: repair, table: 1}\n", 2, "reserved"},
		{plane + "command: [x]\n", 3, "exactly one source"},
		{plane + "table: 1\n    feed: /s\n", 3, "exactly one source"},
		{plane + "tabel: 1\n", 4, `unknown key "tabel"`},
		{plane + "table: 0\n", 4, "not a table number"},
		{plane + "table: 4294967296\n", 4, "not a table number"},
		{plane + "table: 254\n", 4, "a table of its own"},
		{plane + "table: 7181\n", 4, "its own routes"},
		{plane + "table: 1\n  - {name: p, table: 2}\n", 5, "already a plane named p"},
		{plane + "table: 1\n  - {name: q, table: 1}\n", 5, "already reads table 1"},
		{plane + "feed: /run/s\n  - {name: q, feed: /run//s}\n", 5, "already reads feed /run/s"},
		{plane + "feed: /" + strings.Repeat("s", 107), 4, "longer than the 107 bytes"},
		{plane + "feed: '@'\n", 4, "needs a name"},
		{plane + "command: bird -f\n", 4, "no shell splits"},
		{plane + "command: []\n", 4, "program is missing"},
		{plane + "command: [a, [b]]\n", 4, "expected one value"},
		{"\nplanes: [" + strings.Repeat("{}, ", 17) + "]", 2, "there are 17, and the limit is 16"},
		{"\ninterfaces: [" + strings.Repeat("a, ", 1025) + "]", 2, "the limit is 1024"},
		{"\nprefixes: &self [*self]\n", 2, "expected one value"},
		{"\nprefixes: " + strings.Repeat("[", 100_000), 2, "depth"},
		{"\nplanes:\n" + strings.Repeat("- ", 100_000), 3, "depth"},
		{aliasBomb(), 3, "expected one value"},
	} {
		_, err := Parse("f", c.text)
		if want := fmt.Sprintf("f:%d: ", c.line); err == nil || !strings.HasPrefix(err.Error(), want) || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%.80q: got %.200v, want %s and %q", c.text, err, want, c.cause)
		}
	}
}

// aliasBomb would have 2⁶⁰ items if it were expanded.
func aliasBomb() string {
	text := "interfaces:\n- &a0 x\n"
	for i := range 60 {
		text += fmt.Sprintf("- &a%d [*a%d, *a%[2]d]\n", i+1, i)
	}
	return text
}

func TestKey(t *testing.T) {
	const text = "0123456789abcdef0123456789abcdef"
	binary := "\n\x00\xff" + text[:28] + " "
	for name, c := range map[string]struct{ content, key, cause string }{
		"text":             {content: text, key: text},
		"from echo":        {content: text + "\n", key: text},
		"from Notepad":     {content: "\ufeff" + text + "\r\n", key: text},
		"from PowerShell":  {content: windows(text + "\n"), key: text},
		"two lines":        {content: text + "\r\n" + text + "\r\n", key: text + "\n" + text},
		"binary":           {content: binary, key: binary},
		"binary, with BOM": {content: "\xff\xfe" + text[2:], key: "\xff\xfe" + text[2:]},
		"short":            {content: text[1:] + "\n", cause: "holds 31 bytes"},
		"blank":            {content: strings.Repeat(" ", 40), cause: "holds 0 bytes"},
		"large":            {content: strings.Repeat("k", 4096+1), cause: "larger than"},
		"missing":          {cause: "no such file"},
	} {
		dir := t.TempDir()
		if c.content != "" {
			write(t, dir, "key", c.content)
		}
		cfg, err := Load(write(t, dir, "f", "name: a\nkey_file: key\n"))
		if err != nil {
			t.Fatal(err)
		}
		keys, err := cfg.Keys()
		key := bytes.Join(keys, nil)
		if got := fmt.Sprint(err); string(key) != c.key || c.cause != "" && (!strings.Contains(got, "f:2: key_file: ") || !strings.Contains(got, c.cause)) {
			t.Errorf("%s: got %q, %v", name, key, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{example, aliasBomb(), "insecure: true\n---\n", "? [a]\n: b\n", "<<: {name: !!binary YQ==}\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := textfile.Decode("f", raw)
		if err != nil {
			return
		}
		c, err := Parse("f", text)
		if err != nil {
			if e, ok := errors.AsType[*textfile.Error](err); !ok || e.Line < 1 {
				t.Fatalf("the error has no line: %v", err)
			}
			return
		}
		for _, p := range c.Prefixes {
			if !p.IsValid() || p != p.Masked() {
				t.Fatalf("%v was accepted", p)
			}
		}
		if c.Name == "" || c.Hello <= 0 || c.Grace < 0 {
			t.Fatalf("%+v was accepted", c)
		}
	})
}
