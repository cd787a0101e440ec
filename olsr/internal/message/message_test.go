package message

import (
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
)

var (
	self  = netip.MustParseAddr("10.0.0.1")
	times = Times{Validity: 6 * time.Second, Interval: 2 * time.Second}
)

type edit func(*rfc5444.Message)

func tlv(t rfc5444.Type, value ...byte) rfc5444.TLV { return rfc5444.TLV{Type: t, Value: value} }

func withTLV(t rfc5444.TLV) edit { return func(m *rfc5444.Message) { m.TLVs = append(m.TLVs, t) } }

func withoutTLV(t rfc5444.Type) edit {
	return func(m *rfc5444.Message) {
		m.TLVs = slices.DeleteFunc(m.TLVs, func(have rfc5444.TLV) bool { return have.Type == t })
	}
}

// withAddress gives each attribute to a copy of the address in a block of its own.
func withAddress(p string, tlvs ...rfc5444.TLV) edit {
	return func(m *rfc5444.Message) {
		for _, t := range tlvs {
			m.Blocks = rfc5444.AppendBlocks(m.Blocks, []rfc5444.Address{{Prefix: netip.MustParsePrefix(p), TLVs: []rfc5444.TLV{t}}})
		}
	}
}

func sampleHello() Hello {
	return Hello{Originator: self, Times: times, Will: Will{Flooding: 12, Routing: 3}, OLSR: true, Addresses: []HelloAddress{
		{Addr: self, Local: ThisIf},
		{Addr: netip.MustParseAddr("10.0.0.2"), Link: Symmetric, MPR: Routing, Metrics: Metrics{5, 7, 5, 258}},
		{Addr: netip.MustParseAddr("10.0.0.3"), Link: Lost, Other: Symmetric},
	}}
}

func sampleTC() (TC, rfc5444.Message) {
	tc := TC{Originator: self, Seq: 9, ANSN: 0xfffe, Times: times, Complete: true, Adverts: []Advert{
		{Prefix: netip.MustParsePrefix("10.0.0.2/32"), Kinds: Originator | Routable, Metric: 4},
		{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Kinds: Gateway, Metric: 1, Hops: 2},
	}}
	return tc, tc.Message(Split(tc.Adverts, 1000)[0])
}

func TestFloodingWillingnessIsTheHighNibble(t *testing.T) {
	h := sampleHello()
	m := h.Message()
	if value, _ := m.Find(tlvMPRWilling); value[0] != 0xc3 {
		t.Errorf("%#x", value)
	}
}

func TestAHelloIsReadDespiteWhatIsUnknown(t *testing.T) {
	for name, change := range map[string]edit{
		"nothing":                 func(*rfc5444.Message) {},
		"a private TLV":           withTLV(tlv(227<<8, 1, 2, 3)),
		"another extension":       withTLV(tlv(tlvMPRWilling | 2)),
		"unknown values":          withAddress("10.0.0.2/32", tlv(tlvLocalIf, 255), tlv(tlvLinkStatus, 3), tlv(tlvOtherNeighb, 2), tlv(tlvMPR, 0x84)),
		"an MPR of no kind":       withAddress("10.0.0.3/32", tlv(tlvMPR, 0)),
		"long and short values":   withAddress("10.0.0.3/32", tlv(tlvOtherNeighb, 1, 9), tlv(tlvLinkStatus)),
		"other types of metric":   withAddress("10.0.0.2/32", tlv(tlvLinkMetric|1, 0xf0, 99), tlv(tlvLinkMetric, 0x0f, 0xff)),
		"a repeat with a length":  withAddress("10.0.0.1/24", tlv(tlvLocalIf, 0)),
		"an address of no router": withAddress("224.0.0.1/32", tlv(tlvLocalIf, 0)),
	} {
		want := sampleHello()
		m := want.Message()
		change(&m)
		if got, err := new(HelloReader).Parse(&m); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestInvalidHellos(t *testing.T) {
	for name, change := range map[string]edit{
		"hop limit":              func(m *rfc5444.Message) { m.HopLimit = rfc5444.Some[uint8](2) },
		"hop count":              func(m *rfc5444.Message) { m.HopCount = rfc5444.Some[uint8](1) },
		"a group as originator":  func(m *rfc5444.Message) { m.Originator = netip.MustParseAddr("224.0.0.1") },
		"its originator is near": func(m *rfc5444.Message) { m.Originator = netip.MustParseAddr("10.0.0.3") },
		"no validity":            withoutTLV(tlvValidityTime),
		"two validities":         withTLV(tlv(tlvValidityTime, 80)),
		"two intervals":          withTLV(tlv(tlvIntervalTime, 80)),
		"two willingnesses":      withTLV(tlv(tlvMPRWilling, 0x77)),
		"two localities":         withAddress("10.0.0.1/32", tlv(tlvLocalIf, 1)),
		"local and linked":       withAddress("10.0.0.2/32", tlv(tlvLocalIf, 1)),
		"local and a neighbour":  withAddress("10.0.0.9/32", tlv(tlvLocalIf, 1), tlv(tlvOtherNeighb, 0)),
		"two link statuses":      withAddress("10.0.0.2/32", tlv(tlvLinkStatus, 2)),
		"two other statuses":     withAddress("10.0.0.3/32", tlv(tlvOtherNeighb, 0)),
		"two metrics":            withAddress("10.0.0.2/32", tlv(tlvLinkMetric, 0x80, 99)),
		"an MPR without a link":  withAddress("10.0.0.3/32", tlv(tlvMPR, 1)),
	} {
		var reader HelloReader
		h := sampleHello()
		m := h.Message()
		if _, err := reader.Parse(&m); err != nil {
			t.Fatal(err)
		}
		change(&m)
		if _, err := reader.Parse(&m); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestATCIsReadDespiteWhatIsUnknown(t *testing.T) {
	want, m := sampleTC()
	withTLV(tlv(tlvMPRWilling | 2))(&m)
	withAddress("10.0.0.2/32", tlv(tlvLinkMetric, 0x20, 99), tlv(tlvNbrAddrType, 0x81))(&m)
	withAddress("10.9.0.0/16", tlv(tlvGateway|1, 1), tlv(tlvLinkMetric, 0x10, 1))(&m)
	withAddress("10.36.149.229/6", tlv(tlvGateway, 1))(&m)
	want.Adverts = append(want.Adverts, Advert{Prefix: netip.MustParsePrefix("8.0.0.0/6"), Kinds: Gateway, Hops: 1})
	if got, err := ParseTC(&m); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestInvalidTCs(t *testing.T) {
	for name, change := range map[string]edit{
		"no originator":      func(m *rfc5444.Message) { m.Originator = netip.Addr{} },
		"no sequence number": func(m *rfc5444.Message) { m.Seq.Present = false },
		"times by distance, and no hop count": func(m *rfc5444.Message) {
			m.HopCount.Present, m.TLVs[1].Value = false, []byte{80, 2, 88}
		},
		"a short ANSN":          func(m *rfc5444.Message) { m.TLVs[2].Value = []byte{1} },
		"no validity":           withoutTLV(tlvValidityTime),
		"no ANSN":               withoutTLV(tlvANSNComplete),
		"two ANSNs":             withTLV(tlv(tlvANSNIncomplete, 0, 1)),
		"a prefix originates":   withAddress("10.1.0.0/16", tlv(tlvNbrAddrType, 1)),
		"not routable":          withAddress("169.254.0.1/32", tlv(tlvNbrAddrType, 2)),
		"itself":                withAddress("10.0.0.1/32", tlv(tlvGateway, 1)),
		"two metrics":           withAddress("10.0.0.2/32", tlv(tlvLinkMetric, 0x10, 99)),
		"two distances":         withAddress("0.0.0.0/0", tlv(tlvGateway, 0)),
		"neighbour and network": withAddress("10.0.0.2/32", tlv(tlvGateway, 1)),
	} {
		_, m := sampleTC()
		change(&m)
		if _, err := ParseTC(&m); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestSequenceNumbersWrap(t *testing.T) {
	for _, pair := range [][2]Seq{{1, 0}, {0, 0xffff}, {0x7fff, 0}, {0, 0x8001}} {
		if !pair[0].IsGreater(pair[1]) || pair[1].IsGreater(pair[0]) || pair[0].IsGreater(pair[0]) {
			t.Errorf("%v is in the wrong order", pair)
		}
	}
}

// FuzzMessages wants a HELLO that can be read to mean the same when written again,
// and a TC to hold only masked prefixes of one kind.
func FuzzMessages(f *testing.F) {
	h := sampleHello()
	_, tc := sampleTC()
	for _, m := range []rfc5444.Message{h.Message(), tc} {
		f.Add(m.Append([]byte{0}))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		p, _ := rfc5444.ParsePacket(b)
		for m, err := range p.Messages() {
			if err != nil {
				continue
			}
			tc, _ := ParseTC(&m)
			for _, a := range tc.Adverts {
				if !a.Prefix.IsValid() || a.Prefix != a.Prefix.Masked() || a.Kinds == 0 || a.Kinds > Gateway {
					t.Fatalf("%+v", a)
				}
			}
			h, err := new(HelloReader).Parse(&m)
			if err != nil || !h.Originator.IsValid() {
				continue
			}
			written := h.Message()
			again, err := new(HelloReader).Parse(&written)
			for _, a := range h.Addresses {
				if err != nil || a != (HelloAddress{Addr: a.Addr}) && !slices.Contains(again.Addresses, a) {
					t.Fatalf("%+v reads as %+v, %v", h, again, err)
				}
			}
		}
	})
}
