package rfc5444

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func unhex(t testing.TB, s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// attributes lists what a message says of its addresses, sorted.
func attributes(m *Message) ([]string, error) {
	var all []string
	err := m.Attributes(func(p netip.Prefix, t TLV) { all = append(all, fmt.Sprintf("%s %04x=%x", p, t.Type, t.Value)) })
	slices.Sort(all)
	return all, err
}

func parseOne(b []byte) (Message, error) {
	p, err := ParsePacket(append([]byte{0}, b...))
	for m, err := range p.Messages() {
		return m, err
	}
	return Message{}, errors.Join(err, errors.New("no message"))
}

// The blocks are shaped as those of appendix C.1, with one TLV for all addresses.
func TestAddressBlocksAreCompressed(t *testing.T) {
	for prefixes, block := range map[string]string{
		"1.2.3.4/32 1.2.5.6/32 1.2.7.8/32": "03 80 02 0102 0304 0506 0708",
		"1.2.3.7/32 4.5.6.7/32":            "02 40 01 07 010203 040506",
		"1.2.4.5/32 1.3.4.5/32":            "02 c0 01 01 02 0405 02 03",
		"1.2.0.0/32 1.3.0.0/32 1.4.0.0/32": "03 a0 01 01 02 02 03 04",
		"1.2.0.0/16 3.4.0.0/16":            "02 30 02 0102 0304 10",
		"1.2.0.0/16 3.4.0.0/24":            "02 28 02 0102 0304 10 18",
		"0.0.0.0/0":                        "01 30 03 00 00",
	} {
		var addrs []Address
		for p := range strings.FieldsSeq(prefixes) {
			addrs = append(addrs, Address{netip.MustParsePrefix(p), []TLV{{Type: 0x0900}}})
		}
		want := unhex(t, block+"0002 0900")
		if got := AppendBlocks(nil, addrs); !bytes.Equal(got, want) {
			t.Errorf("%s: %x, not %x", prefixes, got, want)
		}
		got, err := attributes(&Message{AddrLen: 4, Blocks: want})
		if err != nil || strings.ReplaceAll(strings.Join(got, ""), "0900=", "") != prefixes+" " {
			t.Errorf("%s reads as %v, %v", prefixes, got, err)
		}
	}
}

func TestDifferentValuesShareAMultivalueTLV(t *testing.T) {
	var addrs []Address
	for i, v := range []byte{5, 5, 6} {
		addrs = append(addrs, Address{netip.PrefixFrom(netip.AddrFrom4([4]byte{1, 2, 3, byte(i)}), 32), []TLV{{0x0701, []byte{v}}}})
	}
	if got, want := AppendBlocks(nil, addrs), unhex(t, "03 80 03 010203 000102 0009 07 b4 01 00 02 03 050506"); !bytes.Equal(got, want) {
		t.Errorf("%x, not %x", got, want)
	}
}

func TestMalformedAddressBlocks(t *testing.T) {
	const two = "02 00 01020304 01020305 "
	for why, blocks := range map[string]string{
		"no address":            "00 00 0000",
		"head and tail overlap": "01 c0 03 010203 02 0405 0000",
		"two kinds of tail":     "01 60 01 04 010203 0000",
		"two kinds of length":   "01 18 01020304 20 0000",
		"a long prefix":         "01 10 01020304 21 0000",
		"no TLV block":          "01 00 01020304",
		"a short TLV block":     two + "0003 0900",
		"a short value":         two + "0004 0910 02 01",
		"two kinds of index":    two + "0004 0960 00 01",
		"an index too high":     two + "0003 0940 02",
		"indexes reversed":      two + "0004 0920 01 00",
		"unequal values":        two + "0008 0934 00 01 03 010203",
		"a length alone":        two + "0002 0908",
		"too many attributes":   "ff 20 04 0800" + strings.Repeat("0900", 1024),
	} {
		if _, err := attributes(&Message{AddrLen: 4, Blocks: unhex(t, blocks)}); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", why, err)
		}
	}
}

func TestAMalformedMessageSparesTheNext(t *testing.T) {
	for packet, want := range map[string]string{
		"0c 1234 0002 0500  01 03 0006 0000":                   "+",
		"00  01 03 0009 0003 094000  02 00 0006 0000":          "-+",
		"00  01 83 0006 0000  01 03 0006 0000":                 "-+",
		"00  01 03 0006 0000  01 03 0007 0000":                 "+-",
		"00  01 03 0000  01 03 0006 0000":                      "-",
		"03  01 85 000c 020000000001 0000  01 03 0006 0000 0f": "++-",
	} {
		p, err := ParsePacket(unhex(t, packet))
		got := ""
		for _, err := range p.Messages() {
			got += map[bool]string{true: "+", false: "-"}[err == nil]
		}
		if err != nil || got != want {
			t.Errorf("%s: %s, %v", packet, got, err)
		}
	}
	for _, packet := range []string{"", "10", "08 00", "04 0001 05"} {
		if _, err := ParsePacket(unhex(t, packet)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%q: %v", packet, err)
		}
	}
}

func TestForwardingChangesOnlyTheHops(t *testing.T) {
	// The TLVs are longer than they need be, and must stay so.
	m, err := parseOne(unhex(t, "01 f3 0019 0a000001 ff 02 0007 000b 0598 01 0001 aa 0190 00 01 bb"))
	if err != nil {
		t.Fatal(err)
	}
	if got, want := m.Forwarded(), unhex(t, "01 f3 0019 0a000001 fe 03 0007 000b 0598 01 0001 aa 0190 00 01 bb"); !bytes.Equal(got, want) {
		t.Errorf("forwarded as %x", got)
	}
	if got, want := m.AppendInvariant(nil, 5), unhex(t, "01 f3 0013 0a000001 00 00 0007 0005 0190 00 01 bb"); !bytes.Equal(got, want) {
		t.Errorf("the invariant is %x", got)
	}
}

func randomMessage(r *rand.Rand) (Message, []string) {
	size, variety := 4+12*r.IntN(2), 1+r.IntN(4)
	var (
		addrs []Address
		said  []string
	)
	for range r.IntN(1 << r.IntN(10)) {
		raw := make([]byte, size)
		for range r.IntN(variety) {
			raw[(size/2+r.IntN(variety*variety))%size] = byte(r.IntN(3))
		}
		addr, _ := netip.AddrFromSlice(raw)
		a := Address{Prefix: netip.PrefixFrom(addr, 8*size-r.IntN(variety))}
		for range r.IntN(4) {
			t := TLV{Type(r.IntN(2)<<8 | r.IntN(variety)), bytes.Repeat([]byte{byte(r.IntN(variety))}, 2-r.IntN(min(variety, 3)))}
			a.TLVs, said = append(a.TLVs, t), append(said, fmt.Sprintf("%s %04x=%x", a.Prefix, t.Type, t.Value))
		}
		addrs = append(addrs, a)
	}
	slices.Sort(said)
	return Message{
		AddrLen: size, HopCount: Optional[uint8]{Present: r.IntN(2) == 0}, Seq: Some(uint16(r.Int())),
		TLVs: []TLV{{Type(r.Int()), make([]byte, 1+r.IntN(400))}}, Blocks: AppendBlocks(nil, addrs),
	}, said
}

func TestWhatIsWrittenIsRead(t *testing.T) {
	r := rand.New(rand.NewPCG(5444, 1))
	for range 500 {
		sent, want := randomMessage(r)
		m, err := parseOne(sent.Append(nil))
		if err != nil || !bytes.Equal(m.Append(nil), sent.Append(nil)) {
			t.Fatalf("%+v reads as %+v, %v", sent, m, err)
		}
		if got, err := attributes(&m); err != nil || !slices.Equal(got, want) {
			t.Fatalf("%v reads as %v, %v", want, got, err)
		}
	}
}

// FuzzPacket wants whatever can be read to mean the same when written again.
func FuzzPacket(f *testing.F) {
	r := rand.New(rand.NewPCG(5444, 2))
	for range 10 {
		m, _ := randomMessage(r)
		f.Add(m.Append(AppendPacketHeader(nil, 1)))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		p, _ := ParsePacket(b)
		for m, err := range p.Messages() {
			if err != nil {
				continue
			}
			for _, derived := range [][]byte{m.Forwarded(), m.AppendInvariant(nil, 5)} {
				if again, err := parseOne(derived); err != nil || !bytes.Equal(again.Blocks, m.Blocks) {
					t.Fatalf("%x: %v", derived, err)
				}
			}
			var addrs []Address
			size := 0
			if m.Attributes(func(p netip.Prefix, t TLV) {
				addrs, size = append(addrs, Address{p, []TLV{t}}), size+8+len(t.Value)
			}) != nil || size > MaxMessageSize {
				continue
			}
			want, _ := attributes(&m)
			m.Blocks = AppendBlocks(nil, addrs)
			if got, err := attributes(&m); err != nil || !slices.Equal(got, want) {
				t.Fatalf("%v reads as %v, %v", want, got, err)
			}
		}
	})
}
