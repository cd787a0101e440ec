package olsr

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestTheDefaultsAreTheRFCs(t *testing.T) {
	c, err := Options{Interfaces: []string{"eth0"}}.config()
	must(t, err)
	r := c.Router
	got := fmt.Sprint(r.HelloInterval, r.HelloMinInterval, r.TCInterval, r.TCMinInterval, r.Will, c.Table, " ", c.Socket)
	if want := "2s 500ms 5s 1.25s {7 7} {254 1182 182 false} @magnalium/olsr/254"; got != want {
		t.Errorf("%s, not %s", got, want)
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	v4, v6 := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fd00::1")
	for want, o := range map[string]Options{
		"with --interface":              {Interfaces: []string{}},
		`--interface: "eth["`:           {Interfaces: []string{"eth["}},
		`--family is "4"`:               {Family: "4"},
		"fd00::1 is not of --family":    {Family: "ipv4", Originators: []netip.Addr{v6}},
		"10.0.0.2 is the second":        {Originators: []netip.Addr{v4, v6, v4.Next()}},
		"::1 is no unicast":             {Originators: []netip.Addr{netip.IPv6Loopback()}},
		"the network is 10.0.0.0/8":     {Attach: []netip.Prefix{netip.PrefixFrom(v4, 8)}},
		"fe80::/64 is not routable":     {Attach: []netip.Prefix{netip.MustParsePrefix("fe80::/64")}},
		"--cost eth0=0: the value":      {Costs: []Setting{{"eth0", 0}}},
		"from 1 to 16776960":            {Costs: []Setting{{"eth0", 1 << 32}}},
		`--bitrate: ""`:                 {Bitrates: []Setting{{"", 1}}},
		"--will-routing is 16":          {WillRouting: new(uint8(16))},
		"hysteresis needs":              {HysteresisReject: 0.3},
		"--hello is 1ms":                {Hello: time.Millisecond},
		"--tc-min is 6s":                {TCMin: 6 * time.Second},
		"--clock-skew is -1s":           {ClockSkew: -time.Second},
		"--table 255":                   {Table: 255},
		"--protocol 181 marks":          {Protocol: 181},
		"--protocol 4 marks the routes": {Protocol: 4},
	} {
		if o.Interfaces == nil {
			o.Interfaces = []string{"eth0"}
		}
		if err := o.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v lacks %q", err, want)
		}
	}
}

func TestAFileOfNetworks(t *testing.T) {
	for text, want := range map[string]string{
		"\ufeff10.0.0.0/8 # all\r\n\r\n  fd00::1\r\n::/0": "[10.0.0.0/8 fd00::1/128 ::/0] <nil>",
		"10.0.0.0/8\n10.0.0/8":                            `f:2: "10.0.0/8" is not`,
		"10.0.0.0/8 10.1.0.0/16":                          `f:1: "10.1.0.0/16" follows`,
		"\n\n224.0.0.0/4":                                 "f:3: 224.0.0.0/4 is not routable",
	} {
		if got := fmt.Sprintln(readNetworks(nil, write(t, filepath.Join(t.TempDir(), "f"), text))); !strings.Contains(got, want) {
			t.Errorf("%q gives %s", text, got)
		}
	}
	if _, err := appendNetworks(make([]netip.Prefix, maxNetworks), "f", "10.0.0.0/8"); err == nil {
		t.Error("a network too many is taken")
	}
}

func TestKeys(t *testing.T) {
	dir := t.TempDir()
	good, short := write(t, dir+"/good", "\ufeff0123456789abcdef\r\n"), write(t, dir+"/short", "secret\n")
	for source, want := range map[[2]string]string{
		{good, ""}:                     "0123456789abcdef <nil>",
		{"", strings.Repeat("41", 16)}: "AAAAAAAAAAAAAAAA <nil>",
		{good, "41"}:                   "use one",
		{short, ""}:                    "holds 6 bytes",
		{"", "secret"}:                 "hex digits",
		{dir + "/none", ""}:            "no such file",
	} {
		key, err := readKey(source[0], source[1])
		if got := fmt.Sprint(string(key), " ", err); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%q gives %s", source, got)
		}
	}
}

func TestOtherKeys(t *testing.T) {
	a, b := strings.Repeat("41", 16), strings.Repeat("42", 16)
	for value, want := range map[string]string{
		"":                           "[] <nil>",
		a + ", " + b:                 "[AAAAAAAAAAAAAAAA BBBBBBBBBBBBBBBB] <nil>",
		a + ",":                      "holds 0 bytes",
		"secret":                     "hex digits",
		strings.Repeat(a+",", 8) + b: "limit of 8",
	} {
		keys, err := readOtherKeys([]byte("signs"), value)
		if got := fmt.Sprintf("%s %v", keys, err); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%q gives %s", value, got)
		}
	}
	if _, err := readOtherKeys(nil, a); err == nil {
		t.Error("a router that signs nothing was given keys to accept")
	}
}

func FuzzNetworks(f *testing.F) {
	f.Add("10.0.0.0/8 # all\nfd00::1\n")
	f.Fuzz(func(t *testing.T, text string) {
		networks, _ := appendNetworks(nil, "f", text)
		must(t, Options{Interfaces: []string{"eth0"}, Attach: networks}.Check())
	})
}

func FuzzSetting(f *testing.F) {
	f.Add("eth*=10")
	f.Add("7")
	f.Fuzz(func(t *testing.T, text string) {
		var s, again Setting
		if s.UnmarshalText([]byte(text)) == nil && (again.UnmarshalText([]byte(s.String())) != nil || again != s) {
			t.Errorf("%q is %v, and then %v", text, s, again)
		}
	})
}
