package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/netif"
)

var (
	key    = []byte("0123456789abcdef0123456789abcdef")
	macA   = netif.MAC{2, 0, 0, 0, 0, 0xa}
	macB   = netif.MAC{2, 0, 0, 0, 0, 0xb}
	beacon = Beacon{Incarnation: 0x11, Interval: 100 * time.Millisecond, Seq: 2, Revision: 3, MTU: 1500}
)

// The bytes follow docs/frames.md, and the tags come from Python's hmac module.
var golden = []struct {
	frame Frame
	hex   string
}{
	{
		Frame{Dst: Broadcast, Src: macA, Type: Hello, Name: "a", From: 0xaa, Counter: 7, Beacon: beacon, Heard: []PortID{0xbb}},
		`ffffffffffff 02000000000a 88b5 01 01 004a 01 61 00000000000000aa 0000000000000007
		02 0016 0000000000000011 000186a0 00000002 00000003 05dc
		03 0008 00000000000000bb
		4a807d4eeaae47aa4397f66bd7db742b`,
	},
	{
		Frame{
			Dst: macB, Src: macA, Type: Greeting, Name: "a", From: 0xaa, Counter: 8, To: 0xbb, Beacon: beacon,
			Flags: Accepted | WantReply, Challenge: 0xcc, Echo: 0xdd, Epochs: Epochs{Sender: 1},
			LinkAddrs:   []netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fe80::1")},
			RouterAddrs: []netip.Addr{netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("fd00::1")},
		},
		`02000000000b 02000000000a 88b5 01 02 00ab 01 61 00000000000000aa 0000000000000008
		01 0008 00000000000000bb
		02 0016 0000000000000011 000186a0 00000002 00000003 05dc
		04 0001 03
		05 0008 00000000000000cc
		06 0008 00000000000000dd
		07 0004 0a000001
		08 0010 fe800000000000000000000000000001
		09 0004 0a090001
		0a 0010 fd000000000000000000000000000001
		0b 0010 0000000000000001 0000000000000000
		442f6b0f2139a445562a29ea58d8dbd9`,
	},
	{
		Frame{
			Dst: macB, Src: macA, Type: Data, Name: "a", From: 0xaa, Counter: 9, To: 0xbb, Epochs: Epochs{1, 2},
			Ack:      Ack{Next: 16, Stamp: 5, Ranges: []Range{{32, 48}}},
			Segments: []Segment{{Offset: 64, Stamp: 6, Bytes: []byte("\x00\x00\x00\x02hi")}},
		},
		`02000000000b 02000000000a 88b5 01 03 0078 01 61 00000000000000aa 0000000000000009
		01 0008 00000000000000bb
		0b 0010 0000000000000001 0000000000000002
		0c 0018 0000000000000010 0000000000000005 00000020 00000030
		0d 0016 0000000000000040 0000000000000006 00000002 6869
		946d66495bf20d34dcad8bffead5e699`,
	},
	{
		Frame{
			Dst: Broadcast, Src: macA, Type: Hello, Name: "a", From: 0xaa, Counter: 10, Beacon: beacon, Heard: []PortID{0xbb, 0xcc},
			Flags: Extended | Moving, Reports: []Report{{Quality: 0.28, Weak: true}, {Quality: 1, Steadiest: true}},
		},
		`ffffffffffff 02000000000a 88b5 01 01 005b 01 61 00000000000000aa 000000000000000a
		02 0016 0000000000000011 000186a0 00000002 00000003 05dc
		03 0010 00000000000000bb 00000000000000cc
		04 0001 18
		0e 0002 8e 72
		17b5cc6ad74673cd377408a11f90e036`,
	},
	{
		Frame{Dst: Broadcast, Src: macA, Type: Bundle, Name: "a", From: 0xaa, Counter: 11, Parts: []Part{
			{
				To: 0xbb, Epochs: Epochs{1, 2}, Ack: Ack{Next: 16, Stamp: 5, Ranges: []Range{{32, 48}}},
				Segments: []Segment{{Offset: 64, Stamp: 6, Bytes: []byte("\x00\x00\x00\x02hi")}},
			},
			{To: 0xcc, Flags: Resumed, Epochs: Epochs{3, 4}, Segments: []Segment{{Offset: 300, Stamp: 7, Bytes: []byte("\x00\x00\x00\x02hi")}}},
		}},
		`ffffffffffff 02000000000a 88b5 01 04 0058 01 61 00000000000000aa 000000000000000b
		0f 0006 00000002 6869
		10 0013 00000000000000bb 00 01 02 05 10 01 20 30 40 06 00
		10 0010 00000000000000cc 04 03 04 00 ac02 07 00
		72d9c96ca18116a304bc9081066e4220`,
	},
}

func unhex(t testing.TB, s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// seal gives a frame that lacks its tag the right length and tag.
func seal(c *Codec, b []byte) []byte {
	b = bytes.Clone(b)
	if len(b) >= etherHeader+preamble {
		be.PutUint16(b[etherHeader+2:], uint16(len(b)-etherHeader+tagLen))
	}
	return append(b, c.tag(b)...)
}

func TestGolden(t *testing.T) {
	c := NewCodec(key)
	for _, g := range golden {
		want := unhex(t, g.hex)
		if got := c.Encode(&g.frame); !bytes.Equal(got, want) {
			t.Errorf("encoded\n%x, want\n%x", got, want)
		}
		padded := append(want, 0, 0, 0)
		if got, err := c.Decode(padded); err != nil || !reflect.DeepEqual(got, g.frame) {
			t.Errorf("decoded %+v, %v, want %+v", got, err, g.frame)
		}
	}
}

func TestEveryCutAndEveryFlippedBitIsRefused(t *testing.T) {
	c := NewCodec(key)
	for _, g := range golden {
		b := unhex(t, g.hex)
		for i := range b {
			if _, err := c.Decode(b[:i]); !errors.Is(err, ErrTruncated) {
				t.Errorf("cut at %d: %v", i, err)
			}
			for bit := range 8 {
				b[i] ^= 1 << bit
				if _, err := c.Decode(b); err == nil {
					t.Errorf("bit %d of byte %d does not matter", bit, i)
				}
				b[i] ^= 1 << bit
			}
		}
	}
}

func TestExtraTLVs(t *testing.T) {
	c := NewCodec(key)
	data := unhex(t, golden[2].hex)
	for extra, want := range map[string]error{
		"c8 0003 010203":             nil,
		"00 0000":                    nil,
		"01 0009 00000000000000bbff": nil,
		"c8 0004 010203":             ErrMalformed,
		"c8 00":                      ErrMalformed,
		"01 0001 00":                 ErrMalformed,
		"10 000f 00000000000000bb 00 01 02 00 40 06 00": ErrMalformed,
		"10 000e 00000000000000bb 00 01 02 05 10 7f":    ErrMalformed,
		"07 0003 0a0000": ErrMalformed,
		"02 0016 0000000000000011 00000000 00000002 00000003 05dc": ErrMalformed,
		"0d 0010 ffffffffffffffff 0000000000000006":                ErrMalformed,
	} {
		got, err := c.Decode(seal(c, append(bytes.Clone(data[:len(data)-tagLen]), unhex(t, extra)...)))
		if !errors.Is(err, want) || err == nil && !reflect.DeepEqual(got, golden[2].frame) {
			t.Errorf("with %s: %+v, %v", extra, got, err)
		}
	}
}

// FuzzDecode seals its input, so as to reach the parser behind the tag.
func FuzzDecode(f *testing.F) {
	for _, g := range golden {
		b := unhex(f, g.hex)
		f.Add(b[:len(b)-tagLen])
	}
	c := NewCodec(key)
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _ = c.Decode(b)
		first, err := c.Decode(seal(c, b))
		if err != nil {
			return
		}
		encoded := c.Encode(&first)
		if second, err := c.Decode(encoded); err != nil || !bytes.Equal(c.Encode(&second), encoded) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
