package openflow

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
)

func encode(t testing.TB, m Message) []byte {
	t.Helper()
	b, err := Append(nil, 7, m)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func FuzzDecode(f *testing.F) {
	for _, m := range messages {
		f.Add(encode(f, m))
	}
	match := Match{EthType(EtherIPv6), Prefix(FieldIPv6Dst, netip.MustParsePrefix("fd00::/61"))}
	acts := []Action{PushMPLS{EtherMPLS}, SetField{Number(FieldMPLSLabel, 99)}, Output{Port: 1}}
	for _, m := range []Message{
		NewHello(), NewFlowMod(FlowAdd, 1, match, acts...), PacketOut{Actions: acts, Data: []byte("frame")},
		GroupMod{Buckets: []Bucket{{Actions: acts}}}, MeterMod{Bands: []Band{{Type: BandDrop}}},
		FlowStatsReply{Flows: []FlowStats{{Match: match, Instructions: []Instruction{GotoTable{1}, WriteActions{acts}}}}},
		TableFeaturesReply{Tables: []TableFeatures{{Properties: []TableProperty{{Data: []byte{1}}}}}},
		PortDescReply{Ports: []Port{{Name: "eth1"}}},
	} {
		f.Add(encode(f, m))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		_, m, err := Decode(raw)
		if err != nil {
			if _, ok := errors.AsType[Code](err); !ok {
				t.Fatalf("%v is no code", err)
			}
			return
		}
		once := encode(t, m)
		if _, again, err := Decode(once); err != nil || !bytes.Equal(encode(t, again), once) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}

func TestMalformedMessagesGetTheirCodes(t *testing.T) {
	// Each is a type and a body, and flow is a flow-mod up to its match.
	flow := "0e" + strings.Repeat("00", 40)
	const empty = "0001 0004 00000000"
	for body, want := range map[string]Code{
		"63":                              BadType,
		"05 00":                           BadLength,
		"18 0000":                         BadLength,
		"12 0063 0000 00000000":           BadMultipart,
		flow + "0000 0004 00000000":       MatchBadType,
		flow + "0001 0040 00000000":       MatchBadLength,
		flow + "0001 0003 00000000":       MatchBadLength,
		flow + "0001 0008 80000a00":       MatchBadLength,
		flow + "0001 0008 80000a02":       MatchBadLength,
		flow + empty + "00630008 0000000": InstructionUnknown,
		flow + empty + "ffff0008 0000000": InstructionBadExperimenter,
		flow + empty + "00040000 0000000": InstructionBadLength,

		flow + empty + "00040010 00000000 00630008 00000000": ActionBadType,
		flow + empty + "00040010 00000000 00000008 00000001": ActionBadLength,
		flow + empty + "00040010 00000000 00180000 00000000": ActionBadLength,
	} {
		digits := strings.ReplaceAll(body, " ", "")
		b, _ := hex.DecodeString(digits + strings.Repeat("0", len(digits)%2))
		raw := append([]byte{Version, b[0], 0, byte(7 + len(b)), 0, 0, 0, 9}, b[1:]...)
		if xid, _, err := Decode(raw); xid != 9 || !errors.Is(err, want) {
			t.Errorf("%s: got xid %d and %v, want %v", body, xid, err, want)
		}
	}
	if _, _, err := Decode([]byte{1, 5, 0, 8, 0, 0, 0, 0}); !errors.Is(err, BadVersion) {
		t.Errorf("OpenFlow 1.0: %v", err)
	}
}

func TestOverlongMessageLeavesTheBufferAlone(t *testing.T) {
	if b, err := Append([]byte("kept"), 1, EchoRequest{make([]byte, MaxLength-7)}); err == nil || string(b) != "kept" {
		t.Errorf("got %d bytes and %v", len(b), err)
	}
}

func TestHelloNegotiation(t *testing.T) {
	for _, c := range []struct {
		hello Hello
		want  bool
	}{
		{Hello{Version: 1}, false}, {Hello{Version: 4}, true}, {Hello{Version: 6}, true},
		{Hello{6, []uint32{1<<6 | 1<<1}}, false}, {Hello{6, []uint32{1<<6 | 1<<4, 1}}, true},
	} {
		if _, m, err := Decode(encode(t, c.hello)); err != nil || m.(Hello).Agrees() != c.want {
			t.Errorf("%+v: got %+v, %v", c.hello, m, err)
		}
	}
}

func TestSplit(t *testing.T) {
	want := [][]byte{encode(t, NewHello()), encode(t, EchoRequest{make([]byte, MaxLength-8)}), encode(t, BarrierReply{})}
	for tail, wantErr := range map[string]error{"": nil, "\x04\x02": io.ErrUnexpectedEOF, "\x04\x02\x00\x07xid.": BadLength} {
		s := bufio.NewScanner(iotest.OneByteReader(bytes.NewReader(append(bytes.Join(want, nil), tail...))))
		s.Split(Split)
		var got [][]byte
		for s.Scan() {
			got = append(got, bytes.Clone(s.Bytes()))
		}
		if !reflect.DeepEqual(got, want) || !errors.Is(s.Err(), wantErr) {
			t.Errorf("before %q: got %d messages and %v", tail, len(got), s.Err())
		}
	}
}

func TestPrefixFields(t *testing.T) {
	for _, text := range []string{"0.0.0.0/0", "10.128.0.0/9", "10.0.0.1/32", "fd00::/61", "::1/128"} {
		want := netip.MustParsePrefix(text)
		if got, ok := Prefix(FieldIPv4Dst, want).Prefix(); !ok || got != want {
			t.Errorf("%s came back as %s, %v", want, got, ok)
		}
	}
	if p, ok := (Field{FieldIPv4Dst, make([]byte, 4), []byte{255, 0, 0, 1}}).Prefix(); ok {
		t.Errorf("a mask with a hole passed for %s", p)
	}
}
