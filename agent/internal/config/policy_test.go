package config

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/textfile"
)

const policyExample = `- name: no ssh
  match: {dst: 10.0.0.8, proto: tcp, dport: 22}
  deny: true
- from: a
  match:
    dst: [10.0.0.0/8, "fd00::/64"]
    src: 192.0.2.0/24
    proto: [UDP, 132]
    dport: [53, 5000-5010]
    sport: 0-1023
  via: &both [w, 007]
  avoid: x
  max_hops: 6
  symmetric: yes
- {name: &name c, from: *name, avoid: *both}
`

func wantedPolicy(routers func(...ident.Router) []ident.Router) []policy.Requirement {
	prefix := netip.MustParsePrefix
	return []policy.Requirement{{
		Name: "no ssh", Dst: []netip.Prefix{prefix("10.0.0.8/32")}, Proto: []headerspace.Proto{6}, DPort: []headerspace.Ports{{First: 22, Last: 22}}, Deny: true,
	}, {
		Name: "requirement 2", Dst: []netip.Prefix{prefix("10.0.0.0/8"), prefix("fd00::/64")}, Src: []netip.Prefix{prefix("192.0.2.0/24")},
		Proto: []headerspace.Proto{17, 132}, DPort: []headerspace.Ports{{First: 53, Last: 53}, {First: 5000, Last: 5010}}, SPort: []headerspace.Ports{{First: 1, Last: 1023}},
		From: routers("a"), Via: routers("w", "007"), Avoid: routers("x"), MaxHops: 6, Symmetric: true,
	}, {Name: "c", From: routers("c"), Avoid: routers("w", "007")}}
}

func TestPolicyKeys(t *testing.T) {
	c, err := Parse("f", "name: a\ninsecure: true\npolicy:\n"+policyExample)
	if err != nil {
		t.Fatal(err)
	}
	want := wantedPolicy(func(r ...ident.Router) []ident.Router { return r })
	if diff := cmp.Diff(want, c.Policy, cmpopts.EquateComparable(netip.Prefix{})); diff != "" {
		t.Error(diff)
	}
}

// capitals resolves every router but nobody.
func capitals(name string) (ident.Router, error) {
	if name == "nobody" {
		return "", errors.New("there is no such router")
	}
	return ident.Router(strings.ToUpper(name)), nil
}

func TestLoadPolicyHoweverItWasSaved(t *testing.T) {
	want := wantedPolicy(func(routers ...ident.Router) []ident.Router {
		for i, r := range routers {
			routers[i], _ = capitals(string(r))
		}
		return routers
	})
	for name, text := range map[string]string{"bare": policyExample, "keyed": "policy:\n" + policyExample, "UTF-16": windows(policyExample)} {
		got, err := LoadPolicy(write(t, t.TempDir(), "f", text), capitals)
		if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Prefix{})); diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func expectFault(t *testing.T, text string, err error, line int, cause string) {
	t.Helper()
	if e, ok := errors.AsType[*textfile.Error](err); !ok || e.Line != line || !strings.Contains(e.Error(), cause) {
		t.Errorf("%.100q: got %v, want %q on line %d", text, err, cause, line)
	}
}

func TestPolicyErrorsNameLineAndCause(t *testing.T) {
	many := func(count int) string {
		var ports []string
		for i := range count {
			ports = append(ports, fmt.Sprint(i+1))
		}
		return fmt.Sprintf("{deny: true, match: {proto: tcp, dport: [%s], sport: [%[1]s]}}", strings.Join(ports, ", "))
	}
	for _, c := range []struct {
		// The text starts on line 3.
		text  string
		line  int
		cause string
	}{
		{"{via: [v, w], avoid: w}", 3, "w is in both via and avoid"},
		{"{via: [w, v, w]}", 3, "w is in via twice"},
		{"{from: a, avoid: a}", 3, "a is in both from and avoid"},
		{"{deny: true, via: w}", 3, "deny cannot go with"},
		{"{deny: false}", 3, "requires nothing"},
		{"{via: []}", 3, "requires nothing"},
		{"{via: [u, v, w], max_hops: 1}", 3, "no path of 1 hops"},
		{"{deny: true, match: {dport: 22}}", 3, "a port needs a protocol"},
		{"{deny: true, match: {proto: [tcp, icmp], sport: 22}}", 3, "a port needs a protocol"},
		{"{deny: true, match: {dst: 10.0.0.1, src: '::1'}}", 3, "different families"},
		{"{name: first, deny: true}", 3, "on line 2 has that name too"},
		{"{name: \"\\e[2J\", deny: true}", 3, "printable text"},
		{many(317), 3, "its lists make more than"},
		{many(250) + "\n- " + many(250), 4, "the lists of the policy make more than"},
		{"deny", 3, "expected keys"},
		{"deny: true\n  dport: 22", 4, `unknown key "dport"`},
		{"deny: true\n  match: {port: 22}", 4, `unknown key "port"`},
		{"deny: true\n  match: {dst: []}", 4, "leave the key out"},
		{"deny: true\n  from:", 4, "leave the key out"},
		{"deny: true\n  match:\n    dst: 10.0.0.1/8", 5, "host bits"},
		{"deny: true\n  match: {proto: tpc}", 4, "tpc"},
		{"deny: true\n  match: {proto: tcp, dport: 9-8}", 4, "rising range"},
		{"deny: true\n  match: {proto: tcp, dport: 65536}", 4, "not a port"},
		{"via: w\n  max_hops: 0", 4, "not a number of links"},
		{"via: w\n  symmetric: both", 4, "neither true nor false"},
		{"via:\n  - v\n  - [w]", 5, "expected one value"},
		{"via: v w", 3, "has a space"},
	} {
		text := "policy:\n- {name: first, avoid: z}\n- " + c.text + "\n"
		_, err := Parse("f", text+"insecure: true\n")
		expectFault(t, c.text, err, c.line, c.cause)
		_, err = LoadPolicy(write(t, t.TempDir(), "f", text), func(s string) (ident.Router, error) { return ident.Router(s), nil })
		expectFault(t, c.text, err, c.line, c.cause)
	}
}

func TestPolicyFileErrors(t *testing.T) {
	for text, cause := range map[string]string{
		"policy: []\nname: a\n":          `unknown key "name"`,
		"\njust words\n":                 "expected a list",
		"- via: [w,\n    nobody]\n":      "via: there is no such router",
		"policy:\n  avoid: nobody\n":     "avoid: there is no such router",
		"- via: w\n- {via: w, avoid: W}": "W is in both via and avoid",
		"- via: w\n- {from: nobody}\n":   "from: there is no such router",
	} {
		_, err := LoadPolicy(write(t, t.TempDir(), "f", text), capitals)
		expectFault(t, text, err, 2, cause)
	}
}
