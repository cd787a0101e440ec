package catalogue

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/magnalium/magnalium/cp/internal/inband"
)

var controller = netip.MustParseAddrPort("10.255.0.1:6653")

const sample = `# two links in parallel
link a eth1 b eth2 weight 3,5 capacity 2.5M
link b eth1 a eth2   weight 7
switch b address 10.255.0.2 datapath 0x2a
prefix b 10.0.0.2 fd00::/64
`

func TestLoadHoweverItWasSaved(t *testing.T) {
	windows := "\ufeff" + strings.ReplaceAll(sample, "\n", " \r\n")
	var wide []byte
	for _, unit := range utf16.Encode([]rune(windows)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, text := range []string{sample, windows, string(wide)} {
		file := filepath.Join(t.TempDir(), "catalogue")
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		c, err := Load(file, controller)
		if err != nil {
			t.Fatal(err)
		}
		a, b := c.Named("a"), c.Named("b")
		if want := []Port{{"eth1", b, "eth2", 3, 2_500_000}, {"eth2", b, "eth1", 7, 0}}; !slices.Equal(a.Ports, want) {
			t.Errorf("a has %+v", a.Ports)
		}
		if b.Port("eth2") != (Port{"eth2", a, "eth1", 5, 2_500_000}) || len(b.Prefixes) != 2 || b.Prefixes[0].Bits() != 32 {
			t.Errorf("b is %+v", b)
		}
		if c.Find(0, inband.DefaultAddress("a", controller)) != a || c.Find(42, a.Address) != b || c.Find(7, netip.MustParseAddr("10.255.0.2")) != b {
			t.Error("Find finds the wrong switch")
		}
	}
}

var refused = map[string]string{
	"":                                         "f: the catalogue names no switch",
	"a b":                                      `f:1: expected "switch NAME"`,
	"link a eth1 b":                            `f:1: expected "switch NAME"`,
	"link a eth1 a eth2":                       "f:1: the link joins a to itself",
	"link a 1 b 1\nlink a 1 c 1":               "f:2: port 1 of a already leads to b",
	"link a 1 b 1 weight 0":                    `f:1: weight "0" is not`,
	"link a 1 b 1 weight 1 weight 2":           "f:1: weight is given twice",
	"link a 1 b 1 capacity 10Mbit":             `f:1: capacity "10Mbit" is not a rate`,
	"link a 1 b 1 capacity NaN":                `f:1: capacity "NaN" is not a rate`,
	"link a 1 b 1 speed 1":                     `f:1: expected weight or capacity, not "speed"`,
	"link a 0123456789abcdef b 1":              "f:1: the port name",
	"switch a address":                         "f:1: address needs a value",
	"switch a address fd00::1":                 `f:1: address "fd00::1" is not`,
	"switch a datapath z":                      `f:1: datapath "z" is not`,
	"switch a\n\nswitch a":                     "f:3: line 1 has already declared a",
	"switch a datapath 1\nswitch b datapath 1": "f:2: a and b have the same datapath id",
	"switch a address 10.0.0.1\nswitch b address 10.0.0.1": "f:2: a and b have the same address",
	"prefix a 10.0.0.1/8": "f:1: 10.0.0.1/8 has host bits set",
}

func TestRefusalsNameLineAndCause(t *testing.T) {
	for text, want := range refused {
		if _, err := Parse("f", text, controller); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q gives %v, not %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	for text := range refused {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Parse("f", text, controller)
		if err != nil {
			return
		}
		for _, s := range c.Switches {
			for _, p := range s.Ports {
				if back := p.Peer.Port(p.PeerPort); back.Peer != s || back.PeerPort != p.Name {
					t.Errorf("port %s of %s does not lead back", p.Name, s.Name)
				}
			}
		}
	})
}
