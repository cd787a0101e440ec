package wire

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
)

var (
	subnet = headerspace.To(netip.MustParsePrefix("10.0.8.0/24"))
	ssh    = headerspace.Match{
		Dst:      netip.MustParsePrefix("fd00::/16"),
		Selector: headerspace.Selector{Proto: headerspace.TCP, DPort: headerspace.Ports{First: 22, Last: 22}},
	}.Box()
	abc = paths.New(paths.Delivered, "a", "b", "c")
)

// These bytes are the format that neighbours of other releases rely on.
var golden = []struct {
	message Message
	bytes   string
}{
	{
		&Paths{"sdn", []Entry[paths.Path]{{subnet, abc}, {ssh, paths.New(paths.Loop, "a", "b", "a")}}},
		"01 0373646e 02  01 03 000161 000162 000163 01 00180a0008  02 03 010201 01 1931fd00 0606 00160016",
	},
	{
		&Offers{[]Entry[Offer]{{subnet, Offer{Path: paths.New(paths.LinkDown, "a", "b"), Held: true, Movers: ident.GroupOf("b")}}, {ssh, Offer{}}}},
		"02 02  01 03 02 000161 000162 01 02 01 00180a0008  00 00 00 00 01 1931fd00 0606 00160016",
	},
	{
		// But for the flags and the trailer, this is a message of the first release.
		&Offers{[]Entry[Offer]{{subnet, Offer{Path: abc, Weakness: 5, WeakPlanes: paths.Planes{}.With("sdn").With("o")}}, {ssh, Offer{}}}},
		"02 02  16 01 03 000161 000162 000163 00 01 00180a0008  00 00 00 00 01 1931fd00 0606 00160016  02 016f 0373646e",
	},
	{
		&Detours{[]Entry[Detour]{{subnet, 0x321}, {ssh, 0}}},
		"07 02  a106 01 00180a0008  00 01 1931fd00 0606 00160016",
	},
	{
		&Turn{Herd: 7, Path: paths.New(paths.LinkDown, "a", "b"), Movers: ident.GroupOf("b")},
		"08 0000000000000007 03 02 000161 000162 01 02",
	},
	{
		&Probe{Confirm, 7, abc, ident.GroupOf("a"), []headerspace.Box{subnet}},
		"03 01 0000000000000007 01 03 000161 000162 000163 01 01 01 00180a0008",
	},
	{
		&Owned{Router: "a", Version: Version{2, 3}, Policy: 4, Life: time.Hour, Whole: true, Add: []netip.Prefix{netip.MustParsePrefix("::/0")}},
		"04 01 000161 0000000000000002 0000000000000003 0000000000000004 901c 01 21 00",
	},
	{&WantOwned{"a"}, "05 000161"},
	{
		&Claim{Terms{Stage: Broken, ID: 9, Path: abc, Plane: "sdn", Dead: true, Rival: "x"}, []headerspace.Box{subnet}},
		"06 02 01 0000000000000009 01 03 000161 000162 000163 0373646e 0178 01 00180a0008",
	},
}

func unhex(t testing.TB, s string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestFormatIsFixed(t *testing.T) {
	for _, g := range golden {
		data := unhex(t, g.bytes)
		if got := Encode(g.message); string(got) != string(data) {
			t.Errorf("%T is %x, want %x", g.message, got, data)
		}
		// A later release may append to any message.
		if got, err := Decode("a", append(data, 0xff)); err != nil || !reflect.DeepEqual(got, g.message) {
			t.Errorf("%x reads as %+v, %v, want %+v", data, got, err, g.message)
		}
		for n := range data {
			if _, err := Decode("a", data[:n]); err == nil {
				t.Errorf("the first %d bytes of %T were accepted", n, g.message)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	for want, m := range map[string]Message{
		"does not start at its sender": &Paths{"sdn", []Entry[paths.Path]{{subnet, paths.New(paths.Delivered, "b")}}},
		"cannot be followed":           &Probe{Path: paths.New(paths.Delivered, "a", "b", "a")},
		"unprintable":                  &WantOwned{"a\x1b"},
		"above 4096":                   &Claim{Terms{Path: abc}, make([]headerspace.Box, MaxBoxes+1)},
	} {
		if _, err := Decode("a", Encode(m)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%T: got %v, want an error that says %q", m, err, want)
		}
	}
	if _, err := Decode("a", []byte{99, 1, 2}); !errors.Is(err, ErrUnknown) {
		t.Errorf("a message of a later release gave %v, want ErrUnknown", err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, g := range golden {
		f.Add(unhex(f, g.bytes))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Decode("a", data)
		if err != nil {
			return
		}
		canonical := Encode(m)
		if again, err := Decode("a", canonical); err != nil || string(Encode(again)) != string(canonical) {
			t.Fatalf("%x reads as %+v, and that as %+v, %v", data, m, again, err)
		}
	})
}
